"""A router on memory ports, whose time is given by its caller."""

import struct
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from dataplane.engine.native import ffi, lib
from dataplane.engine.router import BaseRouter
from dataplane.engine.settings import Settings
from dataplane.engine.worker import Link
from dataplane.inputs import InputError

MAX_SECONDS = 2**32
_RECORD = struct.Struct("=QII")  # struct dp_record
_PEER_MAC = "02:00:00:00:00:02"


def _default_mac(index: int) -> str:
    return f"02:00:00:{index >> 8:02x}:{index & 255:02x}:01"


class Router(BaseRouter):
    """Needs no privilege and touches no interface. Use it from one thread at a time.

    A port with no `mac` of its own takes frames for any MAC address.
    """

    _has_workers = False  # it runs one worker, whatever `workers` says

    def __init__(self, config: Settings) -> None:
        self._links = {name: Link(_default_mac(index)) for index, name in enumerate(config.ports)}
        workers = config.workers if self._has_workers else 1
        self._logs = [
            ffi.gc(ffi.new("struct dp_log *"), lib.dp_log_destroy) for _ in range(workers)
        ]
        super().__init__(config, self._links, 0, workers)
        for name, settings in config.ports.items():
            for port, log in zip(self._worker.port_of_each(name), self._logs, strict=True):
                port.any_mac = settings.mac is None
                lib.dp_memory_attach(port, log)

    def process(self, port: str, packets: Any) -> dict[str, list[Any]]:
        """Receives a packet, or a list of them, and returns by port the frames that leave.

        Bytes in give bytes out; Scapy packets give Scapy packets, and may lack their Ether layer.
        """
        listed = packets if isinstance(packets, list | tuple) else [packets]
        if all(isinstance(packet, bytes) for packet in listed):
            self._receive(port, listed)
            return self._by_port(raw=True)
        from scapy.packet import Packet

        from dataplane.engine.packets import frame_bytes

        if listed is not packets and not isinstance(packets, Packet):
            listed = list(packets)
        self._worker.port_index(port)
        mac = self._worker.macs[port]
        self._receive(
            port, [one for packet in listed for one in frame_bytes(packet, _PEER_MAC, mac)]
        )
        return self._by_port(raw=False)

    def advance(self, seconds: float, *, raw: bool = False) -> dict[str, list[Any]]:
        """Lets time pass, and returns by port what has left meanwhile; as bytes if `raw`."""
        if not 0 <= seconds <= MAX_SECONDS - self.time:
            raise InputError(
                f"cannot advance by {seconds} s; time only moves forward, up to {MAX_SECONDS} s"
            )
        self._advance(self._worker.c.now + round(seconds * 1e9))
        return self._by_port(raw)

    def set_link(self, port: str, up: bool) -> None:
        """Takes a port's link down, or brings it up."""
        self._worker.port_index(port)
        self._set_link(port, Link(self._links[port].mac, up=up))

    def _receive(self, port: str, frames: Sequence[bytes], virtio: bool = False) -> None:
        self._between_batches("process")
        lengths = [len(frame) for frame in frames]
        c_port = self._worker.port(port)
        lib.dp_memory_receive(
            self._worker.c, c_port, b"".join(frames), lengths, len(frames), virtio
        )
        self._answer_call()

    def _advance(self, now: int) -> None:
        self._between_batches("advance")
        while self._next_timer() <= now and not self._worker.interrupt:
            self._run_until(self._next_timer())
            self._fire_timer(not_before=now if self._worker.c.replaying else 0)
        self._run_until(now)

    def _run_until(self, now: int) -> None:
        while lib.dp_advance(self._worker.c, now) <= now or self._worker.c.calling:
            self._answer_call()

    def _raise_interrupt(self) -> None:
        interrupt, self._worker.interrupt = self._worker.interrupt, None
        if interrupt:
            raise interrupt

    def _take(self) -> Iterator[tuple[int, str, bytes]]:
        """Empties the log: the time, port and bytes of each frame that has left."""
        log, at = b"".join(ffi.buffer(one.bytes, one.used) for one in self._logs if one.used), 0
        for one in self._logs:
            one.used = 0
        self._raise_interrupt()
        while at < len(log):
            time, port, length = _RECORD.unpack_from(log, at)
            at += _RECORD.size + length
            yield time, self._worker.names[port], log[at - length : at]

    def _by_port(self, raw: bool) -> dict[str, list[Any]]:
        frames: dict[str, list[Any]] = {}
        for _, port, frame in self._take():
            frames.setdefault(port, []).append(frame)
        return frames if raw else _dissected(frames)


def _dissected(frames: Mapping[str, list[bytes]]) -> dict[str, list[Any]]:
    from dataplane.engine.packets import dissect

    return {port: [dissect(frame) for frame in sent] for port, sent in frames.items()}
