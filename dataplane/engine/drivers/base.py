"""What all drivers do with a Linux interface."""

import hashlib
import platform
import re
import socket
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress

from dataplane.engine.drivers import claims
from dataplane.engine.drivers.device import (
    IFF_RUNNING,
    IFF_UP,
    SIOCGIFFLAGS,
    SIOCGIFINDEX,
    SIOCGIFMTU,
    Device,
)
from dataplane.engine.drivers.namespace import Namespace
from dataplane.engine.drivers.programs import PortPrograms
from dataplane.engine.native import CData
from dataplane.engine.port import Link, Offloads, Port
from dataplane.engine.workers.steps import Steps
from dataplane.inputs import InputError

KERNEL = tuple(map(int, re.findall(r"\d+", platform.release())[:2]))


def made_up_mac(interface: str) -> str:
    return (b"\x02" + hashlib.sha256(interface.encode()).digest()[:5]).hex(":")


class Driver(ABC):
    """An open interface. `resources` closes it. `far_end` is where its cable leads, if known.

    An `exclusive` one refuses a second router with the same address.
    """

    mac: str

    def __init__(
        self,
        name: str,
        port: Port,
        namespace: Namespace,
        far_end: Namespace | None,
        resources: ExitStack,
        workers: int,
        exclusive: bool,
        programs: PortPrograms | None,
    ) -> None:
        self.interface = port.interface or name
        self._settings, self._programs = port, programs
        self._namespace, self._far_end = namespace, far_end
        self._resources = resources
        control = resources.enter_context(namespace.socket(socket.AF_INET, socket.SOCK_DGRAM))
        self._device = Device(control, self.interface)
        self._workers = workers
        self._claims = claims.AddressClaims(self.interface, namespace) if exclusive else None
        try:
            if self._claims:
                resources.callback(self._claims.close)
                self._claims.update(port)
            self._open()
            if exclusive:
                claims.claim_mac(self.interface, port.mac or self.mac, port, namespace, resources)
        except OSError as error:
            raise InputError(self._explain(error)) from None

    def link(self) -> Link:
        try:
            (flags,) = self._device.ask(SIOCGIFFLAGS, "H")
            (mtu,) = self._device.ask(SIOCGIFMTU, "i")
            up = bool(flags & IFF_UP and flags & IFF_RUNNING)
            return Link(self.mac, mtu, up, self._offloads(), self._guesses_gso_size())
        except OSError:
            return self._link_when_absent()

    def index_in(self, namespace: Namespace) -> int:
        """The interface's index, or 0 if it is not there."""
        with suppress(OSError):
            return self._device.ask(SIOCGIFINDEX, "i")[0] if namespace is self._namespace else 0
        return 0

    def is_virtual(self) -> bool:
        """If so, the frames that it receives may have unfinished checksums."""
        return self._device.driver() in ("veth", "tun")

    def reconfigure(self, settings: Port) -> None:
        if self._claims:
            self._claims.update(settings)
        self._settings = settings

    def follow(self, run: Callable[[Steps], object]) -> None:  # noqa: B027
        """Takes up an interface that has come, come back or changed. `run` runs steps."""

    def set_promiscuous(self, wanted: bool) -> None:  # noqa: B027
        """Asks for the frames to other MAC addresses too."""

    @abstractmethod
    def attach(self, ports: Sequence[CData], steps: Steps) -> None:
        """`ports` has this port of each worker."""

    def missed(self) -> int:
        return 0

    @abstractmethod
    def _open(self) -> None: ...

    @abstractmethod
    def _offloads(self) -> Offloads: ...

    def _software_offloads(self) -> Offloads:
        """Only a lab knows its far ends, and has no Linux router among them."""
        given = self._settings.srh_offloads
        with_srh = self._far_end is not None if given is None else given
        return Offloads.WITH_SRH if with_srh else Offloads.SOFTWARE

    def _guesses_gso_size(self) -> bool:
        return False

    def _link_when_absent(self) -> Link:
        return Link(self.mac, up=False)

    def _explain(self, error: OSError) -> str:
        return f"cannot open {self.interface}: {error.strerror}"
