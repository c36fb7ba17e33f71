"""Scapy packets: to and from the engine's frames, and behaviours that take them one at a time."""

from collections.abc import Callable, Iterator
from typing import Any

from scapy.layers.inet import ICMP, IP, TCP, UDP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrFragment
from scapy.layers.l2 import Dot1Q, Ether
from scapy.packet import Packet, Raw

from dataplane.engine.bridge import Guard
from dataplane.engine.native import CData, ffi, lib
from dataplane.engine.plugins import Drop, Send
from dataplane.engine.worker import Worker

BROADCAST = "ff:ff:ff:ff:ff:ff"
MAX_RESULTS = 1024
_CHECKSUMS = ("chksum", "cksum")


def dissect(data: bytes, link: bool = True) -> Packet:
    kind = Ether if link else IP if data[0] >> 4 == 4 else IPv6
    try:
        return kind(data)
    except Exception:  # Scapy raises all sorts on headers that are cut short
        return Raw(data)


def frame_bytes(packet: Any, source: str, destination: str) -> bytes:
    """An Ethernet frame. Scapy would ask the host's network for MAC addresses that are unset."""
    if isinstance(packet, bytes | bytearray | memoryview):
        return bytes(packet)
    if not isinstance(packet, Packet):
        raise TypeError(f"expected a Scapy packet or bytes, not {type(packet).__name__}")
    if isinstance(packet, Raw):
        return bytes(packet)
    frame = packet.copy() if isinstance(packet, Ether) else Ether() / packet
    frame.src = frame.fields.get("src") or source
    frame.dst = frame.fields.get("dst") or destination
    return bytes(frame)


def _layers(packet: Packet) -> Iterator[Packet]:
    """Its own headers; not those that an ICMP error quotes."""
    for layer in packet.iterpayloads():
        yield layer
        if isinstance(layer, ICMP | TCP | UDP) or type(layer).__name__.startswith("ICMPv6"):
            return


def _derived_fields(packet: Packet) -> Iterator[tuple[Packet, str]]:
    """Lengths and checksums, which Scapy computes anew only once they are unset."""
    whole = True
    for layer in _layers(packet):
        if isinstance(layer, IP):
            yield from ((layer, name) for name in ("len", "ihl", "chksum"))
            whole = whole and not layer.frag and not layer.flags.MF
        elif isinstance(layer, IPv6):
            yield layer, "plen"
        elif isinstance(layer, IPv6ExtHdrFragment):
            whole = False
        elif whole:
            names = ("len",) if isinstance(layer, UDP) else ("dataofs",)
            yield from ((layer, name) for name in (*names, *_CHECKSUMS) if name in layer.fields)


def _refresh(packet: Packet, original: bytes, link: bool) -> None:
    """Unsets the derived fields that the plugin left alone. A wrong checksum stays wrong."""
    before = dissect(original, link)
    stale = {(type(layer), name, layer.fields[name]) for layer, name in _derived_fields(before)}
    for layer, name in list(_derived_fields(before)):
        delattr(layer, name)
    sound = bytes(before) == original
    for layer, name in list(_derived_fields(packet)):
        transport = name in _CHECKSUMS and not isinstance(layer, IP)
        if (type(layer), name, layer.fields.get(name)) in stale and (sound or not transport):
            delattr(layer, name)


class PacketRunner:
    def __init__(
        self, function: Callable[[Packet], object], guard: Guard, worker: Worker, columns: CData
    ) -> None:
        self._function = function
        self._guard = guard
        self._worker = worker
        self._columns = columns

    def run(self) -> None:
        columns, worker = self._columns, self._worker
        for index in range(columns.count):
            frame, columns.frames[index] = columns.frames[index], ffi.NULL
            if not self._guard.run(self._handle, frame, bool(columns.link)):
                lib.dp_drop(worker.c, frame, worker.reason(f"{self._guard.name}_raised"))

    def _handle(self, frame: CData, link: bool) -> None:
        worker = self._worker
        original = bytes(ffi.buffer(frame.data, frame.length))
        packet = dissect(original, link)
        if frame.port != lib.DP_NO_PORT:
            packet.sniffed_on = worker.names[frame.port]
        result = self._function(packet)
        if isinstance(result, Drop) or result is None:
            outputs = []
        else:
            results = result if isinstance(result, list | tuple) else [result]
            if len(results) > MAX_RESULTS:
                raise ValueError(f"a behaviour may return at most {MAX_RESULTS} packets")
            outputs = [self._encode(one, original, link) for one in results]
        if not outputs:
            reason = result.reason if isinstance(result, Drop) else f"{self._guard.name}_dropped"
            lib.dp_drop(worker.c, frame, worker.reason(reason))
            return
        for data, port in outputs:
            lib.dp_python_emit(worker.c, frame, data, len(data), port)
        lib.dp_consume(worker.c, frame)

    def _encode(self, result: object, original: bytes, link: bool) -> tuple[bytes, int]:
        packet = result.frame if isinstance(result, Send) else result
        if not isinstance(packet, Packet | bytes):
            raise TypeError(
                f"a behaviour returns a packet, Send, a list of those, Drop or None; not {result!r}"
            )
        if isinstance(packet, Packet):
            packet = packet.copy()
            if isinstance(packet, Ether) and not link and not isinstance(result, Send):
                packet = packet[Dot1Q].payload if Dot1Q in packet else packet.payload
            unset = isinstance(packet, Ether) and not {"src", "dst"} <= packet.fields.keys()
            if unset or bytes(packet) != original:
                _refresh(packet, original, link)
        if isinstance(result, Send):
            port = self._worker.port_index(result.port)
            return frame_bytes(packet, self._worker.macs[result.port], BROADCAST), port
        if link:
            return frame_bytes(
                packet, original[6:12].hex(":"), original[:6].hex(":")
            ), lib.DP_NO_PORT
        return bytes(packet), lib.DP_NO_PORT
