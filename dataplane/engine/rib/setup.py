"""What sections and actions attach things with, while they are compiled."""

from collections.abc import Callable, Mapping
from functools import partial
from ipaddress import ip_network
from typing import Any, Literal, NamedTuple

from dataplane.engine.native import Key, ffi, lib
from dataplane.engine.plugins.declarations import Action, declaration_of, value_of
from dataplane.engine.plugins.threads import PluginThread
from dataplane.engine.port import Port, Selector
from dataplane.engine.rib import sets
from dataplane.engine.rib.builder import Builder
from dataplane.engine.rib.entry import Site
from dataplane.engine.rib.feature import Context, F
from dataplane.engine.rib.iproute import parse_action, parse_route
from dataplane.engine.rib.lines import Template
from dataplane.engine.rib.ports import Ports
from dataplane.engine.rib.routes import Route
from dataplane.engine.rib.settings import Settings
from dataplane.engine.rib.state import Use, pointer_to
from dataplane.engine.rib.tables import EXPOSED, PROTECTED
from dataplane.engine.state.declarations import Map, State
from dataplane.engine.state.layouts import Layouts
from dataplane.engine.workers.steps import Steps
from dataplane.inputs import MAIN_TABLE, InputError, IPAddress, IPNetwork, parse_prefix

ActionLike = Action | str
Listened = int | Literal["untagged_srh", "passing_errors", "group_messages"]
BUILT_IN = "built-in"
_LINK = Site(link=True)
_ENGINES_ETHERTYPES = (0x0800, 0x8100, 0x86DD)


class Hook(NamedTuple):
    """They run in this order."""

    stage: int
    position: int
    number: int
    action: int
    takes_port: bool


def _position_of(settings: Settings, name: str) -> int:
    return [*settings.sections, name].index(name)


class Setup(Builder):
    """Given to a section's function. What it attaches lasts until the next configuration.

    Members that docs/reference/plugins.md does not list are for built-in features, and may change.
    """

    origin = BUILT_IN  # of its routes
    section: str | None = None

    @property
    def router(self) -> Any:
        """The router, which timers and behaviours may use."""
        return self.tables.router

    @property
    def ports(self) -> Mapping[str, Port]:
        """The settings of each port, by name."""
        return dict(self.ask_ports(Ports.all))

    def route(self, route: Route | str) -> None:
        """Adds a route, given as a line or a `Route`."""
        if isinstance(route, str):
            route = parse_route(route, self.registry())
        if not sets.would_take_discovery(route):
            self.add_route(route)
        elif warning := sets.discovery_warning(route):
            self.warn(warning)

    def ethertype(self, ethertype: int, action: ActionLike, *, internal: bool = False) -> None:
        """Gives `action` the frames of an ethertype. If `internal`, external ports drop them."""
        self.take_ethertype(ethertype, self._action(action), lib.DP_INTERNAL if internal else 0)

    def ingress(self, port: str, action: ActionLike) -> None:
        """Shows `action` every frame that `port` receives, before the router looks at it."""
        self.port_index(port)
        self.hook(port, "ingress", self._action(action, ingress=True))

    def egress(self, port: str, action: ActionLike) -> None:
        """Shows `action` every frame that is about to leave by `port`."""
        self.port_index(port)
        self.hook(port, "egress", self._action(action))

    def every(self, seconds: float, call: Callable[[], object]) -> None:
        """Calls `call()` at that interval of the router's time. A change of the configuration does
        not restart the interval."""
        if not 0.001 <= seconds <= 1e9:
            raise InputError(f"an interval of {seconds} s is out of range; use 0.001 to 1e9")
        context, interval, thread = self.context, round(seconds * 1e9), self._thread()
        key = self.unit.key, len(self.retirements), interval
        tick = partial(thread.submit, call, key) if thread else partial(call)
        self.on_commit(lambda _: context.timers.start(key, interval, tick, context.workers.now))
        self.on_retire(lambda _: context.timers.stop(key, tick))

    def on_link(self, call: Callable[[str, bool], object]) -> None:
        """Calls `call(port, up)` when a port's link comes up or goes down."""
        watchers, thread, key = self.context.link_watchers, self._thread(), object()

        def tell(port: str, up: bool) -> None:
            if thread:
                thread.submit(partial(call, port, up))
            else:
                call(port, up)

        self.on_commit(lambda _: watchers.update({key: tell}))
        self.on_retire(lambda _: watchers.pop(key))

    def protect(self, prefix: IPNetwork | IPAddress | str) -> None:
        """Keeps what arrives on external ports from reaching an IPv6 prefix."""
        network = parse_prefix(prefix)
        if network.version != 6:
            raise InputError(f"{network} cannot be protected; give an IPv6 prefix")
        self.claim(self.tables.internal, Key.of(network), PROTECTED)

    def state(self, declared: State) -> bytes:
        """For a behaviour in C: a pointer to this router's `dp_map` or `dp_counter`."""
        if isinstance(declared, Map):
            if None in declared.layouts:
                raise InputError(f"C cannot infer the types of {declared!r}; give key= and value=")
            if self.is_parallel and not declared.per_flow:
                raise InputError(f"workers cannot share {declared!r}; make it per_flow")
        pointer = pointer_to(self, declared, Use(Layouts(), writes=True))
        return bytes(ffi.buffer(ffi.new("void **", pointer)))

    @property
    def context(self) -> Context:
        return self.tables.context

    def feature(self, kind: type[F]) -> F:
        return self.shared(("feature", kind.name), partial(_build_feature, kind))

    def expose(self, address: IPAddress) -> None:
        """Lets external ports reach an address, even inside a protected prefix."""
        if address.version == 6:
            self.claim(self.tables.internal, Key.of(address), EXPOSED)

    def add_route(self, route: Route, rank: float | None = None, position: int = 0) -> None:
        """As `route`, for a built-in feature."""
        key, template = Key.of(route.prefix), Template(route, rank=rank)
        own_key = key if template.is_per_prefix or rank in (sets.OWN, sets.ANYCAST) else None
        position = (position or self._position()) << 32 | len(self.claims)
        member = sets.Member(template, self.origin, own_key, self.unit, position)
        self.claim(self.tables.routes, (self.tables.table(route.table).id, key), member)

    def own(self, address: IPAddress, action: Action, table: int = MAIN_TABLE) -> None:
        """Makes an address the router's: it has no other route, and external ports reach it."""
        self.add_route(_route_to(ip_network(address), action, table), sets.OWN)
        self.expose(address)

    def add_default(
        self, prefix: IPNetwork, action: Action, table: int = MAIN_TABLE, rank: float = sets.DEFAULT
    ) -> None:
        """For a prefix that has no route of its own."""
        route = _route_to(prefix, action, table)
        self.include(
            ("default", table, prefix, value_of(action)), lambda own: own.add_route(route, rank)
        )

    def table_id(self, number: int) -> int:
        """Of a routing table that this port or action looks packets up in."""
        table = self.tables.table(number)
        self.claim(self.tables.table_users, self.site.table, table.id)
        return table.id

    def look_up(self, address: IPAddress, table_id: int = 0, *, warns: bool = True) -> int:
        """An action that always does what the route for `address` does. It `warns` of none."""
        return sets.look_up(self, self.tables.by_id[table_id], address, warns)

    def port_towards(self, via: IPAddress, dev: str | None, onlink: bool = False) -> str:
        return self.ask_ports(Ports.towards, via, dev, onlink)

    def take_ethertype(self, ethertype: int, action: Action, flags: int = 0) -> None:
        if not 0x0600 <= ethertype <= 0xFFFF or ethertype in _ENGINES_ETHERTYPES:
            raise InputError(f"ethertype {ethertype:#06x} cannot be taken; use an ingress hook")
        if any(one[0] is self.tables.ethertypes and one[2][0] == ethertype for one in self.claims):
            raise InputError(f"ethertype {ethertype:#06x} is taken; choose another")
        number = self.compile(action, flags, _LINK, ethertype)
        self.claim(self.tables.ethertypes, None, (ethertype, number, self.unit))

    def hook(self, port: str, direction: str, action: Action, stage: int = 0) -> None:
        """Hooks run by `stage`, and then in the order of the configuration."""
        self.port_index(port)
        count = sum(one[1] == (port, direction) for one in self.claims)
        site = Site(0, port, True, True) if direction == "ingress" else _LINK
        number = self.compile(action, 0, site, (self.unit.key, port, direction, count))
        takes_port = declaration_of(action).traits.takes_a_port
        hook = Hook(stage, self._position(), count, number, takes_port)
        self.claim(self.tables.hooks, (port, direction), hook)

    def divert(self, port: str, action: Action) -> None:
        """Gives `action` the port's IP packets in place of their routes."""
        self.port_index(port)
        self.claim(self.tables.hooks, (port, "divert"), self.compile(action))

    def listen(self, protocol: Listened, action: Action) -> None:
        """Gives `action` the packets of a protocol to the router itself. See `struct dp_tables`."""
        self.claim(self.tables.listeners, None, (protocol, self.compile(action)))

    def take(self, selector: Selector) -> None:
        """For a listener whose protocol the host of a shared port uses too."""
        self.claim(self.tables.selectors, None, selector)

    def _position(self) -> int:
        return 1 + self.ask(self.tables.settings, _position_of, self.section) if self.section else 0

    def _thread(self) -> PluginThread | None:
        if not self.plugin:
            return None
        name, file = self.plugin
        return self.plugin_thread(self.plugin, file, partial(PluginThread, name))

    def _action(self, action: ActionLike, ingress: bool = False) -> Action:
        if isinstance(action, str):
            action = parse_action(action, self.registry())
        if not isinstance(action, Action):
            raise InputError(f"{action!r} is not an action; write a behaviour's name and options")
        declared = declaration_of(action)
        if not declared.passes_on and not (ingress and declared.traits.takes_a_port):
            raise InputError(f"{declared.name} works on routes only; put it in one")
        return action


def _route_to(prefix: IPNetwork, action: Action, table: int) -> Route:
    return Route(prefix, action=action, table=table)


def _build_feature(kind: type[F], setup: Setup) -> F:
    context, made = setup.context, setup.tables.features
    if kind not in made:
        (new := kind(context)).start(setup)
        made[kind] = new
    feature = made[kind]
    assert isinstance(feature, kind)

    def retire(steps: Steps) -> None:
        if not setup.unit.scope:
            context.features.pop(kind).close(steps)

    setup.on_commit(lambda _: context.features.update({kind: feature}))
    setup.on_retire(retire)
    return feature
