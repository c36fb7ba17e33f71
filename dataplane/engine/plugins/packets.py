"""Scapy packets: to and from the engine's frames, and behaviours that take them one at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from scapy.layers.inet import IP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Dot1Q, Dot3, Ether
from scapy.packet import Packet, Raw

from dataplane.engine.native import CData, ffi, lib
from dataplane.engine.plugins.declarations import Drop, Hold, Send
from dataplane.engine.plugins.guard import Guard
from dataplane.engine.plugins.rebuild import Header, mark, rebuilt
from dataplane.engine.plugins.scapy_layers import own_class
from dataplane.engine.workers.group import Workers

BROADCAST = "ff:ff:ff:ff:ff:ff"
MAX_RESULTS = 1024


def dissect(data: bytes, link: bool = True) -> Packet:
    kind = Ether if link else IP if data[0] >> 4 == 4 else IPv6
    try:
        return kind(data)
    except Exception:  # Scapy raises all sorts on headers that are cut short
        return Raw(data)


def framed(packet: Packet, source: str, destination: str) -> Packet:
    """With an Ethernet header. Scapy would ask the host's network for MAC addresses left unset."""
    if isinstance(packet, Raw | Dot3):
        return packet
    frame = packet.copy() if isinstance(packet, Ether) else Ether() / packet
    frame.src = frame.fields.get("src") or source
    frame.dst = frame.fields.get("dst") or destination
    return frame


def frame_bytes(packet: Any, source: str, destination: str) -> list[bytes]:
    """The frames that a packet stands for: several, if Scapy fields of it hold lists or ranges."""
    if isinstance(packet, bytes | bytearray | memoryview):
        return [bytes(packet)]
    if not isinstance(packet, Packet):
        raise TypeError(f"expected a Scapy packet or bytes, not {type(packet).__name__}")
    return [bytes(frame) for frame in framed(packet, source, destination)]


@dataclass(frozen=True)
class _Received:
    data: bytes
    link: bool  # it starts with an Ethernet header
    headers: list[Header]


class PacketRunner:
    def __init__(self, guard: Guard, workers: Workers, columns: CData) -> None:
        self._guard = guard
        self._workers = workers
        self._columns = columns

    def run(self, function: Callable[[Packet], object], call: Callable[..., object]) -> None:
        columns, workers = self._columns, self._workers
        for index in range(columns.count):
            frame = columns.frames[index]
            if not self._guard.run(self._handle, function, frame, call):
                call(
                    lib.dp_drop, workers.first, frame, workers.reason(f"{self._guard.name}_raised")
                )
            columns.frames[index] = ffi.NULL

    def _handle(self, function: Any, frame: CData, call: Callable[..., object]) -> None:
        workers, link = self._workers, bool(self._columns.link)
        packet = dissect(data := bytes(ffi.buffer(frame.data, frame.length)), link)
        for layer in packet.iterpayloads():
            layer.__class__ = own_class(type(layer), getattr(function.func, "__globals__", {}))
        received, packet.time = _Received(data, link, mark(packet, data)), self._columns.time
        if frame.port != lib.DP_NO_PORT:
            packet.sniffed_on = workers.names[frame.port]
        result = function(packet)
        results = result if isinstance(result, list | tuple) else [result]
        if isinstance(result, Drop) or result is None or not results:
            reason = result.reason if isinstance(result, Drop) else f"{self._guard.name}_dropped"
            call(lib.dp_drop, workers.first, frame, workers.reason(reason))
            return
        if len(results) > MAX_RESULTS:
            raise ValueError(f"a behaviour may return at most {MAX_RESULTS} packets")
        outputs = [self._encode(one, received) for one in results if not isinstance(one, Hold)]
        for hold in (one for one in results if isinstance(one, Hold)):
            lib.dp_python_hold(
                workers.first, frame, function.label, held := ffi.new("struct dp_held *")
            )
            hold.on_resume = partial(self._resume, received, held, function.label)
        for data, port in outputs:
            call(lib.dp_python_emit, workers.first, frame, data, len(data), port)
        call(lib.dp_consume, workers.first, frame)

    def _resume(self, received: _Received, held: CData, _label: CData, packet: object) -> None:
        if isinstance(packet, Send):
            raise TypeError("a Hold resumes with a packet; send frames with router.send")
        data, _ = self._encode(packet, received)
        self._workers.call(lib.dp_python_resume, self._workers.first, held, data, len(data))

    def _encode(self, result: object, received: _Received) -> tuple[bytes, int]:
        packet = result.frame if isinstance(result, Send) else result
        if not isinstance(packet, Packet | bytes):
            raise TypeError(
                "a behaviour returns a packet, Send, Hold, a list of those, Drop or None; "
                f"not {result!r}"
            )
        sending, original = isinstance(result, Send), received.data
        port = self._workers.port_index(result.port) if isinstance(result, Send) else lib.DP_NO_PORT
        if isinstance(packet, bytes):
            return packet, port
        if isinstance(result, Send):
            packet = framed(packet, self._workers.macs[result.port], BROADCAST)
        elif received.link:
            packet = framed(packet, original[6:12].hex(":"), original[:6].hex(":"))
        while isinstance(packet, Ether | Dot1Q) and not received.link and not sending:
            packet = packet.payload
        data = bytes(packet)
        return data if data == original else rebuilt(packet, data, received.headers), port
