"""The compiled examples as cases, with VPP's plugins and the same functions in C as their peers."""

import struct
from collections.abc import Sequence
from dataclasses import replace
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path
from typing import Any

from dataplane.bench import cases
from dataplane.bench.cases import END, FLOWS, Case
from dataplane.bench.packets import (
    CLIENT,
    CLIENT_MAC,
    DESTINATION,
    GATEWAY,
    IN_MAC,
    NEIGHBOURS,
    NETWORK,
    OUT_MAC,
    SOURCE,
    TRANSPORT,
    ethernet,
    for_flows,
    forwarded_ipv4,
    packed,
    packet,
)
from dataplane.engine.plugins.cfunction import CFunction
from dataplane.engine.plugins.declarations import Action, behaviour
from dataplane.engine.rib.setup import Setup
from dataplane.engine.state.declarations import Counter, Map

_PACKAGE = Path(__file__).parents[1]
EXAMPLES = next(filter(Path.is_dir, (_PACKAGE / "examples", _PACKAGE.parent / "examples")))
_SERVERS, _PUBLIC, _PINGED = "100.0.0.0/8", "198.51.100.9", "2001:db8:e::1"


def _with_example(case: Case, name: str, route: str, **changes: Any) -> Case:
    return replace(case, routes=[route], sections={"plugins": [EXAMPLES / f"{name}.py"]}, **changes)


def firewall(flows: int = FLOWS) -> Case:
    return _with_example(
        cases.forward_ipv4(flows),
        "firewall",
        f"{_SERVERS} action Firewall inside in0",
        vpp_plugin="acl",
        vpp=[
            f"set acl-plugin session table max-entries {max(2 * flows, 500_000)}",
            f"set acl-plugin session table hash-table-buckets {max(flows, 65536)}",
            "set acl-plugin acl permit+reflect src 0.0.0.0/0 dst 0.0.0.0/0",
            "set acl-plugin interface pg0 input acl 0",
        ],
    )


def nat44(flows: int = FLOWS) -> Case:
    return _with_example(
        cases.forward_ipv4(flows),
        "nat44",
        f"{_SERVERS} action Nat44 inside in0 public {_PUBLIC}",
        is_right=lambda frame, out: out[0] == forwarded_ipv4(frame, packed(_PUBLIC), out[0][34:36]),
        vpp_plugin="nat",
        vpp=[
            f"nat44 plugin enable sessions {max(2 * flows, 63 * 1024)}",
            f"nat44 add address {_PUBLIC}",
            "set interface nat44 in pg0 out pg1",
        ],
    )


def policer(flows: int = FLOWS) -> Case:
    """No packet exceeds the rate. VPP has one bucket for the whole interface."""
    return _with_example(
        cases.forward_ipv4(flows),
        "policer",
        f"{_SERVERS} action Police rate 1e9",
        vpp_plugin="policer",
        vpp=[
            "policer add name all type 1r2c cir 100000000 cb 100000000 rate kbps round closest "
            "conform-action transmit exceed-action drop",
            "policer input name all pg0",
        ],
    )


def heavy_hitters() -> Case:
    route = f"{_SERVERS} action HeavyHitters threshold 1000000000"
    return _with_example(cases.forward_ipv4(), "heavy_hitters", route)


def telemetry() -> Case:
    end = cases.end()

    def is_right(frame: bytes, out: Sequence[bytes]) -> bool:
        plain, at = bytearray(out[0]), TRANSPORT + 8 + 3 * 16
        tlv, plain[at : at + 8] = plain[at : at + 8], b""
        plain[NETWORK + 5] -= 8
        plain[TRANSPORT + 1] -= 1
        return tlv[:4] == bytes([252, 6, 0, 7]) and end.is_right(frame, [bytes(plain)])

    route = f"{END} encap seg6local action EndStamp node 7"
    return _with_example(end, "telemetry", route, is_right=is_right)


def echo() -> Case:
    """Its pings have 56 bytes of data, as ping's do."""

    def ping(kind: int, source: bytes, destination: bytes, hop_limit: int = 64) -> bytes:
        total = int.from_bytes(source + destination) + 64 + 58 + (kind << 8) + 1 + 2
        message = struct.pack("!BxHHH56x", kind, -total % 0xFFFF, 1, 2)
        return packet([destination], 0, (58, message), source, hop_limit)

    def is_right(frame: bytes, out: Sequence[bytes]) -> bool:
        link = ethernet(NEIGHBOURS[GATEWAY], OUT_MAC)
        return out[0] == link + ping(129, frame[DESTINATION], frame[SOURCE], 63)

    clients = (bytes(row) for row in for_flows(packed(CLIENT), FLOWS))
    frames = [ethernet(IN_MAC, CLIENT_MAC) + ping(128, one, packed(_PINGED)) for one in clients]
    case = _with_example(Case(frames, is_right), "echo", f"{_PINGED} action Echo")
    return replace(case, routes=[*case.routes, f"{CLIENT}/64 via {GATEWAY}"])


def in_c(case: Case) -> Case:
    """The same, with the behaviour of that name in handwritten.c."""
    return replace(case, sections={"plugins": [_Firewall, _Nat, _Police, _Heavy, _Stamp, _Echo]})


def _handwritten(name: str) -> Any:
    return behaviour(name, function=CFunction(name, Path(__file__).with_name("handwritten.c")))


_PAIR = tuple[int, int]
_flows = Map(1_000_000, 300, key=_PAIR, value=bool)
_flows6 = Map(1_000_000, 300, key=tuple[IPv6Address, IPv6Address, int], value=bool)
_sessions = Map(2_000_000, 300, key=_PAIR, value=_PAIR)
_buckets = Map(1_000_000, 60, key=IPv6Address, value=tuple[float, float])
_sketch = Map(3 * 4096, key=int, value=_PAIR)
_heavy = Map(1024, 10, key=IPv6Address, value=int)
_refused = Counter("refused")


@_handwritten("Firewall")
class _Firewall(Action):
    inside: str

    def prepare(self, setup: Setup) -> bytes:
        state = b"".join(map(setup.state, (_flows, _flows6, _refused)))
        return state + struct.pack("q", setup.port_index(self.inside))


@_handwritten("Nat44")
class _Nat(Action):
    inside: str
    public: IPv4Address

    def prepare(self, setup: Setup) -> bytes:
        port = setup.port_index(self.inside)
        return setup.state(_sessions) + struct.pack("4sI", self.public.packed, port)


@_handwritten("Police")
class _Police(Action):
    rate: float
    burst: float = 100_000

    def prepare(self, setup: Setup) -> bytes:
        return setup.state(_buckets) + struct.pack("dd", self.rate, self.burst)


@_handwritten("HeavyHitters")
class _Heavy(Action):
    threshold: int

    def prepare(self, setup: Setup) -> bytes:
        return setup.state(_sketch) + setup.state(_heavy) + struct.pack("q", self.threshold)


@_handwritten("EndStamp")
class _Stamp(Action):
    node: int

    def prepare(self, setup: Setup) -> bytes:
        return self.node.to_bytes(2)


@_handwritten("Echo")
class _Echo(Action):
    pass
