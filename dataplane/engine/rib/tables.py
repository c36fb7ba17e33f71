"""All that one router's configuration has been compiled to."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dataplane.engine.native import Key, ffi, lib
from dataplane.engine.port import Selector
from dataplane.engine.rib.entry import Entry
from dataplane.engine.rib.feature import Context, Feature
from dataplane.engine.rib.graph import Claims, Graph, Numbers, Scope, Topic, Unit
from dataplane.engine.rib.prefixes import PrefixTable, Votes, Watches
from dataplane.engine.state.declarations import Identity, State
from dataplane.inputs import MAIN_TABLE, InputError, IPAddress, IPNetwork

MAX_TABLES = lib.DP_MAX_TABLES
# The claims on a prefix in `Tables.internal`. The highest wins.
PROTECTED, EXPOSED, SID = 1, 2, 3
_INSIDE, _OUTSIDE = 1, 2  # for C


@dataclass(frozen=True, eq=False)
class RoutingTable:
    """Each prefix has the action of its set of routes. `number` is Linux's, and `id` C's."""

    number: int
    id: int
    prefixes: dict[int, PrefixTable]  # by IP version, as are the watches
    watches: dict[int, Watches]


class Promiscuous(Claims[str, bool]):
    """The ports that need the frames for other MAC addresses too."""

    _has_changed = False

    def changed(self, graph: Graph, key: str) -> None:
        self._has_changed = True

    def take_news(self) -> bool:
        news, self._has_changed = self._has_changed, False
        return news


class Tables:
    def __init__(self, context: Context, make_scope: Callable[[Unit], Scope], router: Any) -> None:
        """`router` is a weak proxy, for plugins."""
        self.context, self.workers, self.router = context, context.workers, router
        self.graph = Graph(make_scope)
        self.settings, self.ports = Topic(), Topic()
        self.actions = Numbers(0, 2**31 - 1, "a router cannot have more routes; use fewer")
        self.counters = Numbers(1, 2**24 - 1, "a router cannot count more routes; use fewer")
        most = lib.DP_MAX_BEHAVIOURS
        self.behaviours = Numbers(
            0, most - 1, f"a router runs at most {most} behaviours; use fewer"
        )
        most = lib.DP_MAX_NEXT_HOPS
        self.next_hops = Numbers(
            1,
            most,
            f"a router has at most {most} next hops, with those that it runs with; use fewer",
        )
        self.staged: dict[PrefixTable, None] = {}  # those that the transaction has changed
        self.routing: dict[int, RoutingTable] = {}  # by number
        self.by_id: list[RoutingTable] = []
        self.features: dict[type[Feature], Feature] = {}  # all that were ever made
        self.warnings: list[tuple[Scope, str]] = []
        self.place_of: Callable[[Unit], str] = repr  # where the configuration has it

        self.routes: Claims[tuple[int, Key], Any] = Claims()  # of ports and sections, by table id
        self.internal = Votes(
            self.new_table(6, ffi.addressof(self.workers.tables, "internal")),
            lambda claims: _OUTSIDE if max(claims) == EXPOSED else _INSIDE,
        )
        self.hooks: Claims[tuple[str, str], Any] = Claims()  # by port, and a field of dp_hooks
        self.ethertypes: Claims[None, tuple[int, int, Unit]] = Claims()
        self.listeners: Claims[None, tuple[int | str, int]] = Claims()
        self.selectors: Claims[None, Selector] = Claims()
        self.promiscuous = Promiscuous()
        self.answered: Claims[str, IPAddress] = Claims()  # by port
        self.neighbours: Claims[IPAddress, bool] = Claims()  # that next hops name
        self.table_users: Claims[int, int] = Claims()  # by table id, those that lead to it
        self.followed: Claims[None, int | None] = Claims()  # the kernel's tables; None is all
        self.unsupported: Claims[int, Unit] = Claims()  # by table id, such sets of routes
        self.left_to_kernel: dict[
            int, tuple[tuple[IPNetwork, bool], ...]
        ] = {}  # by table: see `Division.prefixes`
        self.declared_state: Claims[Identity, State] = Claims()
        self.map_uses: Claims[State, Any] = Claims()
        self.table(MAIN_TABLE)

    def new_table(self, version: int, lpm: Any) -> PrefixTable:
        return PrefixTable(version, lpm, self.workers.each, self.staged)

    def table(self, number: int) -> RoutingTable:
        """Finds or makes it."""
        if number not in self.routing:
            if len(self.by_id) == MAX_TABLES:
                raise InputError(f"a router has at most {MAX_TABLES} routing tables; use fewer")
            fib = self.workers.tables.fibs + len(self.by_id)
            prefixes = {v: self.new_table(v, ffi.addressof(fib, f"ipv{v}")) for v in (4, 6)}
            watches = {version: Watches(one) for version, one in prefixes.items()}
            self.routing[number] = RoutingTable(number, len(self.by_id), prefixes, watches)
            self.by_id.append(self.routing[number])
        return self.routing[number]

    def lacks_linux(self) -> bool:
        """Whether it is not live, and so does not have the routes and addresses that it expects."""
        if self.context.namespace:
            return False
        expected = "linux" in self.settings.subject.sections
        return expected or any(port.shared for _, port in self.ports.subject.all())

    def entry(self, action: int) -> Entry:
        return self.actions.units[action].entry

    def behind(self, action: int) -> list[Unit]:
        """An action, and all that it leads to."""
        numbers, seen = [action], {action}
        for number in numbers:
            for later in self.entry(number).leads_to:
                if later not in seen:
                    seen.add(later)
                    numbers.append(later)
        return [self.actions.units[number] for number in numbers]

    def neighbour_of(self, next_hop: int) -> tuple[IPAddress, str]:
        """Its address and its port."""
        key = self.next_hops.units[next_hop].key
        assert isinstance(key, tuple)
        return key[1], key[2]

    def exits(self, action: int) -> list[tuple[int, int]]:
        """The ports and next hops by which its packets leave. It has none if they may end
        elsewhere, as at a plugin."""
        entries = (unit.entry for unit in self.behind(action))
        exits = {(one.port, one.next_hop) for one in entries if not one.leads_to}
        return [] if (lib.DP_NO_PORT, 0) in exits else sorted(exits)
