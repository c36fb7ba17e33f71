"""Chooses a configuration's program, fills its tables, and checks that all of it fits."""

from dataplane.balance.install import Balance
from dataplane.bier.install import IngressAction
from dataplane.engine.rib import ip
from dataplane.engine.rib.settings import section_of
from dataplane.inputs import InputError
from dataplane.p4 import bier, shell, srv6
from dataplane.p4.board import Board
from dataplane.p4.design import Design
from dataplane.p4.forwarding import common_entries
from dataplane.p4.targets import DATA_OFFSETS, ProgramName

_FILL = {"shell": shell.fill, "srv6": srv6.fill, "bier": bier.fill}
_WORK = {"shell": "services", "srv6": "SRv6 routes", "bier": "BIER"}
# These are the host's in any configuration.
_HOSTS_OWN = (ip.Local, ip.Refuse, IngressAction)
_LIMITS = {
    ip.Multipath: "the board has one next hop for a prefix, and no ECMP or backup routes",
    ip.Limit: "the board has an mtu for each port, and none for a route",
}
_KEYS = {
    "BUCKET_BITS": "buckets",
    "CANDIDATES_BITS": "candidates",
    "HISTORY_BITS": "history",
    "BITSTRING_LENGTH": "bier.bitstring_length",
    "DATA_OFFSET_LIMIT": "--data-offset-limit",
}
_NEW_PROJECT = "undo that, or export a new project without --since"


def left_to_host(other: ProgramName, program: ProgramName) -> str:
    return f"the host has all work on {_WORK[other]}, as the board runs {program}"


def _choose(board: Board, wanted: ProgramName | None) -> ProgramName:
    uses: dict[ProgramName, object] = {
        "shell": section_of(board.config, "services"),
        "srv6": any(srv6.is_ours(route.action) for route in board.routes.values()),
        "bier": section_of(board.config, "bier"),
    }
    used = [name for name, found in uses.items() if found]
    if not wanted and len(used) > 1:
        raise InputError(
            f"it has {' and '.join(_WORK[name] for name in used)}, and a board runs one program; "
            f"choose with --program {'|'.join(used)}, and the host does the rest"
        )
    program = wanted or (used[0] if used else "srv6")
    for other in used:
        if other != program:
            board.note(left_to_host(other, program))
    return program


def _check_behaviours(board: Board) -> None:
    for prefix, route in board.routes.items():
        action = route.action
        if board.hop_of(route) or srv6.is_ours(action):
            continue
        if not isinstance(action, (*_HOSTS_OWN, Balance)):
            limit = next((text for kind, text in _LIMITS.items() if isinstance(action, kind)), None)
            name = route.label.split()[0]
            board.leave(
                f"routes: {prefix}",
                limit or f"the board forwards, inserts SRHs and does End, but has no {name}",
            )


def _size_tables(design: Design) -> None:
    for table in design.tables:
        count = len(design.entries[table.name])
        if count > table.most:
            raise InputError(
                f"it has {count} {table.holds}, and a table holds {table.most}; use fewer"
            )
        design.settings[table.size_setting] = table.size_for(count)
    sizes = {table: table.bits(design.settings[table.size_setting]) for table in design.tables}
    target = design.target
    if target.memory_bits and sum(sizes.values()) > target.memory_bits:
        raise InputError(
            f"its tables need {sum(sizes.values()) / 1e6:.0f} Mbit, and {target.title} has "
            f"{target.memory_bits / 1e6:.0f} Mbit of block RAM; "
            f"use fewer {max(sizes, key=sizes.__getitem__).holds}"
        )


def _follow(design: Design, former: Design) -> None:
    """Keeps the sizes and the order that the target has."""
    changed = [
        _KEYS[name]
        for name, value in design.settings.items()
        if name in _KEYS and former.settings.get(name) != value
    ]
    changed += ["ports"] * (design.ports != former.ports)
    changed += ["bier.neighbours"] * (design.replicas != former.replicas)
    if changed:
        raise InputError(f"entries alone cannot change {' or '.join(changed)}; {_NEW_PROJECT}")
    design.settings = former.settings
    for table in design.tables:
        rows = design.entries[table.name]
        if table.kind == "exact":  # what goes is taken out last
            rows = dict.fromkeys(former.entries[table.name], (0,) * len(table.values)) | rows
        size = design.settings[table.size_setting]
        if len(rows) > size:
            gone = len(rows) - len(design.entries[table.name])
            counting = f", counting {gone} that it no longer has" if gone else ""
            raise InputError(
                f"it needs {len(rows)} {table.holds}{counting}, "
                f"and the project has room for {size}; "
                f"{_NEW_PROJECT}"
            )
        design.entries[table.name] = rows
        if table.kind == "exact" and design.target.name == "sume":  # bmv2 keeps blank entries
            design.entries[table.name] = design.live(table.name)


def compile_design(
    board: Board,
    program: ProgramName | None = None,
    data_offset_limit: int | None = None,
    former: Design | None = None,
) -> Design:
    """With `former`, the result fits the bitstream of that design, and goes on with its history."""
    program = _choose(board, program or (former.program if former else None))
    if former and (former.program, former.target) != (program, board.target):
        raise InputError(
            f"the project of --since is {former.program} for {former.target.name}; ask for the same"
        )
    if data_offset_limit and program != "shell":
        raise InputError(f"--data-offset-limit is for shell, and the program is {program}; omit it")
    _check_behaviours(board)
    design = Design(program, board.target, board.numbers, entries=common_entries(board))
    if program == "shell":
        usual = former.settings.get("DATA_OFFSET_LIMIT") if former else None
        design.settings["DATA_OFFSET_LIMIT"] = data_offset_limit or usual or DATA_OFFSETS[-1]
    _FILL[program](design, board, former)
    if former:
        _follow(design, former)
    else:
        _size_tables(design)
    return design
