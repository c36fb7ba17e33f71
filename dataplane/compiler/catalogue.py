"""The layers that one compiled function knows, and how each leads to the next."""

from collections.abc import Iterator, Mapping
from typing import Any

from scapy.layers import inet, inet6, l2
from scapy.packet import Padding, Raw

from dataplane.compiler.code import identifier
from dataplane.compiler.layers import NUMBERS, Kind, Model, Variant, model_of, overrides
from dataplane.engine.plugins.scapy_layers import own_class

SRH, TLV = inet6.IPv6ExtHdrSegmentRouting, inet6.IPv6ExtHdrSegmentRoutingTLV
OPAQUE: Any = object  # stands for a layer that it cannot name
# In the order in which they are preferred, where their fields have one name and different types.
_USUAL: list[Any] = [
    *(inet.IP, inet6.IPv6, inet.TCP, inet.UDP, inet.ICMP, SRH, l2.Ether, l2.Dot1Q, l2.Dot1AD),
    *(l2.Dot3, l2.ARP, l2.GRE, inet6.IPv6ExtHdrHopByHop, inet6.IPv6ExtHdrDestOpt),
    *(inet6.IPv6ExtHdrRouting, inet6.IPv6ExtHdrFragment),
    *(inet6.icmp6typescls[number] for number in (128, 129, 1, 2, 3, 4, 133, 134, 135, 136)),
    *(inet.IPerror, inet.TCPerror, inet.UDPerror, inet.ICMPerror, inet6.IPerror6, Raw, Padding),
]
_ALSO_KNOWN = ("VXLAN", "SCTP", "SCTPerror")  # once something has imported them
# Their own methods are written again in dissector.py and in `successors`.
_FAMILIES = (inet.IP, inet6.IPv6, inet.UDP, inet.ICMP, l2.Dot1Q, l2.Dot3, l2.Ether, l2.GRE)
_GUESSING = ("guess_payload_class", "default_payload_class", "extract_padding", "dispatch_hook")
Successor = tuple[str, Any]  # a C condition on the header `h`, `next` and `left`; and a class


def is_ipv6(cls: type) -> bool:
    return issubclass(cls, inet6.IPv6) or cls.__name__.startswith("IPv6ExtHdr")


def is_icmpv6_error(cls: type) -> bool:
    return any(base.__name__ == "_ICMPv6Error" for base in cls.__mro__)


class Catalogue:
    def __init__(self, module: Mapping[str, Any], link: bool) -> None:
        """`module` has the function's globals. With `link`, packets start at Ethernet."""
        self._module = module
        self.roots: list[Any] = [l2.Ether, l2.Dot3] if link else [inet.IP, inet6.IPv6]
        self.named: list[Any] = []  # by the function
        self._models: dict[type, Model] = {}
        self._names: dict[type, str] = {Raw: "DP_RAW", Padding: "DP_PADDING", OPAQUE: "DP_OPAQUE"}
        self._successors: dict[Variant, list[Successor]] = {}
        self._reachable: list[Any] = []

    def add(self, cls: Any) -> None:
        if cls not in self.named:
            self.named.append(cls)
            self._reachable = []

    def model(self, cls: Any) -> Model:
        if cls not in self._models:
            self._models[cls] = model_of(cls)
        return self._models[cls]

    def knows(self, cls: Any) -> bool:
        is_users = not cls.__module__.startswith("scapy.") and cls is not OPAQUE
        return is_users or cls in _USUAL or cls in self.named or cls.__name__ in _ALSO_KNOWN

    def reachable(self) -> list[Any]:
        """All that a packet may have, the preferred ones first."""
        if not self._reachable:
            found = [*self.roots, Raw, Padding]
            for cls in found:
                found += (one for one in self.followers(cls) if one not in found)
            order = [*self.named, *_USUAL, *found]
            self._reachable = sorted(found, key=order.index)
        return self._reachable

    def followers(self, cls: Any) -> list[Any]:
        variants = self.model(cls).variants
        found = [
            one for variant in variants for _, one in self.successors(variant) if self.knows(one)
        ]
        return [*dict.fromkeys([*found, *[l2.Dot3] * (l2.Ether in found)])]

    def tlvs(self) -> dict[int | None, Any]:
        """By their type. None stands for all others."""
        registered = TLV.registered_sr_tlv.items()
        return {key: own_class(one, self._module) for key, one in registered} | {None: TLV}

    def name(self, kind: Any) -> str:
        """In C, of a variant; or of a class, which is that of its first variant."""
        cls = kind.cls if isinstance(kind, Variant) else kind
        if cls not in self._names:
            name = f"LAYER_{identifier(cls.__name__)}"
            self._names[cls] = (
                f"{name}_n{len(self._names)}" if name in self._names.values() else name
            )
        number = kind.number if isinstance(kind, Variant) else 0
        return self._names[cls] + f"_v{number}" * bool(number)

    def is_open(self, variant: Variant) -> bool:
        """Whether it knows where the layer ends, and what follows."""
        cls = variant.cls
        is_known = cls in _USUAL and (
            issubclass(cls, _FAMILIES) or is_ipv6(cls) or is_icmpv6_error(cls)
        )
        return variant.is_whole and (is_known or not overrides(cls, *_GUESSING))

    def successors(self, variant: Variant) -> list[Successor]:
        """The first whose condition holds is the payload's class. The last one's is empty."""
        if variant not in self._successors:
            found = self._guesses(variant) if self.is_open(variant) else [("", OPAQUE)]
            self._successors[variant] = [*found]
        return self._successors[variant]

    def _guesses(self, variant: Variant) -> Iterator[Successor]:
        cls, fields = variant.cls, variant.fields
        if issubclass(cls, inet.ICMP):
            kind = fields["type"].load("h")
            yield from ((f"{kind} == {number}", inet.IPerror) for number in (3, 4, 5, 11, 12))
        elif is_icmpv6_error(cls):
            yield "", inet6.IPerror6
            return
        else:
            if cls is inet6.IPv6ExtHdrFragment:
                yield fields["offset"].load("h"), Raw
            for number, quoted in (
                inet6.nh_clserror.items() if cls.__name__.startswith("IPv6Ext") else ()
            ):
                yield f"is_quoted(p) && {fields['nh'].load('h')} == {number}", quoted
            for values, follower in (
                one for alias in cls.aliastypes for one in alias.payload_guess
            ):
                if (condition := _condition(variant, values)) is not None:
                    yield condition, own_class(follower, self._module)
            if is_ipv6(cls):
                yield from _ipv6_guesses(fields["nh"].load("h"))
            elif issubclass(cls, l2.Dot1Q):
                yield f"{fields['type'].load('h')} <= 1500", OPAQUE
        yield "", Raw


def _condition(variant: Variant, values: Mapping[str, Any]) -> str | None:
    """Of a `bind_layers`. None if it cannot hold."""
    tests = []
    for name, value in values.items():
        field = variant.fields.get(name)
        if field and field.kind is Kind.ABSENT:
            if variant.cls().getfieldval(name) != value:
                return None
        elif field and field.kind in NUMBERS and isinstance(value, int):
            tests.append(f"{field.load('h')} == {value % 2**field.size if value < 0 else value:d}u")
        elif field and field.kind in (Kind.IPV4, Kind.IPV6, Kind.MAC, Kind.BYTES):
            data = ", ".join(map(str, field.scapy.i2m(None, value)))
            tests.append(
                f"!memcmp(h + {field.span[0]}, (uint8_t[{field.span[1]}]){{{data}}}, "
                f"{field.span[1]})"
            )
        else:
            return None
    return " && ".join(tests)


def _ipv6_guesses(protocol: str) -> Iterator[Successor]:
    for number in (139, 140):
        yield f"{protocol} == 58 && left > 2 && next[0] == {number}", OPAQUE
    for number, least in inet6.icmp6typesminhdrlen.items():
        cls: Any = inet6.icmp6typescls.get(number, Raw)
        yield f"{protocol} == 58 && next[0] == {number} && left >= {least}", cls
    yield f"{protocol} == 135 && left > 3", OPAQUE
    yield f"{protocol} == 43 && next[2] == 4", SRH
    for number, cls in inet6.ipv6nhcls.items():
        if number != 58:
            yield f"{protocol} == {number}", cls
