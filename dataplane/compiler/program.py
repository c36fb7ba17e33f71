"""Puts together the C file for one behaviour with its options."""

import functools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from types import FunctionType

from dataplane.compiler import packets
from dataplane.compiler.catalogue import Catalogue
from dataplane.compiler.code import comment, render
from dataplane.compiler.context import Argument, Context, Needs
from dataplane.compiler.dissector import Dissector
from dataplane.compiler.options import parameters_of
from dataplane.compiler.source import Source
from dataplane.compiler.statements import Statements
from dataplane.compiler.values import (
    Const,
    Layer,
    Mac,
    Refused,
    Tuple,
    Value,
    integer,
    unsigned,
)
from dataplane.engine.plugins.declarations import Action, declaration_of, source_of
from dataplane.engine.state.declarations import Map
from dataplane.engine.state.layouts import Layouts
from dataplane.inputs import InputError

SYMBOL = "dp_compiled"


@dataclass(frozen=True)
class Program:
    name: str
    text: str
    arguments: list[Argument]
    layouts: dict[Map, Layouts]
    needs: Needs


def translate(
    action: Action, link: bool, known: Callable[[Map], Layouts], has_parameters: bool = True
) -> Program:
    """With `link`, packets start at their Ethernet header. `known` has what others need of a map.
    Without `has_parameters`, all options are constants, which some code needs."""
    try:
        return _Translation(action, link, known, has_parameters).program()
    except Refused as refusal:
        place = f"{refusal.place}: " if refusal.place else ""
        raise InputError(
            f"{declaration_of(action).name} cannot be compiled: {place}{refusal}"
        ) from None
    except RecursionError:
        raise InputError(
            f"{declaration_of(action).name} cannot be compiled: it nests too deeply; split it"
        ) from None


class _Translation:
    def __init__(
        self, action: Action, link: bool, known: Callable[[Map], Layouts], has_parameters: bool
    ) -> None:
        self._declared, self._action = declaration_of(action), action
        function, compiled = self._declared.function, self._declared.compiled
        if not isinstance(function, FunctionType) or not compiled:
            raise Refused("it is not a plain function; write it with `def`")
        own = function.__code__.co_filename
        self._sources = functools.cache(
            lambda one: Source(
                one, compiled.source if one.__code__.co_filename == own else source_of(one)
            )
        )
        self._source, self._has_parameters = self._sources(function), has_parameters
        self._catalogue, self._known = Catalogue(function.__globals__, link), known
        self._layouts: dict[Map, Layouts] = {}

    def program(self) -> Program:
        out = self._settle()
        peek = (
            self._pass(out.arguments, is_peeking=True)
            if self._layouts and not out.needs.general
            else None
        )
        text = "\n".join(self._file(out, peek)) + "\n"
        return Program(
            self._declared.name, text, [*out.arguments.values()], self._layouts, out.needs
        )

    def _settle(self) -> Context:
        """Each pass may learn of layers and of maps' types that earlier lines depend on."""
        while True:
            before, refusal = (dict(self._layouts), [*self._catalogue.named]), None
            try:
                out = self._pass({})
            except Refused as error:
                refusal = error
            if before != (self._layouts, self._catalogue.named):
                continue
            if refusal:
                raise refusal
            if hints := {
                key: one for key, one in out.hints.items() if not self._layouts[key].value
            }:
                self._layouts |= {
                    key: self._layouts[key].join(Layouts(value=one)) for key, one in hints.items()
                }
            elif out.unknown:
                raise out.unknown[0]
            else:
                return out

    def _pass(self, arguments: dict[Hashable, Argument], is_peeking: bool = False) -> Context:
        out = Context(
            self._declared.name, self._catalogue, self._layouts, self._known, arguments, is_peeking
        )
        out.argument("reason", f"{self._declared.name}_raised")
        out.argument("cause", None)
        if out.is_link:
            macs = (Mac(unsigned(f"dp_get(p->data + {at}, 6)", 48)) for at in (6, 0))
            out.path.variables[packets.ORIGINAL_MACS] = out.bind(Tuple(tuple(macs)), "mac")
        parameters = self._source.node.args
        packet = (*parameters.posonlyargs, *parameters.args)[0].arg
        given: dict[str, Value] = {packet: Layer(integer(0), frozenset(self._catalogue.roots))}
        if self._has_parameters:
            given |= parameters_of(self._action, functools.partial(out.argument, "option"))[0]
        else:
            given |= {name: Const(one) for name, one in self._action}
        Statements(out, self._source, self._sources).run(given)
        return out

    def _file(self, out: Context, peek: Context | None) -> Iterator[str]:
        dissector, needs = Dissector(self._catalogue, out.needs), out.needs
        yield comment(f"The behaviour {self._declared.name}, compiled from Python.")
        yield '#include "compiler/run.h"\n'
        yield from dissector.declarations()
        yield "DP_INLINE bool behaviour(struct dp_layers *p) {"
        yield from render(out.body)
        yield "}\n"
        yield from dissector.lines()
        roots = out.mask(
            one for cls in self._catalogue.roots for one in self._catalogue.model(cls).variants
        )
        yield _ANY_PACKET.format(roots=roots, changes_sums=int(needs.pseudo))
        simple = {"if_simple(struct dp_layers *p)": "behaviour(p)"}
        if peek:
            yield "DP_INLINE bool find_key(struct dp_layers *p, struct dp_peek *peek) {"
            yield from render(peek.body)
            yield "}\n"
            simple["peek_if_simple(struct dp_layers *p, struct dp_peek *peek)"] = (
                "find_key(p, peek)"
            )
        for head, call in simple.items():
            yield f"DP_INLINE bool {head} {{"
            lines = () if needs.general else dissector.simple_lists(call)
            yield from ("    " + line.replace("\n", "\n    ") for line in lines)
            yield "    return false;\n}\n"
        yield from self._entry(out, bool(peek))

    def _entry(self, out: Context, peeks: bool) -> Iterator[str]:
        if peeks:
            yield _PREFETCH
        yield f"void {SYMBOL}(struct dp_worker *worker, struct dp_frame **frames, size_t count) {{"
        if is_per_flow(self._layouts):
            yield (
                "    if (worker->workers)\n"
                "        count = dp_keep_own_flows(worker, frames, count);"
            )
        if peeks:
            maps = [
                out.argument("state", one).replace("p->argument", "argument")
                for one in self._layouts
            ]
            used = " + ".join(f"dp_shard_of(worker, {one})->used" for one in maps)
            yield (
                "    const union dp_argument *argument = count ? dp_argument(worker, "
                "*frames) : NULL;"
            )
            yield f"    if (count && {used} > DP_CACHED_ENTRIES)"
            yield "        prefetch(worker, frames, count);"
        yield "    struct dp_run run = {DP_LOOK_UP};"
        yield "    for (size_t i = 0; i < count; i++) {"
        if out.is_link:
            yield "        if (dp_is_at_ethertype(frames[i]))"
            yield "            dp_push(frames[i], frames[i]->link_length);"
        yield _EACH_PACKET


def is_per_flow(layouts: dict[Map, Layouts]) -> bool:
    if len(kinds := {one.per_flow for one in layouts}) > 1:
        raise Refused("only some of its maps are per_flow; make all of them so, or none")
    return True in kinds


_ANY_PACKET = """\
static void any_packet(struct dp_worker *worker, struct dp_frame *frame, const void *unused) {{
    struct dp_layers p[1];
    dp_open(p, worker, frame, dp_start_run(worker, frame), KIND_COUNT, false);
    if (!dissect(p) || !dp_among({roots}, 0))
        dp_raise(p, "the dissector: the packet has too many layers, or none");
    else if (!dp_knows_offloads(p, {changes_sums}))
        dp_to_wire(worker, frame, any_packet, unused);
    else
        behaviour(p);
}}
"""
_PREFETCH = """\
/* Lets the cache misses of a batch overlap, in maps that are large. */
static __attribute__((noinline)) void prefetch(struct dp_worker *worker, struct dp_frame **frames,
                                               size_t count) {
    struct dp_peek peeks[DP_BATCH];
    const struct dp_run run = dp_start_run(worker, *frames);
    for (size_t i = 0; i < count; i++) {
        struct dp_layers p[1];
        dp_open(p, worker, frames[i], run, KIND_COUNT, true);
        peeks[i].shard = NULL;
        if (frames[i]->action == run.action)
            peek_if_simple(p, &peeks[i]);
    }
    dp_fetch_entries(peeks, count);
}
"""
_EACH_PACKET = """\
        if (dp_unlikely(frames[i]->action != run.action))
            run = dp_start_run(worker, frames[i]);
        struct dp_layers p[1];
        dp_open(p, worker, frames[i], run, KIND_COUNT, true);
        if (dp_unlikely(!if_simple(p)))
            any_packet(worker, frames[i], NULL);
    }
}"""
