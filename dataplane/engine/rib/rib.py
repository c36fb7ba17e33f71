"""The routes of all tables, with their origins, and the changes to them."""

from collections.abc import Callable, Collection, Iterator

from dataplane.engine.native import CData, Key, ffi, lib
from dataplane.engine.rib import sets
from dataplane.engine.rib.graph import Claims, Graph, Unit
from dataplane.engine.rib.lines import Meaning, RouteLines, Template, Verb
from dataplane.engine.rib.prefixes import PrefixTable, Watches
from dataplane.engine.rib.sets import Member, Members, members_of
from dataplane.engine.rib.tables import RoutingTable, Tables
from dataplane.inputs import InputError, located

FILE, COMMAND, KEPT = "file", "command", "kept"
_FEW_LINES = 4  # so few are not worth handing to C
_IN_ORDER = ffi.new("uint32_t[]", [*range(_FEW_LINES)])
_TRANSITIONS = 1 << 16


class _OwnedRoutes(Claims[tuple[int, Key], Member]):
    def __init__(self, edit: Callable[[int, Key, Collection[Member]], None]) -> None:
        super().__init__()
        self._edit = edit

    def changed(self, graph: Graph, key: tuple[int, Key]) -> None:
        self._edit(*key, self.counts.get(key, ()))


class Rib:
    """Its changes are staged, like those of the graph."""

    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        tables.routes, tables.place_of = _OwnedRoutes(self._set_owned), self.place_of
        self._next_order = 1
        self.begin()

    def begin(self) -> None:
        self.sources: list[RouteLines] = []
        self._orders: list[CData] = []  # in which their lines were applied
        self.warnings: list[tuple[str, str]] = []  # places and texts
        self._touched: dict[Watches, list[Key] | None] = {}  # None if there are too many to list

    def members(self, action: int) -> Members:
        return members_of(self._tables.actions.units[action]) if action else ()

    def apply(self, lines: RouteLines, origin: str) -> None:
        self.sources.append(lines)
        if len(lines) <= _FEW_LINES:
            self._orders.append(_IN_ORDER)
            for index in range(len(lines)):
                self._apply_line(lines, index, origin)
            return
        self._orders.append(order := ffi.new("uint32_t[]", len(lines)))
        bulk, _memory = self._bulk(lines, order, _is_shared)
        bulk.transition_count = min(_TRANSITIONS, 1 << (2 * len(lines)).bit_length())
        bulk.transitions = transitions = ffi.new("struct dp_transition[]", bulk.transition_count)
        if not lib.dp_bulk_sort(bulk):
            raise MemoryError("no memory for so many routes")
        place = known = 0
        while (place := lib.dp_bulk_apply(bulk, place)) < len(lines):
            old, new = self._apply_line(lines, order[place], origin)
            if bulk.tables[kind := lines.kinds[order[place]]] and 2 * known < len(transitions):
                lib.dp_bulk_learn(bulk, kind, old, new)
                known += 1
            place += 1
        for one in transitions if known else ():
            if one.uses:
                self._move(getattr(one, "from"), one.to, one.uses)

    def remove_lines(self) -> None:
        self.edit_all(lambda members: tuple(one for one in members if not one.is_line))

    def edit_all(self, edit: Callable[[Members], Members]) -> None:
        """Gives every prefix the routes that `edit` makes of its own."""
        tables = self._tables
        images, moves = ffi.new("uint32_t[]", [*range(tables.actions.end)]), []
        for unit in [*tables.actions.units.values()]:
            if unit.holds and (new := edit(members_of(unit))) != members_of(unit):
                images[unit.number] = self._set(new)
                moves.append((unit.number, images[unit.number], unit.holds))
        for table in tables.by_id if moves else ():
            for version in table.prefixes:
                lib.dp_table_map(self._stage_whole(table, version).c, images)
        for move in moves:
            self._move(*move)

    def sets_in_use(self) -> Iterator[tuple[int, Members]]:
        units = self._tables.actions.units.items()
        return ((number, members_of(unit)) for number, unit in units if unit.holds)

    def notify_watches(self) -> None:
        """Lets those who have looked an address up know of the changes so far."""
        while self._touched:
            watches, keys = self._touched.popitem()
            if keys is None:
                self._tables.graph.ask_again(watches)
            for key in keys or ():
                self._tables.graph.ask_again(watches, watches.within(key))

    def check_next_hops(self) -> None:
        """A route may lose what resolves its next hop, but it cannot be added without."""
        tables = self._tables
        for lines in self.sources:
            for kind, meaning in enumerate(lines.meanings):
                for path in meaning.template.route.nexthops if meaning.template else ():
                    if path.via is None or path.dev or self._may_come_later(meaning.table):
                        continue
                    key = sets.resolution_key(tables.table(meaning.table), path.via)
                    unit = tables.graph.units.get(key)
                    if unit and unit.scope and unit.entry.unresolved:
                        raise InputError(
                            f"{lines.place(lines.kinds.index(kind))}: {path.via} is in no port's "
                            "subnet, and no route other than a default leads there; add `dev PORT` "
                            "or such a route, or fix the address"
                        )

    def _may_come_later(self, table: int) -> bool:
        """Whether a next hop may depend on Linux's routes or addresses."""
        tables = self._tables
        is_followed = {None, table} & tables.followed.counts.get(None, {}).keys()
        return bool(is_followed) or any(port.shared for _, port in tables.ports.subject.all())

    def annotate(self) -> None:
        """Once the change is certain."""
        for lines, order in zip(self.sources, self._orders, strict=True):
            if lines.meanings[-1].edit:
                continue
            bulk, _memory = self._bulk(lines, order, lambda one: bool(one.template), stage=False)
            lib.dp_rib_annotate(bulk, self._next_order)
            self._next_order = (self._next_order + len(lines)) % 2**32

    def changed_lines(self, added: bool) -> list[str]:
        """The lines that the transaction has added, or removed."""
        found = []
        for table in self._tables.by_id:
            for prefixes in filter(self._tables.staged.__contains__, table.prefixes.values()):
                for one in prefixes.listed(changed=True):
                    old, new = self.members(one.published), self.members(one.value)
                    own, other = (new, old) if added else (old, new)
                    texts = {member.template.text for member in other if member.is_line}
                    found += [
                        (one.order, member.template.line(one.key, one.spelling))
                        for member in own
                        if member.is_line and member.template.text not in texts
                    ]
        return [line for _, line in sorted(found, key=lambda line: line[0])]

    def lines(self) -> list[str]:
        """Those from the file and from commands, in the order in which they came."""
        wanted = [number for number, some in self.sets_in_use() if any(m.is_line for m in some)]
        found = [
            (one.order, member.template.line(one.key, one.spelling))
            for table in self._tables.by_id
            for prefixes in table.prefixes.values()
            for one in prefixes.having(wanted, self._tables.actions.end)
            for member in self.members(one.value)
            if member.is_line
        ]
        return [line for _, line in sorted(found, key=lambda line: line[0])]

    def place_of(self, unit: Unit) -> str:
        """Where the configuration has a unit, or what uses it."""
        for user in _with_users(unit):
            if isinstance(user.key, tuple) and user.key[0] in ("port", "section"):
                return f"ports.{user.key[1]}" if user.key[0] == "port" else str(user.key[1])
            if members := members_of(user):
                return self.place_of_route(members[0], user)
        return ""

    def place_of_route(self, member: Member, unit: Unit) -> str:
        """`unit` is a set that has it."""
        if member.owner:
            return self.place_of(member.owner)
        key = self.prefix_of(unit)
        for lines in self.sources:
            if (index := lines.find(member.template, key)) is not None:
                return lines.place(index)
        return f"the route {member.template.line(key)!r:.200}"

    def prefix_of(self, unit: Unit) -> Key:
        """One of those that have a set, or that have it as their backup."""
        member = members_of(unit)[0]
        route = member.template.route
        prefixes = self._tables.table(route.table).prefixes[route.prefix.version]
        end, held = self._tables.actions.end, (one for one in _with_users(unit) if one.holds)
        keys = (found.key for one in held for found in prefixes.having([one.number], end))
        return member.key or next(keys, Key.of(route.prefix))

    def _bulk(
        self, lines: RouteLines, order: CData, takes: Callable[[Meaning], bool], stage: bool = True
    ) -> tuple[CData, object]:
        """A `struct dp_bulk` for the kinds of line that it `takes`, and its memory."""
        tables = [ffi.NULL] * len(lines.meanings)
        for kind, meaning in enumerate(lines.meanings):
            if meaning.version and takes(meaning):
                table = self._tables.table(meaning.table)
                if stage:
                    self._stage_whole(table, meaning.version, lines)
                tables[kind] = table.prefixes[meaning.version].c
        kinds = ffi.from_buffer("uint32_t[]", lines.kinds)
        fields = lines.rows(), kinds, len(lines), order, ffi.new("struct dp_table *[]", tables)
        return ffi.new("struct dp_bulk *", fields), fields

    def _stage_whole(
        self, table: RoutingTable, version: int, lines: RouteLines | None = None
    ) -> PrefixTable:
        watches = table.watches[version]
        if lines is None or len(lines) >= len(watches.askers):
            self._touched[watches] = None
        elif (keys := self._touched.setdefault(watches, [])) is not None and len(keys) < len(lines):
            keys += (key for key in map(lines.key, range(len(lines))) if key.version == version)
        elif keys is not None:
            self._touched[watches] = None
        table.prefixes[version].stage()
        return table.prefixes[version]

    def _apply_line(self, lines: RouteLines, index: int, origin: str) -> tuple[int, int]:
        """Gives the prefix's action before and after."""
        meaning, key = lines.meanings[lines.kinds[index]], lines.key(index)
        try:
            table = self._tables.table(meaning.table)
            if not meaning.version:
                key = self._default_to_remove(table, meaning)
            old = table.prefixes[key.version].get(key)
            members = self.members(old)
            if meaning.edit:
                members = sets.ranked(meaning.edit(members, key))
            elif template := meaning.template:
                if meaning.verb is Verb.REPLACE or lines.again:
                    members = tuple(
                        m for m in members if m.owner or m.template.rank != template.rank
                    )
                elif members:
                    self._check_twins(members, meaning, lines, index)
                member = Member(template, origin, key if template.is_per_prefix else None)
                members = sets.ranked((*members, member)) if members else (member,)
            else:
                meant = _meant(members, meaning)
                if len(meant) != 1 and (meant or not lines.again):
                    raise _no_single_route(len(meant), str(key.network()))
                members = tuple(one for one in members if one not in meant)
        except InputError as error:
            with located(lines.place(index)):
                raise error from None
        return old, self._change(table, key, old, members)

    def _default_to_remove(self, table: RoutingTable, meaning: Meaning) -> Key:
        keys = (Key(version, 0, 0, 0) for version in (4, 6))
        meant = [
            key
            for key in keys
            for _ in _meant(self.members(table.prefixes[key.version].get(key)), meaning)
        ]
        if len(meant) > 1:
            raise _no_single_route(len(meant), "default")
        return meant[0] if meant else Key(4, 0, 0, 0)

    def _check_twins(self, members: Members, meaning: Meaning, lines: RouteLines, at: int) -> None:
        """Linux lets routes share a prefix and a metric, so those that it has listed may."""
        template, key = meaning.template, lines.key(at)
        assert template
        for other in members:
            if other.owner or other.template.rank != template.rank:
                continue
            prefix, preference = key.network(), template.route.preference
            if meaning.verb is Verb.ADD:
                raise InputError(
                    f"{prefix} has a route with that metric; replace it, or give another"
                )
            if preference is None or preference == (other.template.route.preference or 0):
                place = self._place_of_line(other.template, key, lines)
                if preference is None:
                    raise InputError(f"{prefix} is already given by {place}; remove one")
                text = (
                    f"{place} has the same prefix and metric, so this route is only its backup; "
                    "to share the load, write one route with a `nexthop` for each"
                )
                self.warnings.append((lines.place(at), text))

    def _place_of_line(self, template: Template, key: Key, lines: RouteLines) -> str:
        index = lines.find(template, key) if len(self.warnings) < 100 else None
        return "another route" if index is None else lines.place(index)

    def _set_owned(self, table_id: int, key: Key, owned: Collection[Member]) -> None:
        table = self._tables.by_id[table_id]
        old = table.prefixes[key.version].get(key)
        lines = (one for one in self.members(old) if not one.owner)
        self._change(table, key, old, sets.ranked([*lines, *owned]))

    def _set(self, members: Members) -> int:
        return sets.set_of(self._tables, members).number if members else 0

    def _change(self, table: RoutingTable, key: Key, old: int, members: Members) -> int:
        if (new := self._set(members)) != old:
            table.prefixes[key.version].set(key, new)
            self._move(old, new, 1)
            watches = table.watches[key.version]
            if watches.askers and (keys := self._touched.setdefault(watches, [])) is not None:
                keys.append(key)
        return new

    def _move(self, old: int, new: int, prefixes: int) -> None:
        graph, units = self._tables.graph, self._tables.actions.units
        if new:
            graph.hold(units[new], prefixes)
        if old:
            graph.hold(units[old], -prefixes)


def _is_shared(meaning: Meaning) -> bool:
    """Whether it does the same to all prefixes that have the same routes."""
    return not (meaning.template and meaning.template.is_per_prefix)


def _meant(members: Members, meaning: Meaning) -> list[Member]:
    return [one for one in members if one.is_line and meaning.metric in (None, one.template.rank)]


def _no_single_route(count: int, prefix: str) -> InputError:
    fix = (
        "give its metric, or its whole prefix"
        if count
        else "see `dataplane show routes`, and give its table and metric"
    )
    return InputError(f"{count or 'no'} routes for {prefix} fit that; {fix}")


def _with_users(unit: Unit) -> Iterator[Unit]:
    """Nearest first."""
    units, seen = [unit], {unit}
    for one in units:
        yield one
        for user in one.users:
            if user.unit not in seen:
                seen.add(user.unit)
                units.append(user.unit)
