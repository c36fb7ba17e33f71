"""Writes the C that finds a packet's layers as Scapy would, as far as a function needs them."""

import textwrap
from collections.abc import Iterable, Iterator
from typing import Any

from scapy.layers import inet, inet6, l2
from scapy.packet import Padding, Raw

from dataplane.compiler.catalogue import OPAQUE, SRH, TLV, Catalogue, is_ipv6
from dataplane.compiler.context import Needs
from dataplane.compiler.guesses import END, Guesses
from dataplane.compiler.layers import Variant
from dataplane.compiler.values import Refused
from dataplane.engine.plugins.rebuild import role_of

_MOST_KINDS = 110
# What a simple list may have behind each layer.
_TRANSPORTS = [inet.TCP, inet.UDP]
_PINGS = [inet6.ICMPv6EchoRequest, inet6.ICMPv6EchoReply]
_SIMPLE: dict[Any, list[Any]] = {l2.Ether: [inet.IP, inet6.IPv6], SRH: _TRANSPORTS}
_SIMPLE |= {inet.IP: [*_TRANSPORTS, inet.ICMP], inet6.IPv6: [*_TRANSPORTS, SRH, *_PINGS]}
_IF_NAMED = (SRH, inet.ICMP, *_PINGS)
_SEGMENTS = "dp_slice(h[4] + 1, (left - 8) / 16)"
_SRH_REST = f"16 * {_SEGMENTS} + dp_slice(8 * h[1] - 16 * (h[4] + 1), left - 8 - 16 * {_SEGMENTS})"


class Dissector:
    def __init__(self, catalogue: Catalogue, needs: Needs) -> None:
        self._all, self._needs = catalogue, needs
        self._name, self._model = catalogue.name, catalogue.model
        self.classes, self._guesses = self._useful(), Guesses()
        self._takers: dict[str, str] = {}  # by their code
        self._functions: dict[str, str] = {}

    def _useful(self) -> list[Any]:
        """The roots, the wanted classes, and those that may lead to them."""
        reachable = [cls for cls in self._all.reachable() if cls not in (Raw, Padding)]
        if self._needs.payload:
            return reachable
        useful, count = {*self._needs.classes}, -1
        while len(useful) > count:
            count = len(useful)
            useful |= {cls for cls in reachable if useful & {*self._all.followers(cls)}}
        useful |= {l2.Dot3} if l2.Ether in useful else set()
        return [cls for cls in reachable if cls in useful or cls in self._all.roots]

    def declarations(self) -> Iterator[str]:
        """What the behaviour's own code uses."""
        others = [cls for cls in self._needs.classes if cls not in (*self.classes, Raw, Padding)]
        variants = [one for cls in (*self.classes, *others) for one in self._model(cls).variants]
        if len(variants) > _MOST_KINDS:
            raise Refused("too many layers are bound to each other; name layers, as in packet[TCP]")
        first, *rest = map(self._name, variants)
        yield "enum {"
        yield _listed([f"{first} = DP_FIRST_KIND", *rest, "KIND_COUNT"], 4)
        yield "};\n"
        for cls in (*self.classes, *others):
            yield from self._selector(cls)
        yield from self._tlvs() if self._needs.tlvs else ()

    def lines(self) -> Iterator[str]:
        is_quoted = inet6.IPerror6 in self.classes and f"p->masks[{self._name(inet6.IPerror6)}]"
        yield "/* The rest finds a packet's layers, as Scapy would. */\n"
        yield f"#define is_quoted(p) {is_quoted or 0}\n"
        steps = {
            variant: (self._take(variant), self._after(variant))
            for cls in self.classes
            for variant in self._model(cls).variants
        }
        yield from self._guesses.lines
        yield from self._functions.values()
        yield from self._general(steps)

    def _selector(self, cls: Any) -> Iterator[str]:
        model = self._model(cls)
        if model.controls:
            index = "0"
            for one in model.controls:
                index = (
                    one.load("h") if index == "0" else f"({index}) << {one.size} | {one.load('h')}"
                )
            yield f"static inline int variant_of_{self._name(cls)}(const uint8_t *h) {{"
            yield f"    static const uint8_t variants[] = {{\n{_listed(model.table, 8)}}};"
            yield f"    return {self._name(cls)} + variants[{index}];\n}}\n"

    @staticmethod
    def _size(variant: Variant) -> str:
        """Given the header `h`, and the bytes that are `left` from there on."""
        size = variant.size
        if not variant.is_whole:
            return "left"
        if variant.cls is SRH:
            return f"8 + {_SRH_REST}"
        rest = f"dp_slice({variant.rest}, left - {size})" if variant.rest else ""
        if variant.cls is inet6.IPv6ExtHdrRouting:
            rest += " / 16 * 16"
        whole = f"{size} + {rest}" if rest else str(size)
        return whole if variant.may_end is None else f"left < {size} ? left : {whole}"

    def _take(self, variant: Variant) -> str:
        """Names a function that adds the layer if it fits. Layers that are alike share one. An IP
        header that the engine has parsed is `sound`."""
        body = "\n".join(self._taking(variant))
        name = self._takers.setdefault(body, f"take_{self._name(variant)}")
        self._functions[name] = (
            f"DP_INLINE bool {name}(struct dp_layers *p, int kind, bool sound) {{\n{body}"
        )
        return name

    def _taking(self, variant: Variant) -> Iterator[str]:
        cls, too_short = variant.cls, f"left < {variant.size}"
        too_short += "" if variant.may_end is None else f" && left != {variant.may_end}"
        yield "    const uint8_t *h = dp_next_header(p);"
        yield "    const int64_t left = dp_bytes_left(p);"
        yield f"    if (!sound && ({too_short}))\n        return false;"
        plain = "sound ? (h[0] & 15) * 4 : " if cls is inet.IP else ""
        yield f"    const int64_t size = {plain}{self._size(variant)};"
        own = _own_length(variant)
        if is_ipv6(cls) and self._all.is_open(variant):  # Scapy fails on such a routing header
            behind = f"dp_slice({own}, left - size)" if own else "left - size"
            routed = f"{variant.fields['nh'].load('h')} == 43"
            yield f"    if (!sound && {routed} && (uint64_t)({behind} - 1) < 2)"
            yield "        return false;"
        if cls is SRH:
            yield f"    p->segments[p->count] = (uint16_t){_SEGMENTS};"
        yield f"    dp_add_layer(p, kind, DP_ROLE_{role_of(cls).name}, size);"
        followers = (one for _, one in self._all.successors(variant) if one in self.classes)
        if own and (self._needs.payload or any(followers)):
            yield f"    if (!sound)\n        dp_limit_layers(p, {own});"
        yield "    return true;\n}\n"

    def _after(self, variant: Variant) -> str:
        """Unless the function looks at payloads, all that it has no use for ends the list."""

        def kind_of(cls: Any) -> str:
            if cls in self.classes:
                return self._name(cls)
            return self._name(Raw if cls is Raw else OPAQUE) if self._needs.payload else END

        rules = [(condition, kind_of(cls)) for condition, cls in self._all.successors(variant)]
        guess = self._guesses.call(self._name(variant), rules)
        return guess if guess == END else f"dp_bytes_left(p) ? {guess} : {END}"

    def _general(self, steps: dict[Variant, tuple[str, str]]) -> Iterator[str]:
        first = self._name(l2.Ether)
        if l2.Ether not in self._all.roots:
            first = f"dp_is_ipv4(p->frame) ? {self._name(inet.IP)} : {self._name(inet6.IPv6)}"
        cases = dict[str, list[str]]()
        for variant, (take, after) in steps.items():
            lines = [*self._dispatch(variant), f"kind = !{take}(p, kind, false) ? DP_RAW"]
            lines += [f"       : {after};", *_role_behind(variant), "break;"]
            text = "\n".join(" " * 12 + line for line in lines)
            cases.setdefault(text, []).append(self._name(variant))
        yield _DISSECT.format(first=first)
        for text, names in cases.items():
            yield from (f"        case {name}:" for name in names)
            yield text
        yield "        }\n    }"
        yield "    const int role = icmpv6 == p->count ? DP_ROLE_ICMPV6 : DP_ROLE_NONE;"
        yield "    return dp_close(p, kind == DP_RAW ? DP_RAW : DP_OPAQUE, role);\n}\n"

    def _dispatch(self, variant: Variant) -> Iterator[str]:
        """A class's first variant stands for all, and for classes that Scapy puts in its place."""
        cls, model, name = variant.cls, self._model(variant.cls), self._name(variant)
        if variant.number:
            return
        if cls is l2.Ether:
            yield f"if (left >= 14 && dp_get(h + 12, 2) <= 1500 && (kind = {self._name(l2.Dot3)}))"
            yield "    break;"
        if cls is l2.GRE:
            yield "if (left >= 4 && dp_get(h + 2, 2) == 0x880b && (kind = DP_OPAQUE))"
            yield "    break;"
        if model.controls:
            least = max(sum(one.span[:2]) for one in model.controls)
            yield f"if ((kind = left < {least} ? DP_RAW : variant_of_{name}(h)) != {name})"
            yield "    break;"

    def _tlvs(self) -> Iterator[str]:
        """A TLV that is cut short is Raw, and takes the rest."""
        tlvs = {key: self._model(cls).variants[0] for key, cls in self._all.tlvs().items()}
        cases = {key: f"case {key}" if key is not None else "default" for key in tlvs}
        yield (
            "static inline int64_t tlv_size(const uint8_t *h, int64_t left) {\n    switch (h[0]) {"
        )
        for key, one in tlvs.items():
            yield f"    {cases[key]}:\n        return left < {one.size} ? left : {self._size(one)};"
        yield "    }\n}\n"
        yield "/* Its type; -1 for one that has no class of its own, and -2 for Raw. */"
        yield "static inline int tlv_kind(const uint8_t *h, int64_t left) {\n    switch (h[0]) {"
        for key, one in tlvs.items():
            yield (
                f"    {cases[key]}:\n"
                f"        return left < {one.size} ? -2 : {-1 if one.cls is TLV else key};"
            )
        yield "    }\n}\n"
        yield _TLV_WALK

    def simple_lists(self, call: str) -> Iterator[str]:
        """Statements that return `call` if the packet's list is a simple one."""
        if l2.Ether in self._all.roots:
            yield from self._simple(
                l2.Ether, call, "dp_bytes_left(p) >= 14 && dp_get(p->data + 12, 2) > 1500", "false"
            )
        else:
            yield from self._simple(inet6.IPv6, call, "dp_is_ipv6(p->frame)", "true")
            yield from self._simple(inet.IP, call, "dp_is_ipv4(p->frame)", "true")

    def _simple(self, cls: Any, call: str, test: str, sound: str) -> Iterator[str]:
        name, model = self._name(cls), self._model(cls)
        variant = model.variants[0]  # for ICMP, that of echoes
        followers = [one for one in _SIMPLE.get(cls, ()) if one in self.classes]
        followers = [one for one in followers if one not in _IF_NAMED or one in self._all.named]
        if model.controls:
            test += f" && variant_of_{name}(dp_next_header(p)) == {name}"
        yield f"if ({test}) {{"
        yield "    const uint8_t *h = dp_next_header(p);"
        yield f"    if (!{self._take(variant)}(p, {name}, {sound}))\n        return false;"
        if cls is SRH:
            yield "    if (!dp_note_srh(p))\n        return false;"
        yield f"    const int kind = {self._after(variant)};"
        for one in followers:
            lines = self._simple(one, call, f"kind == {self._name(one)}", "false")
            yield from (f"    {line}".replace("\n", "\n    ") for line in lines)
        if followers and (inet.TCP in self.classes or cls is l2.Ether):
            yield "    return false;\n}"
            return
        end = f"kind == {END}"
        if self._needs.payload:
            end = f"({end} || kind == DP_RAW) && !p->padding_count && dp_close(p, 0, 0)"
        yield f"    return {end} && dp_knows_offloads(p, {int(self._needs.pseudo)}) && {call};\n}}"


def _listed(items: Iterable[object], indent: int) -> str:
    return textwrap.indent(textwrap.fill(", ".join(map(str, items)), 100 - indent), " " * indent)


def _role_behind(variant: Variant) -> Iterator[str]:
    """ICMPv6 has a checksum, whatever Scapy makes of it."""
    fields = variant.fields
    if is_ipv6(variant.cls) and variant.is_whole:
        late = f" && !{fields['offset'].load('h')}" if "offset" in fields else ""
        is_icmp = f"{fields['nh'].load('h')} == 58 && dp_bytes_left(p) >= 4{late}"
        yield f"if (p->count > count && {is_icmp})"
        yield "    icmpv6 = p->count;"


def _own_length(variant: Variant) -> str | None:
    """How much of what follows it is not padding."""
    cls, fields = variant.cls, variant.fields
    if not variant.is_whole:
        return None
    if issubclass(cls, inet.IP):
        own = f"(int64_t){fields['len'].load('h')} - (h[0] & 15) * 4"
        return f"({own} < 0 ? INT32_MAX : {own})"
    if issubclass(cls, inet6.IPv6):
        own = fields["plen"].load("h")
        return f"(!{own} && !h[6] && left >= 48 ? 8 + 8 * h[41] : (int64_t){own})"
    if issubclass(cls, l2.Dot1Q):
        return (
            f"({fields['type'].load('h')} <= 1500 ? (int64_t){fields['type'].load('h')} : "
            "INT32_MAX)"
        )
    if issubclass(cls, inet.UDP | l2.Dot3):
        return f"((int64_t){fields['len'].load('h')} - {8 * (cls is not l2.Dot3)})"
    return None


_DISSECT = """\
DP_INLINE bool dissect(struct dp_layers *p) {{
    int kind = {first};
    uint32_t icmpv6 = UINT32_MAX;
    while (kind >= DP_FIRST_KIND && p->count < DP_MAX_LAYERS) {{
        const uint8_t *h = dp_next_header(p);
        const int64_t left = dp_bytes_left(p);
        const uint32_t count = p->count;
        switch (kind) {{"""
_TLV_WALK = """\
/* The offset in an SRH of the TLV at an index, or of its end. `count` gets the TLVs before it. */
DP_INLINE int64_t tlv_walk(const struct dp_layers *p, int64_t layer, int64_t index,
                           int64_t *count) {
    int64_t at = 8 + 16 * p->segments[layer], end = dp_size(p, layer);
    for (*count = 0; *count < index && at < end; ++*count)
        at += tlv_size(dp_header(p, layer) + at, end - at) ?: end - at;
    return at;
}

DP_INLINE int64_t tlv_count(const struct dp_layers *p, int64_t layer) {
    int64_t count;
    return tlv_walk(p, layer, INT32_MAX, &count), count;
}

DP_INLINE int64_t tlv_offset(const struct dp_layers *p, int64_t layer, int64_t index) {
    return tlv_walk(p, layer, index, &(int64_t){0});
}
"""
