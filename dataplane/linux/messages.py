"""Decodes the kernel's routes and nexthop objects. C has taken the prefixes out."""

import socket
import struct
from collections.abc import Iterator
from ipaddress import IPv6Address, ip_address
from typing import NamedTuple

from dataplane.engine.drivers.netlink import attributes, number
from dataplane.inputs import IPAddress

# From Linux's headers.
RTM_NEWROUTE, RTM_DELROUTE, RTM_GETROUTE = 24, 25, 26
RTM_NEWNEXTHOP, RTM_DELNEXTHOP, RTM_GETNEXTHOP = 104, 105, 106
RTA_OIF, RTA_GATEWAY, RTA_PRIORITY, RTA_PREFSRC, RTA_METRICS, RTA_MULTIPATH = 4, 5, 6, 7, 8, 9
RTA_SRC, RTA_TABLE, RTA_VIA, RTA_PREF, RTA_ENCAP_TYPE, RTA_ENCAP, RTA_NH_ID = (
    2,
    15,
    18,
    20,
    21,
    22,
    30,
)
NHA_ID, NHA_GROUP, NHA_BLACKHOLE, NHA_OIF, NHA_GATEWAY, NHA_ENCAP_TYPE, NHA_ENCAP = (
    1,
    2,
    4,
    5,
    6,
    7,
    8,
)
RTAX_MTU, ENCAP_SEG6, ENCAP_SEG6_LOCAL, RTPROT_KERNEL, RTPROT_RA = 2, 5, 7, 2, 9
TYPES = {1: "unicast", 2: "local", 6: "blackhole", 7: "unreachable", 8: "prohibit", 9: "throw"}
_ENCAPS = {1: "mpls", 2: "ip", 3: "ila", 4: "ip6", 6: "bpf", 8: "rpl", 9: "ioam6", 10: "xfrm"}
_MODES = ("inline", "encap", "l2encap", "encap.red", "l2encap.red")
_ACTIONS = (
    *("End", "End.X", "End.T", "End.DX2", "End.DX6", "End.DX4", "End.DT6", "End.DT4", "End.B6"),
    *("End.B6.Encaps", "End.BM", "End.S", "End.AS", "End.AM", "End.BPF", "End.DT46"),
)
_FLAVOURS = {1: "psp", 2: "usp", 3: "usd", 4: "next-csid"}
_PREFERENCES, _HAS_HMAC = {1: 1, 3: -1}, 8
_ROUTE, _HOP = struct.Struct("6BxB4x"), struct.Struct("HxBi")


class Hop(NamedTuple):
    """`encap` is in the words of iproute2. In it `{}` stands for the interface `oif`."""

    dev: int = 0  # an interface's index; a nexthop object that drops has none
    via: IPAddress | None = None
    encap: str = ""
    oif: int = 0
    weight: int = 1

    def is_like(self, other: "Hop") -> bool:
        return self[:-1] == other[:-1]


class KernelRoute(NamedTuple):
    version: int
    table: int
    metric: int
    kind: str
    protocol: int
    selector: str  # what it matches besides the destination
    preference: int
    mtu: int
    source: IPAddress | None
    object: int  # the id of its nexthop object, if it has one in place of `hops`
    hops: tuple[Hop, ...]


Group = tuple[tuple[int, int], ...]  # the ids of nexthop objects, with their weights


def parse_route(body: bytes) -> KernelRoute:
    family, _, source_length, tos, table, protocol, kind = _ROUTE.unpack_from(body)
    fields = attributes(body[_ROUTE.size :])
    own, origin = number(fields, RTA_NH_ID, "I") or 0, fields.get(RTA_SRC)
    name = "unicast" if own else TYPES.get(kind, "other")
    selectors = [f"tos {tos:#x}"] * bool(tos)
    selectors += [f"from {ip_address(origin)}/{source_length}"] if origin else []
    hops = _hops(fields) if name == "unicast" and not own else ()
    return KernelRoute(
        version=4 if family == socket.AF_INET else 6,
        table=number(fields, RTA_TABLE, "I") or table,
        metric=number(fields, RTA_PRIORITY, "I") or 0,
        kind=name,
        protocol=protocol,
        selector=" ".join(selectors),
        preference=_PREFERENCES.get(fields.get(RTA_PREF, b"\0")[0], 0),
        mtu=number(attributes(fields.get(RTA_METRICS, b"")), RTAX_MTU, "I") or 0,
        source=ip_address(fields[RTA_PREFSRC]) if RTA_PREFSRC in fields else None,
        object=own,
        hops=tuple(hops),
    )


def _hops(fields: dict[int, bytes]) -> Iterator[Hop]:
    def hop(own: dict[int, bytes], dev: int, weight: int) -> Hop:
        via = own.get(RTA_GATEWAY) or own.get(RTA_VIA, b"")[2:]
        encap = _encap(own.get(RTA_ENCAP_TYPE), own.get(RTA_ENCAP, b""))
        return Hop(dev, ip_address(via) if via else None, *encap, weight)

    if not (rest := fields.get(RTA_MULTIPATH)):
        yield hop(fields, number(fields, RTA_OIF) or 0, 1)
    while rest:
        size, extra, dev = _HOP.unpack_from(rest)
        yield hop(attributes(rest[_HOP.size : size]), dev, extra + 1)
        rest = rest[size:]


def parse_next_hop(body: bytes) -> tuple[int, Hop | Group]:
    fields = attributes(body[8:])
    own = number(fields, NHA_ID, "I") or 0
    if NHA_GROUP in fields:
        members = struct.iter_unpack("IBB2x", fields[NHA_GROUP])
        return own, tuple((member, (high << 8 | low) + 1) for member, low, high in members)
    if NHA_BLACKHOLE in fields:
        return own, Hop()
    via = ip_address(fields[NHA_GATEWAY]) if NHA_GATEWAY in fields else None
    encap = _encap(fields.get(NHA_ENCAP_TYPE), fields.get(NHA_ENCAP, b""))
    return own, Hop(number(fields, NHA_OIF) or -1, via, *encap)


def _encap(kind: bytes | None, data: bytes) -> tuple[str, int]:
    if not kind:
        return "", 0
    (code,), fields = struct.unpack("H", kind), attributes(data)
    if code == ENCAP_SEG6:
        (mode,) = struct.unpack_from("i", fields[1])
        name = _MODES[mode] if mode < len(_MODES) else mode
        unknown = "".join(f" attribute {key}" for key in fields if key != 1)
        return f"encap seg6 mode {name} {_segments(fields[1][4:], name == 'inline')}{unknown}", 0
    if code != ENCAP_SEG6_LOCAL:
        return f"encap {_ENCAPS.get(code, code)}", 0
    action = number(fields, 1) or 0
    name = _ACTIONS[action - 1] if 0 < action <= len(_ACTIONS) else action
    words = [f"encap seg6local action {name}", *_options(fields, name == "End.B6")]
    return " ".join(words), number(fields, 7) or 0


def _options(fields: dict[int, bytes], is_inline: bool) -> Iterator[str]:
    for key, value in fields.items():
        if key == 2:
            yield f"srh {_segments(value, is_inline)}"
        elif key in (3, 9):
            yield f"{'table' if key == 3 else 'vrftable'} {number(fields, key, 'I')}"
        elif key in (4, 5):
            yield f"nh{4 if key == 4 else 6} {ip_address(value)}"
        elif key == 7:
            yield "oif {}"
        elif key == 11:
            bits = number(attributes(value), 1) or 0
            yield "flavors " + ",".join(name for bit, name in _FLAVOURS.items() if bits >> bit & 1)


def _segments(srh: bytes, is_inline: bool) -> str:
    """An SRH that is inserted has an empty place for the packet's own destination."""
    listed = [IPv6Address(srh[8 + 16 * n : 24 + 16 * n]) for n in range(is_inline, srh[4] + 1)]
    key = f" hmac {int.from_bytes(srh[-36:-32])}" if srh[5] & _HAS_HMAC else ""
    return f"segs {','.join(map(str, reversed(listed)))}{key}"
