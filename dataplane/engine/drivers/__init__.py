"""Opens Linux interfaces for the engine."""

from dataplane.engine.drivers.base import Driver
from dataplane.engine.drivers.namespace import Namespace, OwnNamespace
from dataplane.engine.drivers.netlink import watch_links
from dataplane.engine.drivers.packet import PacketDriver
from dataplane.engine.drivers.tap import TapDriver
from dataplane.engine.drivers.xdp import XdpDriver

__all__ = ["DRIVERS", "Driver", "Namespace", "OwnNamespace", "watch_links"]

DRIVERS: dict[str, type[Driver]] = {"packet": PacketDriver, "tap": TapDriver, "xdp": XdpDriver}
