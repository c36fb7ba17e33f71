"""Entries as the targets' own tools read them. Only numbers and our own names get in."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from ipaddress import IPv6Address

from dataplane.p4.design import Design
from dataplane.p4.tables import Row, Table

_SUME_KINDS = {"exact": "cam", "lpm": "lpm", "ternary": "tcam"}


def _numbers(row: Row) -> str:
    return " ".join(map(hex, row))


def _key(table: Table, key: Row, masked_by: str) -> str:
    if table.kind == "lpm":
        # `exploded` writes a mapped IPv4 address in one way or another, by Python's version.
        return f"{IPv6Address(key[0]).packed.hex(':', 2)}/{key[1]}"
    if table.kind == "ternary":
        pairs = zip(key[::2], key[1::2], strict=True)
        return " ".join(f"{value:#x}{masked_by}{mask:#x}" for value, mask in pairs)
    return _numbers(key)


class _Sume:
    """commands.txt, and the same lines for P4_SWITCH_CLI.py. Between a delete and the add that
    follows it, the entry's packets go to the host."""

    def add(self, table: Table, place: int, key: Row, values: Row) -> Iterator[str]:
        slot = f" {place}" if table.kind == "ternary" else ""
        for name, action in table.instances:
            yield (
                f"table_{_SUME_KINDS[table.kind]}_add_entry {name}{slot} {action} "
                f"{_key(table, key, '/')} => {_numbers(values)}"
            )

    def change(self, table: Table, place: int, key: Row, values: Row) -> Iterator[str]:
        yield from self.remove(table, place, key)
        yield from self.add(table, place, key, values)

    def remove(self, table: Table, place: int, key: Row) -> Iterator[str]:
        return (f"table_cam_delete_entry {name} {_numbers(key)}" for name, _ in table.instances)

    def reload(self, table: Table, rows: dict[Row, Row]) -> Iterator[str]:
        if table.kind == "lpm":
            yield f"table_lpm_load_dataset {table.name} {table.name}.tbl"
        else:
            yield f"table_tcam_clean {table.name}"
            yield from _add_all(self, table, rows)


class _Bmv2:
    """For simple_switch_CLI, which names an entry by its place in the order of adding. Deleting
    would change that order, so entries are blanked."""

    def add(self, table: Table, place: int, key: Row, values: Row) -> Iterator[str]:
        priority = " 1" if table.kind == "ternary" else ""
        for name, action in table.instances:
            yield (
                f"table_add {name} {action} {_key(table, key, '&&&')} => "
                f"{_numbers(values)}{priority}"
            )

    def change(self, table: Table, place: int, key: Row, values: Row) -> Iterator[str]:
        for name, action in table.instances:
            yield f"table_modify {name} {action} {place} {_numbers(values)}"

    def remove(self, table: Table, place: int, key: Row) -> Iterator[str]:
        return self.change(table, place, key, (0,) * len(table.values))

    def reload(self, table: Table, rows: dict[Row, Row]) -> Iterator[str]:
        yield f"table_clear {table.name}"
        yield from _add_all(self, table, rows)


_DIALECTS: dict[str, _Sume | _Bmv2] = {"sume": _Sume(), "bmv2": _Bmv2()}


def _add_all(dialect: _Sume | _Bmv2, table: Table, rows: dict[Row, Row]) -> Iterator[str]:
    for place, (key, values) in enumerate(rows.items()):
        yield from dialect.add(table, place, key, values)


def _groups(design: Design) -> Iterator[str]:
    """One for each port, since copy 0 goes to that port's host."""
    target, node = design.target, 0
    for port in sorted(set(design.ports.values())):
        yield f"mc_mgrp_create {target.wire(port)}"
        for copy, out in enumerate([target.host(port), *map(target.wire, design.replicas)]):
            yield f"mc_node_create {copy} {out}"
            yield f"mc_node_associate {target.wire(port)} {node}"
            node += 1


def whole(design: Design) -> Iterator[str]:
    """For a target whose tables are empty."""
    if design.program == "bier" and design.target.replicates:
        yield from _groups(design)
    for table in design.tables:
        yield from _add_all(_DIALECTS[design.target.name], table, design.entries[table.name])


def at_run_time(design: Design) -> Iterator[str]:
    """The same for a running SUME, whose CLI cannot add a single prefix."""
    dialect = _DIALECTS[design.target.name]
    for table in design.tables:
        rows = design.entries[table.name]
        if table.kind != "lpm":
            yield from _add_all(dialect, table, rows)
        elif rows:
            yield from dialect.reload(table, rows)


def update(former: Design, design: Design) -> Iterator[str]:
    """In an order that is safe under traffic: what is named comes before what names it, and goes
    after. A BIER set goes by the host while its copies change, since they must do so together."""
    old, new = (one.entries.get("copies", {}) for one in (former, design))
    sets = {key[:1] for key in new if old.get(key) != new[key]}
    steps = [former, _without_sets(former, sets), _without_sets(design, sets), design]
    for pair in itertools.pairwise(steps):
        yield from _changes(*pair)


def _without_sets(design: Design, keys: set[Row]) -> Design:
    rows = {
        key: (0, 0) if key in keys else row for key, row in design.entries.get("sets", {}).items()
    }
    return replace(design, entries=design.entries | {"sets": rows})


def _changes(former: Design, design: Design) -> Iterator[str]:
    dialect, removals = _DIALECTS[design.target.name], list[list[str]]()
    for table in design.tables:
        old, new = former.entries[table.name], design.entries[table.name]
        if table.kind != "exact":
            yield from dialect.reload(table, new) if old != new else ()
            continue
        removals.append([])
        places = {key: place for place, key in enumerate(old)}
        for key, values in new.items():
            if key not in old:
                yield from dialect.add(table, 0, key, values)
            elif values != old[key] and any(values):
                yield from dialect.change(table, places[key], key, values)
        for key, values in old.items():
            if new.get(key) != values and not any(new.get(key, ())):
                removals[-1] += dialect.remove(table, places[key], key)
    for lines in reversed(removals):
        yield from lines
