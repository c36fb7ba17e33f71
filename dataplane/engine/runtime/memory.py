"""A router on memory ports, whose time is given by its caller."""

import random
import struct
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from dataplane.engine.native import CData, ffi, lib
from dataplane.engine.port import Link, Port
from dataplane.engine.rib.feature import Context
from dataplane.engine.rib.settings import Settings
from dataplane.engine.runtime.router import BaseRouter
from dataplane.engine.workers.group import Workers
from dataplane.engine.workers.steps import Steps
from dataplane.inputs import InputError

MAX_SECONDS = 2**32
_RECORD = struct.Struct("=QII")  # struct dp_record
_PEER_MAC = "02:00:00:00:00:02"


class _MemoryPort:
    def __init__(self, logs: list[CData], settings: Port, index: int) -> None:
        self._logs, self._any_mac, self._index = logs, settings.mac is None, index

    def link(self) -> Link:
        return Link(f"02:00:00:{self._index >> 8:02x}:{self._index & 255:02x}:01")

    def attach(self, ports: Sequence[CData], steps: Steps) -> None:
        for port, log in zip(ports, self._logs, strict=True):
            steps.set(port, any_mac=self._any_mac)
            steps.call(lib.dp_memory_attach, port, log)

    def missed(self) -> int:
        return 0

    def reconfigure(self, settings: Port) -> None:
        pass


class Router(BaseRouter):
    """Needs no privilege and touches no interface. Use it from one thread at a time.

    A port with no `mac` of its own takes frames for any MAC address. The methods behind `set_link`
    serve the other packages of dataplane, and are not public.
    """

    def __init__(self, config: Settings) -> None:
        context = self._make_context(config)
        self._workers = context.workers
        self._logs = logs = [
            ffi.gc(ffi.new("struct dp_log *"), lib.dp_log_destroy) for _ in self._workers.each
        ]
        super().__init__(context, lambda _, port, index, __: _MemoryPort(logs, port, index))
        self.core.load(config)

    def __del__(self) -> None:
        if hasattr(self, "core"):
            self.core.dismantle()

    def _make_context(self, _config: Settings) -> Context:
        """It runs one worker, whatever `workers` says."""
        return Context(Workers(1, live=False), random.SystemRandom(), False, False, {}, {})

    def process(self, port: str, packets: Any) -> dict[str, list[Any]]:
        """Receives a packet, or a list of them, and returns by port the frames that leave.

        Bytes in give bytes out; Scapy packets give Scapy packets, and may lack their Ether layer.
        """
        listed = packets if isinstance(packets, list | tuple) else [packets]
        raw = all(isinstance(packet, bytes) for packet in listed)
        self.receive_frames(port, listed if raw else self.frames_of(port, packets))
        return self.take_by_port(raw)

    def advance(self, seconds: float, *, raw: bool = False) -> dict[str, list[Any]]:
        """Lets time pass, and returns by port what has left meanwhile; as bytes if `raw`."""
        if not 0 <= seconds <= MAX_SECONDS - self.time:
            raise InputError(
                f"cannot advance by {seconds} s; time only moves forward, up to {MAX_SECONDS} s"
            )
        self.advance_to(self._workers.first.now + round(seconds * 1e9))
        return self.take_by_port(raw)

    def set_link(self, port: str, up: bool) -> None:
        """Takes a port's link down, or brings it up."""
        self._workers.port_index(port)
        self.core.ports.set_link(port, replace(self.core.ports.running[port].link, up=up))

    def frames_of(self, port: str, packets: Any) -> list[bytes]:
        from scapy.packet import Packet

        from dataplane.engine.plugins.packets import frame_bytes

        self._workers.port_index(port)
        listed, mac = (
            [packets] if isinstance(packets, Packet | bytes) else packets,
            self._workers.macs[port],
        )
        return [one for packet in listed for one in frame_bytes(packet, _PEER_MAC, mac)]

    def receive_frames(self, port: str, frames: Sequence[bytes], virtio: bool = False) -> None:
        self._workers.check_between_batches("process")
        lengths = [len(frame) for frame in frames]
        c_port = self._workers.port(port)
        lib.dp_memory_receive(
            self._workers.first, c_port, b"".join(frames), lengths, len(frames), virtio
        )
        self._answer_call()

    def advance_to(self, now: int) -> None:
        self._workers.check_between_batches("advance")
        timers = self.core.context.timers
        while timers.next_due() <= now and not self._workers.interrupt:
            self._run_until(timers.next_due())
            timers.fire(not_before=now if self._workers.first.replaying else 0)
        self._run_until(now)

    def _run_until(self, now: int) -> None:
        while lib.dp_advance(self._workers.first, now) <= now or self._workers.first.calling:
            self._answer_call()

    def _answer_call(self) -> None:
        if self._workers.first.calling:
            self._workers.first.calling = False
            self.core.attend()

    def raise_interrupt(self) -> None:
        interrupt, self._workers.interrupt = self._workers.interrupt, None
        if interrupt:
            raise interrupt

    def take_frames(self) -> Iterator[tuple[int, str, bytes]]:
        """Empties the log: the time, port and bytes of each frame that has left."""
        log, at = b"".join(ffi.buffer(one.bytes, one.used) for one in self._logs if one.used), 0
        for one in self._logs:
            one.used = 0
        self.raise_interrupt()
        while at < len(log):
            time, port, length = _RECORD.unpack_from(log, at)
            at += _RECORD.size + length
            yield time, self._workers.names[port], log[at - length : at]

    def take_by_port(self, raw: bool) -> dict[str, list[Any]]:
        frames: dict[str, list[Any]] = {}
        for _, port, frame in self.take_frames():
            frames.setdefault(port, []).append(frame)
        return frames if raw else _dissected(frames)


def _dissected(frames: Mapping[str, list[bytes]]) -> dict[str, list[Any]]:
    from dataplane.engine.plugins.packets import dissect

    return {port: [dissect(frame) for frame in sent] for port, sent in frames.items()}
