"""Finds the layers of the packet, and reads and writes their fields.

Scapy keeps a number that does not fit its field until the packet is built. The variable "!NAME"
therefore has such a number, with its layer and whether building would raise.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from scapy.layers import inet
from scapy.packet import Packet

from dataplane.compiler import data, encoding, numbers
from dataplane.compiler.catalogue import OPAQUE, TLV
from dataplane.compiler.context import Context
from dataplane.compiler.emitter import UNSET, all_of, any_of, not_
from dataplane.compiler.layers import NUMBERS, Field, Kind, Variant, is_built_in, overrides
from dataplane.compiler.values import (
    MAX_LENGTH,
    NONE,
    Bytes,
    Chain,
    Const,
    Flags,
    Int,
    Layer,
    OptionList,
    Pointer,
    Refused,
    SrhList,
    Tlv,
    Tuple,
    Value,
    boolean,
    integer,
    lifted,
    noun_of,
)
from dataplane.engine.plugins.rebuild import CHECKSUMS, LENGTHS, Role, role_of
from dataplane.inputs import suggest

# The fields that are computed when they are None, with the mask that says so.
COMPUTED = {(role, name): "DP_UNSET_LENGTH" for role, (name, _) in LENGTHS.items()}
COMPUTED |= {(role, name): "DP_UNSET_CHECKSUM" for role, (name, _) in CHECKSUMS.items()}
COMPUTED |= {(Role.SRH, "len"): "DP_UNSET_LENGTH", (Role.SRH, "lastentry"): "DP_UNSET_LAST_ENTRY"}
COMPUTED |= {(Role.SRH, "segleft"): "DP_UNSET_SEGMENTS_LEFT"}
_SIZES = {(Role.IP, "ihl"), (Role.TCP, "dataofs"), (Role.EXTENSION, "len")}
_BY_SEGMENT = {(Role.IP, "id"), (Role.TCP, "seq")} | {
    key for key in COMPUTED if key[0] is not Role.SRH
}
_PARSED = ("version", "proto", "frag", "nh", "type", "offset", "m")
_CHANGES = {"dst": "DP_NEW_DESTINATION"} | dict.fromkeys(("src", "ttl", "hlim"), "DP_NEW_HOP")
_PSEUDO = {(role, name) for role in (Role.IP, Role.IPV6) for name in ("src", "dst")}
_PSEUDO |= {(Role.SRH, "segleft"), (Role.SRH, "addresses")}
_TRANSPORTS = (Role.TCP, Role.UDP, Role.ICMP, Role.ICMPV6)


@dataclass
class Place:
    """Where a field is: in a layer, or in a TLV that starts at `offset` in it."""

    layer: Int
    variants: list[Variant]
    is_among: Callable[[Sequence[Variant]], Int]
    offset: str = ""
    size: str = ""

    def header(self) -> str:
        return f"dp_header(p, {self.layer.c})" + f" + {self.offset}" * bool(self.offset)


def index(c: str) -> Int:
    return Int(c, 0, 32)


def layer_class(out: Context, value: Value) -> Any:
    """Of `packet[TCP]`, and the like."""
    known, cls = out.catalogue, value.value if isinstance(value, Const) else None
    if isinstance(cls, str):
        cls = next((one for one in known.reachable() if cls in (one.__name__, one().name)), None)
    if not (isinstance(cls, type) and issubclass(cls, Packet)):
        raise Refused(f"{noun_of(value)} is not a layer that the compiler knows; give its class")
    known.add(cls)
    if cls not in known.reachable():
        fix = "loop over the SRH's tlv_objects" if issubclass(cls, TLV) else "use bind_layers"
        raise Refused(f"no layer that the compiler knows leads to {cls.__name__}; {fix}")
    if not is_built_in(cls) and not all(map(known.is_open, known.model(cls).variants)):
        raise Refused(
            f"{cls.__name__} has a field or a method that the compiler cannot follow; give it only "
            "fields of fixed size and bit fields, and use bind_layers"
        )
    return cls


def find(out: Context, start: Layer, classes: list[Any], number: int = 1) -> tuple[Int, Layer]:
    """Whether there is such a layer from `start` on; and the first, or a later one."""
    if number == 1 and start.classes and start.classes <= {*classes}:
        return integer(True), start
    mask = f"dp_from({out.mask_of(classes)}, {start.index.c})"
    for _ in range(number - 1):
        mask = f"dp_but_first({mask})"
    if (key := ("field", mask)) not in out.path.known:
        out.emit(f"uint32_t {(name := out.name('layers'))} = {mask};")
        out.path.known[key] = name
    name = out.path.known[key]
    return boolean(f"({name} != 0)"), Layer(index(f"dp_first({name})"), frozenset(classes))


def is_instance(out: Context, owner: Layer | Tlv, classes: tuple[type, ...]) -> Int:
    if isinstance(owner, Tlv):
        place = _place_in_tlv(out, owner)
        return place.is_among([one for one in place.variants if issubclass(one.cls, classes)])
    known = owner.classes or out.catalogue.reachable()
    fitting = [
        cls for cls in out.catalogue.reachable() if cls in known and issubclass(cls, classes)
    ]
    if not fitting or (owner.classes and len(fitting) == len(known)):
        return integer(bool(fitting))
    return out.bind(boolean(f"dp_among({out.mask_of(fitting)}, {owner.index.c})"), "is")


def payload_of(out: Context, layer: Layer) -> Layer:
    out.needs.payload = True
    return out.bind(Layer(index(f"({layer.index.c} + ({layer.index.c} < p->count))")), "payload")


def _place_in_tlv(out: Context, tlv: Tlv) -> Place:
    numbers_of = {
        out.catalogue.model(cls).variants[0]: key for key, cls in out.catalogue.tlvs().items()
    }
    arguments = (
        f"dp_header(p, {tlv.layer.c}) + {tlv.offset.c}, dp_size(p, {tlv.layer.c}) - {tlv.offset.c}"
    )
    kind = out.bind(Int(f"(int64_t)tlv_kind({arguments})", -2, 255), "kind")

    def is_among(variants: Sequence[Variant]) -> Int:
        keys = (-1 if one.cls is TLV else numbers_of[one] or 0 for one in variants)
        return any_of([numbers.compare(out, "==", kind, integer(key)) for key in keys])

    return Place(tlv.layer, [*numbers_of], is_among, tlv.offset.c, f"tlv_size({arguments})")


def locate(out: Context, owner: Layer | Tlv, name: str) -> tuple[Int, Place]:
    """As in Scapy, it is the first layer with such a field."""
    known = out.catalogue
    if isinstance(owner, Tlv):
        place = _place_in_tlv(out, owner)
        names = {one for variant in place.variants for one in variant.fields}
        place.variants = [one for one in place.variants if name in one.fields]
        found = place.is_among(place.variants)
    else:
        is_named = owner.classes and not owner.classes & {*known.roots, OPAQUE}
        likely = [cls for cls in known.reachable() if not is_named or cls in (owner.classes or ())]
        names = {one for cls in likely for one in known.model(cls).variants[0].fields}
        classes = [cls for cls in known.reachable() if name in known.model(cls).variants[0].fields]
        found, layer = find(out, owner, classes)
        variants = [
            one
            for cls in classes
            if cls in (layer.classes or ())
            for one in known.model(cls).variants
        ]

        def is_among(some: Sequence[Variant]) -> Int:
            return out.bind(boolean(f"dp_among({out.mask(some)}, {layer.index.c})"), "is")

        place = Place(layer.index, variants, is_among)
        place.size = f"dp_size(p, {layer.index.c})"
    if name == "copy":
        raise Refused(
            "compiled code has one packet, and no copy(); keep old values in variables, or send "
            "the packet twice, as in [Send(packet, 'mirror'), packet]"
        )
    if not place.variants or hasattr(Packet, name):
        raise Refused(
            f"compiled code has no field or method `{name}`; {suggest(name, sorted(names))}"
        )
    return found, place


def _family(field: Field) -> Kind:
    return (
        Kind.UNSIGNED
        if field.kind in NUMBERS
        else {Kind.IPV6: Kind.IPV4, Kind.REST: Kind.BYTES}.get(field.kind, field.kind)
    )


def _each_layout(
    out: Context,
    place: Place,
    name: str,
    key: Callable[[Variant], Hashable],
    work: Callable[[Field, Variant], Value],
) -> Value:
    """Where layers use the name for different types, the packet raises for all but the usual."""
    fields = [one.fields[name] for one in place.variants]
    usual = next((_family(one) for one in fields if one.kind is not Kind.ABSENT), Kind.OTHER)
    if usual is Kind.OTHER:
        raise Refused(
            f"`{name}` has no fixed size, or follows a field that has none; "
            "read it from bytes(layer)"
        )
    groups: dict[Hashable, list[Variant]] = {}
    for variant, field in zip(place.variants, fields, strict=True):
        is_usual = _family(field) in (usual, Kind.ABSENT)
        groups.setdefault(is_usual and (field, key(variant)), []).append(variant)

    def arm(is_usual: object, variant: Variant) -> Value:
        return (
            work(variant.fields[name], variant) if is_usual else out.fail("a field of another type")
        )

    *tested, (last, others) = groups.items()
    arms = [(place.is_among(some), partial(arm, one, some[0])) for one, some in tested]
    return out.choose([*arms, (integer(True), partial(arm, last, others[0]))])


def read(out: Context, owner: Layer | Tlv, name: str) -> Value:
    if name in out.path.unset:
        raise Refused(f"`{name}` may be None here, until the packet leaves; read it earlier")
    found, place = locate(out, owner, name)
    out.check(found, "no layer has that field")
    if (key := ("field", place.header(), name)) not in out.path.known:
        out.needs.segments |= any((role_of(one.cls), name) in _BY_SEGMENT for one in place.variants)
        value = _each_layout(out, place, name, bool, lambda field, _: _read(out, place, field))
        out.path.known[key] = out.bind(value, name)
    return out.path.known[key]  # type: ignore[no-any-return]


def _read(out: Context, place: Place, field: Field) -> Value:
    if field.kind is Kind.ABSENT:
        return NONE
    if field.kind is Kind.SRH_LIST:
        out.needs.tlvs |= field.name == "tlv_objects"
        return SrhList(place.layer, field.name)
    if field.kind is Kind.REST:
        out.needs.segments |= not place.offset
        start, most = field.span[0], 255 if place.offset else MAX_LENGTH
        size = data.length(f"{place.size} - {start}", most)
        return Bytes(Pointer(f"({place.header()} + {start})"), size, in_frame=True)
    value = encoding.decode(out, field, place.header())
    if field.lacks is not None:
        default, own = (
            Flags(integer(field.lacks), field.flags) if field.flags else Const(field.lacks),
            value,
        )
        value = out.either(
            boolean(f"({place.size} > {field.span[0]})"), lambda: own, lambda: default
        )
    kept = out.path.variables.get(f"!{field.name}")
    if isinstance(kept, Tuple) and isinstance(value, Int | Flags) and not place.offset:
        layer, number, _ = kept.items
        assert isinstance(layer, Int) and isinstance(number, Int)
        stored, pending = value, Flags(number, field.flags) if field.flags else number
        value = out.either(
            numbers.compare(out, "==", layer, place.layer), lambda: pending, lambda: stored
        )
    return value


def will_write(out: Context) -> None:
    out.before_effect()
    out.needs.writes = True
    out.path.known = {key: one for key, one in out.path.known.items() if key[0] != "field"}  # type: ignore[index]
    out.spoil(
        lambda one: (
            (isinstance(one, Chain) and one.tail != NONE)
            or (isinstance(one, Bytes) and one.has_headers)
            or (isinstance(one, OptionList) and one.is_dict)
        ),
        "in Python this is a copy, and the packet has changed since; make it after the last change",
    )


def will_resize(out: Context, in_srh: bool = False) -> None:
    if out.depth:
        raise Refused("this call changes the packet's size; make it a statement of its own")
    will_write(out)
    out.needs.wire = True
    if not in_srh:
        out.needs.general = out.needs.payload = True
    out.spoil(
        lambda one: isinstance(one, Tlv | OptionList) or (isinstance(one, Bytes) and one.in_frame),
        "the packet's size has changed since this was read; read it again",
    )


def check_buildable(
    out: Context, start: Int, cause: str = "a number does not fit its field"
) -> None:
    """Scapy raises when it builds a field whose number does not fit."""
    for name, kept in [*out.path.variables.items()]:
        if name[0] == "!" and isinstance(kept, Tuple):
            layer, _, raises = kept.items
            assert isinstance(layer, Int) and isinstance(raises, Int)
            is_built = numbers.compare(out, ">=", layer, start)
            out.check(not_(all_of([raises, is_built])), cause)


def replace_bytes(out: Context, layer: Int, offset: str, removed: str, value: Bytes) -> None:
    """Call `will_resize` first."""
    source, name = value.start.c, out.name("gap")
    if value.in_frame:
        out.emit(f"memcpy(dp_scratch(p), {source}, {value.length.c});")
        source = "dp_scratch(p)"
    out.emit(f"uint8_t *{name} = dp_splice(p, {layer.c}, {offset}, {removed}, {value.length.c});")
    out.check(boolean(name), "the packet has grown too much")
    out.emit(f"memcpy({name}, {source}, {value.length.c});")


def note_pseudo(out: Context, role: Role, name: str) -> bool:
    if is_pseudo := (role, name) in _PSEUDO:
        out.want([inet.TCP, inet.UDP])
    out.needs.pseudo |= is_pseudo or role not in (Role.IP, Role.IPV6, Role.SRH)
    out.needs.rewrites |= (is_pseudo and role is not Role.SRH) or role in _TRANSPORTS
    return is_pseudo


def write(out: Context, owner: Layer | Tlv, name: str, value: Value | None) -> None:
    """None deletes the field. Scapy ignores a write to a field that no layer has."""
    found, place = locate(out, owner, name)
    place.layer = out.bind(place.layer, "layer") if found.known else place.layer
    will_write(out)

    def key(variant: Variant) -> Hashable:
        return role_of(variant.cls), variant if value is None or out.catalogue.model(
            variant.cls
        ).controls else None

    if value is None:
        out.check(found, "no layer has that field")
    work = partial(_write, out, place, value)
    out.either(found, lambda: _each_layout(out, place, name, key, work), lambda: NONE)
    will_write(out)


def _write(
    out: Context, place: Place, value: Value | None, field: Field, variant: Variant
) -> Value:
    role, name = role_of(variant.cls), field.name
    if not is_built_in(variant.cls) and overrides(variant.cls, "post_build", "self_build"):
        raise Refused(f"{variant.cls.__name__} builds itself in Python; remove its post_build")
    if field.kind is Kind.ABSENT:
        return NONE
    value = Const(field.scapy.default if field.scapy else None) if value is None else value
    if (role, name) in _SIZES or (role, name) in COMPUTED:
        if not _write_computed(out, place, (role, name), value):
            return NONE
    elif value == NONE:
        out.fail("a field is None")
    if field.kind is Kind.SRH_LIST:
        raise Refused(f"`{name}` cannot be deleted; assign a list")
    if field.kind is Kind.REST:
        _write_rest(out, place, field, data.as_bytes(value))
    else:
        _write_fixed(out, place, field, variant, value)
    return NONE


def _write_computed(out: Context, place: Place, field: tuple[Role, str], value: Value) -> bool:
    """Says whether the value is still to be written."""
    role, name = field
    if value == NONE and field in COMPUTED:
        out.needs.general = out.needs.payload = True
        out.needs.pseudo |= role in _TRANSPORTS
        out.path.unset |= {name}
        out.emit(f"dp_will_change(p, {place.layer.c}, false);")
        out.emit(f"p->masks[{COMPUTED[field]}] |= 1u << {place.layer.c};")
        return False
    is_no_checksum = field == (Role.UDP, "chksum") and lifted(value) == integer(0)
    if name not in ("segleft", "lastentry") and not is_no_checksum:
        raise Refused(f"the router keeps `{name}` right; remove this line")
    out.needs.wire |= is_no_checksum
    out.needs.general |= name == "lastentry"
    out.emit(f"p->masks[{COMPUTED[field]}] &= ~(1u << {place.layer.c});")
    return True


def _write_rest(out: Context, place: Place, field: Field, value: Bytes) -> None:
    will_resize(out, in_srh=bool(place.offset))
    offset, removed = f"{place.offset or 0} + {field.span[0]}", f"{place.size} - {field.span[0]}"
    if place.offset:  # later TLVs would be found by its length, which Scapy does not change
        out.check(boolean(f"({removed} == {value.length.c})"), "a TLV changes its size")
    replace_bytes(out, place.layer, offset, removed, value)


def storing(out: Context, layer: Int, base: str, change: str, is_pseudo: bool) -> encoding.Store:
    def store(offset: int, size: int, c: str) -> None:
        at = f"{base} + {offset}" if base else offset
        out.emit(f"dp_write(p, {layer.c}, {at}, {size}, {c}, {change}, {str(is_pseudo).lower()});")

    return store


def _write_fixed(out: Context, place: Place, field: Field, variant: Variant, value: Value) -> None:
    role, name = role_of(variant.cls), field.name
    is_parsed = role not in _TRANSPORTS and (name in _PARSED or (role, name) == (Role.IP, "flags"))
    out.needs.wire |= (
        is_parsed or (role, name) in _BY_SEGMENT or (role, name) == (Role.TCP, "flags")
    )
    change = "DP_NEW_STRUCTURE" if is_parsed else _CHANGES.get(name, "0")
    is_pseudo = note_pseudo(out, Role.SRH if place.offset else role, name)
    store = storing(out, place.layer, place.offset, change, is_pseudo)
    if place.offset and name in ("type", "len"):
        raise Refused(f"a TLV's `{name}` cannot change; replace the whole TLV")
    if field.lacks is not None:
        out.check(
            out.bind(boolean(f"({place.size} > {field.span[0]})"), "has"), "the header is cut"
        )
    if field.kind in NUMBERS:
        number = out.bind(encoding.number_for(field, value), name)
        _keep_misfit(out, place, field, number)
        encoding.encode_number(field, number, place.header(), store)
    elif field.kind is Kind.BYTES:
        encoding.encode_bytes(out, field, value, store)
    else:
        encoding.encode_address(out, field.kind, field.span[0], value, store)
    if field in out.catalogue.model(variant.cls).controls:
        now = f"variant_of_{out.catalogue.name(variant.cls)}({place.header()})"
        same = out.bind(boolean(f"({now} == {out.catalogue.name(variant)})"), "same")
        out.check(same, "the new value gives the layer other fields")


def _keep_misfit(out: Context, place: Place, field: Field, number: Int) -> None:
    fits, key = numbers.within(number, *encoding.range_of(field)), f"!{field.name}"
    if place.offset:
        out.check(fits, numbers.OUTGROWN)
    elif not fits.known or key in out.path.variables:
        old = out.path.variables.get(key, UNSET)
        assert isinstance(old, Tuple)
        layer = old.items[0]
        assert isinstance(layer, Int)
        is_own = numbers.compare(out, "==", layer, place.layer)
        out.check(
            any_of([fits, is_own, numbers.compare(out, "<", layer, integer(0))]), numbers.OUTGROWN
        )
        number = numbers.narrow(out, number, *numbers.SIGNED)
        new = Tuple((place.layer, number, not_(encoding.is_buildable(field, number))))
        kept = out.either(fits, lambda: out.either(is_own, lambda: UNSET, lambda: old), lambda: new)
        out.path.variables[key] = out.bind(kept, "misfit")
