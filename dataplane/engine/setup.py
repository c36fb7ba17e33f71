"""What plugins attach themselves with, while a configuration is compiled."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from dataplane.engine import ip
from dataplane.engine.bridge import python_argument, python_function
from dataplane.engine.cfunction import CFunction, address_of
from dataplane.engine.iproute import parse_action, parse_route
from dataplane.engine.native import ffi, lib
from dataplane.engine.plugins import Action
from dataplane.engine.registry import describe_failure
from dataplane.engine.routes import MAX_ROUTES, Route
from dataplane.engine.routing import RoutingTable
from dataplane.engine.settings import Port, Settings
from dataplane.engine.tables import Entry, Site, Tables
from dataplane.inputs import InputError, IPAddress, IPNetwork, located, parse_prefix

if TYPE_CHECKING:
    from dataplane.engine.router import BaseRouter

ActionLike = Action | str
_NOWHERE = Site()
_ARP = 0x0806
_ENGINES_ETHERTYPES = (0x0800, 0x8100, 0x86DD)


class Setup:
    """Given to a section's function. What it attaches lasts until the next configuration."""

    def __init__(self, router: "BaseRouter", tables: Tables, settings: Settings) -> None:
        self.router = router
        self.ports: Mapping[str, Port] = settings.ports
        # The rest serves the built-in features, and is not public.
        self.tables = tables
        self.routing = RoutingTable(self)
        self._timers: list[tuple[int, Callable[[], object]]] = []
        self._link_watchers: list[Callable[[str, bool], object]] = []
        self.gauges: dict[str, Callable[[], int]] = {}
        self.commands: dict[str, Callable[..., Any]] = {}  # run between batches; JSON in and out
        # For a state file. Each runs between batches, and gives a function that finishes the work.
        self.savers: dict[str, Callable[[], Callable[[], Any]]] = {}
        # Each tells when the next frame that it delays goes on, or gives 0. A replay awaits them.
        self.delays: list[Callable[[], int]] = []
        self.promiscuous: set[str] = set()
        self.when_compiled: list[Callable[[], object]] = []
        # Between batches: once these tables run, and once those of the next configuration do.
        self.when_installed: list[Callable[[], object]] = []
        self.when_replaced: list[Callable[[], object]] = []
        self.when_called: list[Callable[[], object]] = []  # once C has set the worker's `calling`
        # Those of the action that is being prepared.
        self.entry, self.site = Entry(""), _NOWHERE
        self._settings = settings
        self._actions: dict[tuple[type, str, int, Site], int] = {}
        self._taken_ports: set[str] = set()

    def route(self, route: Route | str) -> None:
        if isinstance(route, str):
            route = parse_route(route, self._settings.registry)
        self.routing.add(route)

    def ethertype(self, ethertype: int, action: ActionLike, *, internal: bool = False) -> None:
        """Gives `action` the frames of an ethertype. If `internal`, external ports drop them."""
        self.take_ethertype(ethertype, self._action(action), lib.DP_INTERNAL if internal else 0)

    def ingress(self, port: str, action: ActionLike) -> None:
        """Shows `action` every frame that `port` receives, before the router looks at it."""
        chain = self._chain(port, 0)
        if port in self._taken_ports:
            raise InputError(f"an earlier action takes all frames of {port}; make that one last")
        checked = self._action(action, ingress=True)
        chain.append(self.compile_apart(checked, 0, Site(0, port, hook=True)))
        if checked._takes_a_port:
            self._taken_ports.add(port)

    def egress(self, port: str, action: ActionLike) -> None:
        """Shows `action` every frame that is about to leave by `port`."""
        self._chain(port, 1).append(self.compile_apart(self._action(action), 0))

    def every(self, seconds: float, call: Callable[[], object]) -> None:
        """Calls `call()` at that interval of the router's time, between batches."""
        if not 0.001 <= seconds <= 1e9:
            raise InputError(f"an interval of {seconds} s is out of range; use 0.001 to 1e9")
        self._timers.append((round(seconds * 1e9), call))

    def on_link(self, call: Callable[[str, bool], object]) -> None:
        """Calls `call(port, up)` when a port's link comes up or goes down."""
        self._link_watchers.append(call)

    def protect(self, prefix: IPNetwork | IPAddress | str) -> None:
        """Keeps what arrives on external ports from reaching an IPv6 prefix."""
        network = parse_prefix(prefix)
        if network.version != 6:
            raise InputError(f"{network} cannot be protected; give an IPv6 prefix")
        self.tables.internal.setdefault(network, True)

    def settings(self, name: str) -> Any:
        """What another section of the configuration holds, or None."""
        return self._settings.sections.get(name, (None, None))[1]

    def take_ethertype(self, ethertype: int, action: Action, flags: int = 0) -> None:
        if not 0x0600 <= ethertype <= 0xFFFF or ethertype in _ENGINES_ETHERTYPES:
            raise InputError(f"ethertype {ethertype:#06x} cannot be taken; use an ingress hook")
        if ethertype in self.tables.ethertypes:
            raise InputError(f"ethertype {ethertype:#06x} is taken; choose another")
        self.tables.ethertypes[ethertype] = self.compile_apart(action, flags)

    def divert(self, port: str, action: Action) -> None:
        """Gives `action` the port's IP packets in place of their routes."""
        number = self.compile(action)
        if self.tables.diverts.setdefault(self.tables.worker.port_index(port), number) != number:
            raise InputError(f"{port} serves a proxy and an agent; give each a port of its own")

    def compile(self, action: Action, flags: int = 0, site: Site = _NOWHERE) -> int:
        """The number of an action, which all its users share."""
        key = (type(action), repr(dict(action)), flags, site)
        if key not in self._actions:
            self._actions[key] = self.compile_apart(action, flags, site)
        return self._actions[key]

    def _build(self) -> None:
        if len(self._settings.routes) > MAX_ROUTES:
            raise InputError(f"routes: a router has at most {MAX_ROUTES}; use fewer")
        self.compile(ip.NO_ROUTE)
        self.take_ethertype(_ARP, ip.Arp())
        for name, port in self.ports.items():
            with self._at(f"ports.{name}"):
                self._add_port(name, port)
        try:  # not `_at`, which would add seconds to a full table
            for index, route in enumerate(self._settings.routes):
                self.tables.place = f"{route._place or f'routes[{index}]'} ({route.prefix})"
                self.route(route)
        except InputError as error:
            raise InputError(f"{self.tables.place}: {error}") from None
        for name, (section, settings) in self._settings.sections.items():
            with self._at(name):
                try:
                    section.install(self, settings)
                except (InputError, MemoryError):
                    raise
                except Exception as error:
                    file = section.install.__code__.co_filename
                    raise InputError(f"{file}: {describe_failure(error, file)}") from error
        for call in self.when_compiled:
            call()
        self.routing.finish()
        self.tables.seal(self._settings.icmp)

    @contextmanager
    def _at(self, place: str) -> Iterator[None]:
        self.tables.place = place
        with located(place):
            yield

    def _add_port(self, name: str, port: Port) -> None:
        self.routing.add_subnets(name, port)
        for address in port.neighbours:
            self.tables.next_hop(address, name)
        for action in port.ingress:
            self.ingress(name, action)
        for action in port.egress:
            self.egress(name, action)

    def _chain(self, port: str, direction: int) -> list[int]:
        """A port's hooks, with room for one more."""
        chain = self.tables.hooks[self.tables.worker.port_index(port)][direction]
        if len(chain) >= lib.DP_MAX_STEPS:
            raise InputError(
                f"a packet meets at most {lib.DP_MAX_STEPS} behaviours; use fewer hooks"
            )
        return chain

    def _action(self, action: ActionLike, ingress: bool = False) -> Action:
        if isinstance(action, str):
            action = parse_action(action, self._settings.registry)
        if not isinstance(action, Action):
            raise InputError(f"{action!r} is not an action; write a behaviour's name and options")
        if not action._declaration.passes_on and not (ingress and action._takes_a_port):
            raise InputError(f"{action._declaration.name} works on routes only; put it in one")
        return action

    def compile_apart(self, action: Action, flags: int, site: Site = _NOWHERE) -> int:
        """The number of an action that has a `next` of its own."""
        declared = action._declaration
        entry = Entry(str(action), flags=flags, table=site.table, action=action)
        number = self.tables.add(entry)
        if isinstance(declared.function, CFunction):
            function = address_of(declared.function)
            outer = self.entry, self.site
            self.entry, self.site = entry, site
            argument = action.prepare(self)
            self.entry, self.site = outer
            if isinstance(argument, bytes):
                argument = self.tables.new("char[]", argument)
        else:
            function, argument = python_function(), python_argument(action, self.tables)
        entry.argument = ffi.NULL if argument is None else argument
        parallel = isinstance(declared.function, CFunction) and declared.function.parallel
        entry.behaviour = self.tables.behaviour((declared.name, function, parallel))
        entry.slow_path_flags = 0 if declared.offloads else lib.DP_GSO | lib.DP_PARTIAL
        return number
