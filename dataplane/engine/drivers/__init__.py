"""Opens Linux interfaces for the engine."""

from dataplane.engine.drivers.base import Driver
from dataplane.engine.drivers.namespace import Namespace, OwnNamespace
from dataplane.engine.drivers.netlink import watch_links
from dataplane.engine.drivers.packet import PacketDriver
from dataplane.engine.drivers.shared import (
    SharedDriver,
    SharedPacketDriver,
    SharedTcDriver,
    SharedXdpDriver,
)
from dataplane.engine.drivers.tap import TapDriver
from dataplane.engine.drivers.xdp import XdpDriver
from dataplane.engine.port import Port

__all__ = ["Driver", "Namespace", "OwnNamespace", "SharedDriver", "driver_for", "watch_links"]

_DRIVERS: dict[str, type[Driver]] = {"packet": PacketDriver, "tap": TapDriver, "xdp": XdpDriver}
_SHARED: dict[str, type[Driver]] = {"packet": SharedPacketDriver, "xdp": SharedXdpDriver}


def driver_for(port: Port) -> type[Driver]:
    if port.shared and port.ebpf == "tc":
        return SharedTcDriver
    return (_SHARED if port.shared else _DRIVERS)[port.driver]
