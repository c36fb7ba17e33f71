"""Gives a router the compiled form of an action."""

import logging
import struct
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from dataplane.compiler.context import Argument
from dataplane.compiler.options import shape_of
from dataplane.compiler.program import SYMBOL, Program, is_per_flow, translate
from dataplane.engine.native import CData, ffi
from dataplane.engine.plugins.cfunction import compiled_address
from dataplane.engine.plugins.declarations import Action, declaration_of
from dataplane.engine.plugins.guard import SECONDS_BETWEEN_REPORTS
from dataplane.engine.rib.builder import Code
from dataplane.engine.rib.ports import Ports
from dataplane.engine.rib.setup import Setup
from dataplane.engine.rib.state import Use, pointer_to, uses_of
from dataplane.engine.rib.tables import Tables
from dataplane.engine.state.declarations import Map
from dataplane.engine.state.layouts import Layouts
from dataplane.inputs import InputError, suggest

log = logging.getLogger("dataplane")


def load(action: Action, setup: Setup) -> Code:
    (shape, numbers), link = shape_of(action), setup.site.link
    program = setup.shared(("program", shape, link), partial(_shared_program, action, link))
    program = setup.keep(program or translate(action, link, _known(setup), has_parameters=False))
    argument = b"".join(_argument(one, program, numbers, setup) for one in program.arguments)
    needs, compiled = program.needs, declaration_of(action).compiled
    assert compiled
    offloads = not needs.wire and (
        not needs.segments if compiled.offloads is None else compiled.offloads
    )
    is_read_only = not any(uses_of(setup, one).writes for one in program.layouts)
    parallel = (is_read_only or is_per_flow(program.layouts)) and not needs.reads_counters
    return Code(
        compiled_address(program.text, SYMBOL), argument, parallel, offloads, needs.rewrites
    )


def _known(setup: Setup) -> Callable[[Map], Layouts]:
    return lambda one: uses_of(setup, one).layouts


def _shared_program(action: Action, link: bool, setup: Setup) -> Program | None:
    with suppress(InputError):
        return translate(action, link, _known(setup))
    return None


def programs_of(tables: Tables) -> list[Program]:
    """Those that a router runs."""
    scopes = (unit.scope for unit in tables.actions.units.values() if unit.scope)
    kept = (one for scope in scopes for one in scope.kept if isinstance(one, Program))
    return [*{one.text: one for one in kept}.values()]


def _log_causes(name: str, setup: Setup) -> CData:
    """Gives the place where compiled code notes why it has last raised."""
    cause, quiet_until = ffi.new("const char **"), 0.0

    def report() -> None:
        nonlocal quiet_until
        if cause[0] and time.monotonic() >= quiet_until:
            text, cause[0] = ffi.string(cause[0]).decode(), ffi.NULL
            quiet_until = time.monotonic() + SECONDS_BETWEEN_REPORTS
            log.error("the plugin %s raised in %s; the router goes on", name, text)

    setup.every(1, report)
    return cause


def _argument(argument: Argument, program: Program, numbers: list[float], setup: Setup) -> bytes:
    value: Any = argument.value
    if argument.kind == "option":
        if isinstance(value := numbers[value], float):
            return struct.pack("d", value)
    elif argument.kind == "reason":
        value = int(ffi.cast("uintptr_t", setup.context.workers.reason(value)))
    elif argument.kind == "cause":
        cell = setup.shared(("raised", program.name), partial(_log_causes, program.name))
        value = int(ffi.cast("uintptr_t", setup.keep(cell)))
    elif argument.kind == "state":
        layouts = program.layouts[value] if isinstance(value, Map) else Layouts()
        pointer = pointer_to(setup, value, Use(layouts, value in program.needs.written_maps))
        value = int(ffi.cast("uintptr_t", pointer))
    elif argument.kind == "port" and setup.ask_ports(Ports.has, value):
        value = setup.port_index(value)
    elif argument.kind == "port":
        names = setup.tables.ports.subject.all()
        setup.warn(
            f"{program.name} names the port {value!r:.100}, which the router lacks; "
            f"{suggest(value, dict(names))}"
        )
        value = -1
    return struct.pack("Q", value % 2**64)
