"""Joins layers with `/`, puts them into the frame, and gives the verdict on it."""

from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

from scapy.layers.l2 import Dot1Q, Dot3, Ether
from scapy.packet import Raw

from dataplane.compiler import fields, headers, numbers
from dataplane.compiler.context import Context
from dataplane.compiler.emitter import Ended
from dataplane.compiler.values import (
    NONE,
    Bytes,
    Chain,
    Choice,
    Const,
    Header,
    Int,
    Layer,
    Mac,
    Maybe,
    Port,
    Refused,
    Sending,
    SrhList,
    Tuple,
    Value,
    boolean,
    integer,
    lifted,
    noun_of,
    unsigned,
)
from dataplane.engine.plugins.declarations import Drop
from dataplane.engine.plugins.rebuild import Role, role_of

_MOST_HEADERS, _MOST_RESULTS = 7, 8
_BROADCAST = Mac(integer(2**48 - 1))
ORIGINAL_MACS = "macs"  # a variable: the frame's source and destination as it came


def as_chain(out: Context, value: Value) -> Chain:
    chain = Chain((), value) if isinstance(value, Layer) else headers.as_chain(out, value)
    if not chain:
        raise Refused(f"{noun_of(value)} is not a packet; give a layer or bytes")
    return chain


def stack(out: Context, front: Value, back: Value) -> Chain:
    one, other = as_chain(out, front), as_chain(out, back)
    if one.tail != NONE:
        raise Refused("`/` cannot add behind a received layer; assign to its `payload` or `load`")
    if len(one.headers + other.headers) > _MOST_HEADERS:
        raise Refused(f"a packet gets at most {_MOST_HEADERS} new layers at once; use fewer")
    return Chain(one.headers + other.headers, other.tail)


def _binding(upper: Any, lower: Any) -> dict[str, Any]:
    """The values that `bind_layers` gives a layer for its payload."""
    bindings = lower().overload_fields
    return next((bindings[alias] for alias in upper.aliastypes if alias in bindings), {})


def _bound_by_tail(out: Context, header: Header, tail: Layer) -> dict[str, Value]:
    cases = dict[str, dict[int, list[Any]]]()
    for cls in out.catalogue.reachable():
        for name, value in _binding(header.cls, cls).items():
            if (
                name not in header.names
                and isinstance(value, int)
                and cls in (tail.classes or [cls])
            ):
                cases.setdefault(name, {}).setdefault(int(value), []).append(cls)
    known, bound = out.catalogue.model(header.cls).variants[0].fields, dict[str, Value]()
    for name in sorted(cases.keys() & known.keys()):
        arms = [
            (
                out.bind(boolean(f"dp_among({out.mask_of(some)}, {tail.index.c})"), "is"),
                partial(Const, value),
            )
            for value, some in cases[name].items()
        ]
        if "nh" in known and not tail.classes:
            is_icmp = boolean(
                f"dp_among(p->masks[DP_ROLE_ICMPV6] & p->masks[DP_OPAQUE], {tail.index.c})"
            )
            arms.append((out.bind(is_icmp, "is"), partial(Const, 58)))
        default = int(known[name].scapy.default or 0)
        is_same = tail.classes and [*cases[name].values()] == [[*tail.classes]]
        chosen = (
            arms[0][1]()
            if is_same
            else out.choose([*arms, (integer(True), partial(Const, default))])
        )
        bound[name] = out.bind(chosen, name)
    return bound


def splice(out: Context, p: str, first: Int, chain: Chain) -> None:
    """The chain takes the place of the layers from `first` on, in the list that `p` points to."""
    tail, renderings, offset = chain.tail, [], integer(0)
    out.needs.general = out.needs.wire = out.needs.payload = out.needs.writes = (
        out.needs.rewrites
    ) = True
    fields.check_buildable(out, tail.index if isinstance(tail, Layer) else integer(99))
    for header, later in zip(chain.headers, [*chain.headers[1:], tail], strict=False):
        if isinstance(later, Header):
            bound: dict[str, Value] = {
                k: Const(v) for k, v in _binding(header.cls, later.cls).items()
            }
        else:
            bound = _bound_by_tail(out, header, later) if isinstance(later, Layer) else {}
        rendering, start = headers.Rendering(out, header, bound), offset
        for piece in rendering.pieces:
            out.emit(f"memcpy(dp_scratch(p) + {offset.c}, {piece.start.c}, {piece.length.c});")
            offset = out.bind(numbers.integral(out, "+", offset, piece.length), "offset")
        renderings.append((rendering, start, offset))
        out.want([header.cls])
    end = tail.index.c if isinstance(tail, Layer) else f"{p}->count"
    out.emit(f"dp_remove_layers({p}, {first.c}, {end});")
    for number, (rendering, start, offset) in enumerate(renderings):
        at, kind = f"{first.c} + {number}", out.catalogue.name(rendering.variant)
        arguments = (
            f"{kind}, DP_ROLE_{rendering.role.name}, dp_scratch(p) + {start.c}, "
            f"{offset.c} - {start.c}"
        )
        fits = out.bind(boolean(f"dp_insert_layer({p}, {at}, {arguments})"), "fits")
        out.check(fits, "the packet has grown too much")
        for mask in rendering.unset:
            out.emit(f"{p}->masks[{mask}] |= 1u << ({at});")
        if rendering.role is Role.SRH:
            out.check(
                numbers.within(rendering.segments, 0, headers.MOST_SEGMENTS), "too many segments"
            )
            out.emit(f"{p}->segments[{at}] = {p}->former[{at}].segments = {rendering.segments.c};")


def set_payload(out: Context, layer: Layer, value: Value | None) -> None:
    if isinstance(value, Bytes) or (
        isinstance(value, Const) and isinstance(value.value, bytes | str)
    ):
        raise Refused("Scapy cannot build a payload that is plain bytes; write Raw(...)")
    chain = Chain(()) if value is None or value == NONE else as_chain(out, value)
    out.check(out.bind(boolean(f"({layer.index.c} < p->count)"), "exists"), "it has no payload")
    if isinstance(chain.tail, Layer):
        is_behind = numbers.compare(out, ">", chain.tail.index, layer.index)
        out.check(is_behind, "a layer's new payload must come from behind it")
    first = out.bind(fields.index(f"({layer.index.c} + 1)"), "first")
    fields.will_resize(out)
    fields.check_buildable(out, integer(0), numbers.OUTGROWN)
    splice(out, "p", first, chain)
    path, kept = out.path, (layer.index, integer(0))
    out.spoil(
        lambda one: (
            (isinstance(one, Layer) and one.index not in kept)
            or (isinstance(one, SrhList) and one.layer not in kept)
        ),
        "the packet's layers have changed since this was found; find it again",
    )
    path.variables = {name: one for name, one in path.variables.items() if name[0] != "!"}
    for header in chain.headers:
        role = role_of(header.cls)
        path.unset |= {
            name for own, name in fields.COMPUTED if own is role and name not in header.names
        }


def _port(out: Context, value: Value) -> Int:
    if isinstance(value, Const) and isinstance(value.value, str):
        value = named_port(out, value.value)
    if isinstance(value, Choice) and all(isinstance(one, str) for one in value.options):
        arms = [
            (numbers.compare(out, "==", value.index, integer(n)), partial(named_port, out, name))
            for n, name in enumerate(value.options)
        ]
        value = out.bind(out.choose(arms), "port")
    if not isinstance(value, Port):
        raise Refused(f"{noun_of(value)} is not a port's name; give a constant or `sniffed_on`")
    index = value.index
    is_open = boolean(
        f"({index.c} >= 0 && {index.c} != DP_NO_PORT && p->worker->ports[{index.c}].open)"
    )
    out.check(is_open, "there is no such port")
    return index


def _framed(out: Context, chain: Chain, source: Value, destination: Value) -> tuple[Int, Chain]:
    """Whether it has an Ethernet header already; and the chain with one that has addresses."""
    is_ether = bool(chain.headers) and issubclass(chain.headers[0].cls, Ether)
    ether, *others = chain.headers if is_ether else (Header(Ether, (), ()), *chain.headers)
    for name, value in (("src", source), ("dst", destination)):
        ether = ether if name in ether.names else headers.with_field(out, ether, name, value)
    if chain.headers:
        is_whole = integer(issubclass(chain.headers[0].cls, Raw))
    else:
        assert isinstance(chain.tail, Layer)
        is_whole = fields.is_instance(out, chain.tail, (Ether, Dot3, Raw))
    return is_whole, replace(chain, headers=(ether, *others))


def _unframed(out: Context, chain: Chain) -> Chain:
    while chain.headers and issubclass(chain.headers[0].cls, Ether | Dot1Q):
        chain = replace(chain, headers=chain.headers[1:])
    tail, links = (
        chain.tail,
        [one for one in out.catalogue.reachable() if issubclass(one, Ether | Dot1Q)],
    )
    if (
        chain.headers
        or not isinstance(tail, Layer)
        or (tail.classes and not tail.classes & {*links})
    ):
        return chain
    mask = out.mask_of(links)
    return Chain(
        (), out.bind(Layer(fields.index(f"dp_first(dp_from(~({mask}), {tail.index.c}))")), "inner")
    )


def _prepare(out: Context, p: str, result: Value) -> str:
    """Makes that list the result's. Gives the C that sends it on."""
    port = _port(out, out.usable(result.port)) if isinstance(result, Sending) else None
    chain = as_chain(out, out.usable(result.frame if isinstance(result, Sending) else result))

    def put(chain: Chain) -> Value:
        if chain.headers or not isinstance(chain.tail, Layer) or chain.tail.index.known != 0:
            splice(out, p, integer(0), chain)
        fields.check_buildable(
            out, chain.tail.index if isinstance(chain.tail, Layer) else integer(99)
        )
        return NONE

    if port or out.is_link:
        macs = out.path.variables[ORIGINAL_MACS] if not port else None
        own = (
            Mac(out.bind(unsigned(f"dp_get(p->worker->ports[{port.c}].mac, 6)", 48), "mac"))
            if port
            else NONE
        )
        is_whole, framed = _framed(
            out, chain, *(macs.items if isinstance(macs, Tuple) else (own, _BROADCAST))
        )
        out.either(is_whole, partial(put, chain), partial(put, framed))
    else:
        put(_unframed(out, chain))
    out.check(out.bind(boolean(f"dp_finish({p})"), "fits"), "a length does not fit its field")
    if not port:
        return f"dp_let_through({p}, {str(out.is_link).lower()})"
    out.needs.wire = True
    return f"dp_send_layers({p}, {port.c})"


def give_verdict(out: Context, value: Value) -> NoReturn:
    out.before_effect()
    if isinstance(value := out.usable(value, none=True), Maybe):
        out.either(
            value.present, partial(give_verdict, out, value.value), partial(give_verdict, out, NONE)
        )
        raise Ended
    listed = lifted(value)
    results = listed.items if isinstance(listed, Tuple) else (value,)
    if isinstance(value, Const) and isinstance(value.value, Drop):
        out.end(f"dp_refuse(p, {out.argument('reason', str(value.value.reason))}.pointer)")
    if value == NONE or not results:
        out.end(f"dp_refuse(p, {out.argument('reason', f'{out.behaviour}_dropped')}.pointer)")
    if len(results) > _MOST_RESULTS:
        raise Refused(f"a compiled behaviour returns at most {_MOST_RESULTS} packets; return fewer")
    sends = []
    for result in results[:-1]:
        out.needs.general = out.needs.wire = True
        out.emit(f"struct dp_layers {(name := out.name('copy'))}[1];")
        out.check(out.bind(boolean(f"dp_copy_layers({name}, p)"), "copied"), "there is no buffer")
        sends.append(_prepare(out, name, result))
    *sends, last = *sends, _prepare(out, "p", results[-1])
    for send in sends:
        out.emit(f"{send};")
    out.end(last)


def named_port(out: Context, name: str) -> Port:
    """Its index is -1 if the router lacks it."""
    return Port(out.bind(Int(f"{out.argument('port', name)}.integer", -1, 65535), "port"))
