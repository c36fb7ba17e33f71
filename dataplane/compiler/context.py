"""One pass over a function: what it writes, and what it has found that the function needs."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

from scapy.layers.l2 import Ether
from scapy.packet import Padding, Raw

from dataplane.compiler.catalogue import Catalogue
from dataplane.compiler.emitter import Emitter
from dataplane.compiler.layers import Variant
from dataplane.compiler.values import Refused
from dataplane.engine.state.declarations import Map
from dataplane.engine.state.layouts import Layout, Layouts


@dataclass
class Needs:
    classes: dict[Any, None] = field(default_factory=dict)  # that the dissector must find
    payload: bool = False  # it must tell Raw from other layers, and find all that it can
    tlvs: bool = False
    writes: bool = False
    pseudo: bool = False  # it changes what a transport's checksum covers
    rewrites: bool = False  # addresses or ports
    general: bool = False  # it changes a packet in a way that simple lists do not allow
    segments: bool = False  # it looks at what differs between the segments of a GSO frame
    wire: bool = False  # it cannot take GSO frames or unfinished checksums at all
    written_maps: set[Map] = field(default_factory=set)
    reads_counters: bool = False


@dataclass(frozen=True)
class Argument:
    """One of the values that the router gives the C code. Users' text gets there only so."""

    kind: str  # "reason", "cause", "port", "state" or "option"
    value: Any


class Context(Emitter):
    """With `is_peeking`, the code only finds the first key that a packet looks up."""

    def __init__(
        self,
        name: str,
        catalogue: Catalogue,
        layouts: dict[Map, Layouts],
        known: Callable[[Map], Layouts],
        arguments: dict[Hashable, Argument],
        is_peeking: bool = False,
    ) -> None:
        super().__init__()
        self.behaviour, self.catalogue, self.layouts = name, catalogue, layouts
        self.arguments, self.is_peeking, self.needs = arguments, is_peeking, Needs()
        self.known_layouts = known
        self.hints: dict[Map, Layout] = {}  # the types of the defaults for their values
        self.rounds = 1  # of the loops around this point, together
        self.depth = 0  # of expressions that are being evaluated, around a call
        self.is_link = Ether in catalogue.roots

    def argument(self, kind: str, value: Any) -> str:
        """A `union dp_argument`."""
        self.arguments.setdefault(key := (kind, value), Argument(kind, value))
        return f"p->argument[{[*self.arguments].index(key)}]"

    def raising(self, cause: str) -> str:
        return "true" if self.is_peeking else super().raising(cause)

    def before_effect(self) -> None:
        if self.is_peeking:
            self.end("true")

    def want(self, classes: Iterable[Any]) -> None:
        self.needs.classes |= dict.fromkeys(classes)
        if self.needs.classes.keys() & {Raw, Padding}:
            self.needs.payload = self.needs.segments = True

    def mask(self, variants: Iterable[Variant]) -> str:
        names = [f"p->masks[{self.catalogue.name(one)}]" for one in variants]
        return " | ".join(names) or "0"

    def mask_of(self, classes: Iterable[Any]) -> str:
        """The dissector will look for them."""
        self.want(classes := [*classes])
        return self.mask(one for cls in classes for one in self.catalogue.model(cls).variants)

    def buffer(self, size: int) -> str:
        if size > 8192:
            raise Refused("these bytes may be too many to copy; take a slice, like data[:64]")
        self.body.declarations.append(f"uint8_t {(name := self.name('buffer'))}[{max(size, 1)}];")
        return name
