"""What plugins attach themselves with, while a configuration is compiled."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from ipaddress import ip_network
from typing import TYPE_CHECKING, Any

from dataplane.engine import ip
from dataplane.engine.bridge import python_argument, python_function
from dataplane.engine.cfunction import CFunction, address_of
from dataplane.engine.iproute import parse_action, parse_route
from dataplane.engine.native import ffi, lib
from dataplane.engine.plugins import Action
from dataplane.engine.registry import describe_failure
from dataplane.engine.routes import NextHop, Route
from dataplane.engine.settings import ActionLike, Port, Settings
from dataplane.engine.tables import Entry, Tables
from dataplane.inputs import InputError, IPAddress, IPNetwork, located, parse_prefix

if TYPE_CHECKING:
    from dataplane.engine.router import BaseRouter

_ARP = 0x0806
_ENGINES_ETHERTYPES = (0x0800, 0x8100, 0x86DD)
_DEFAULT_METRIC = {4: 0, 6: 1024}  # as in Linux


class Setup:
    """Given to a section's function. What it attaches lasts until the next configuration."""

    def __init__(self, router: "BaseRouter", tables: Tables, settings: Settings) -> None:
        self.router = router
        self.ports: Mapping[str, Port] = settings.ports
        # The rest serves the built-in features, and is not public.
        self.tables = tables
        self.timers: list[tuple[int, Callable[[], object]]] = []
        self.link_watchers: list[Callable[[str, bool], object]] = []
        self.gauges: dict[str, Callable[[], int]] = {}
        self._settings = settings
        self._claims: dict[IPNetwork, tuple[float, str]] = {}
        self._actions: dict[tuple[type, str, int], int] = {}
        self._paths: dict[NextHop, int] = {}
        self._passing_on: list[tuple[IPNetwork, int]] = []

    def route(self, route: Route | str) -> None:
        if isinstance(route, str):
            route = parse_route(route, self._settings.registry)
        metric = _DEFAULT_METRIC[route.prefix.version] if route.metric is None else route.metric
        common = math.gcd(*(path.weight for path in route.nexthops))
        actions = [
            action
            for path in route.nexthops
            for action in [self._path(route, path)] * (path.weight // common)
        ]
        single = len(route.nexthops) == 1
        if self._claim(route.prefix, metric):
            self.tables.routes[route.prefix] = (
                actions[0] if single else self.compile(ip.Multipath(actions=tuple(actions)))
            )
            if route.sid:
                self.tables.internal[route.prefix] = True

    def ethertype(self, ethertype: int, action: ActionLike, *, internal: bool = False) -> None:
        """Gives `action` the frames of an ethertype. If `internal`, external ports drop them."""
        self.take_ethertype(ethertype, self._action(action), lib.DP_INTERNAL if internal else 0)

    def ingress(self, port: str, action: ActionLike) -> None:
        """Shows `action` every frame that `port` receives, before the router looks at it."""
        self.tables.hooks[self.tables.worker.port_index(port)][0].append(self._hook(action))

    def egress(self, port: str, action: ActionLike) -> None:
        """Shows `action` every frame that is about to leave by `port`."""
        self.tables.hooks[self.tables.worker.port_index(port)][1].append(self._hook(action))

    def every(self, seconds: float, call: Callable[[], object]) -> None:
        """Calls `call()` at that interval of the router's time, between batches."""
        if not 0.001 <= seconds <= 1e9:
            raise InputError(f"an interval of {seconds} s is out of range; use 0.001 s or more")
        self.timers.append((round(seconds * 1e9), call))

    def on_link(self, call: Callable[[str, bool], object]) -> None:
        """Calls `call(port, up)` when a port's link comes up or goes down."""
        self.link_watchers.append(call)

    def protect(self, prefix: IPNetwork | IPAddress | str) -> None:
        """Keeps what arrives on external ports from reaching an IPv6 prefix."""
        self.tables.internal.setdefault(parse_prefix(prefix), True)

    def settings(self, name: str) -> Any:
        """What another section of the configuration holds, or None."""
        return self._settings.sections.get(name, (None, None))[1]

    def take_ethertype(self, ethertype: int, action: Action, flags: int = 0) -> None:
        if not 0x0600 <= ethertype <= 0xFFFF or ethertype in _ENGINES_ETHERTYPES:
            raise InputError(f"ethertype {ethertype:#06x} cannot be taken; use an ingress hook")
        if ethertype in self.tables.ethertypes:
            raise InputError(f"ethertype {ethertype:#06x} is taken; choose another")
        self.tables.ethertypes[ethertype] = self._add(action, flags)

    def own(self, address: IPAddress, action: Action) -> None:
        """Makes an address the router's: no route overrides it, and external ports reach it."""
        prefix = ip_network(address)
        self._claim(prefix, -1)
        self.tables.routes[prefix] = self.compile(action, lib.DP_ANSWERS)
        self.tables.internal[prefix] = False

    def compile(self, action: Action, flags: int = 0) -> int:
        """The number of an action, which all its users share."""
        key = (type(action), repr(dict(action)), flags)
        if key not in self._actions:
            self._actions[key] = self._add(action, flags)
        return self._actions[key]

    def port_towards(self, via: IPAddress, dev: str | None, onlink: bool = False) -> str:
        """Checks that `via` can be a neighbour on `dev`, or finds the port on which it is."""
        if dev is not None:
            self.tables.worker.port_index(dev)
        candidates = self.ports if dev is None else {dev: self.ports[dev]}
        if via.is_multicast or via.is_unspecified or via.is_loopback:
            raise InputError(f"{via} cannot be a neighbour; use a unicast address")
        for name, port in candidates.items():
            if any(via == own.ip for own in port.addresses):
                raise InputError(f"{via} is this router's own address; name the neighbour's")
            if via in port.neighbours or any(via in own.network for own in port.subnets()):
                return name
        if dev is None:
            raise InputError(f"{via} is in no port's subnet; add `dev PORT`, or mend the address")
        numbered = any(own.version == via.version for own in self.ports[dev].subnets())
        if numbered and not onlink and not via.is_link_local:
            raise InputError(f"{via} is in no subnet of {dev}; mend it, or add `onlink` to a route")
        return dev

    def build(self) -> None:
        self.compile(ip.NO_ROUTE)
        self.tables.routes |= {prefix: self.compile(act) for prefix, act in ip.SPECIAL.items()}
        self.take_ethertype(_ARP, ip.Arp())
        for name, port in self.ports.items():
            with self._at(f"ports.{name}"):
                self._add_port(name, port)
        for index, route in enumerate(self._settings.routes):
            with self._at(f"routes[{index}] ({route.prefix})"):
                self.route(route)
        for name, (section, settings) in self._settings.sections.items():
            with self._at(name):
                try:
                    section.install(self, settings)
                except (InputError, MemoryError):
                    raise
                except Exception as error:
                    file = section.install.__code__.co_filename
                    raise InputError(f"{file}: {describe_failure(error, file)}") from error
        for prefix, action in self._passing_on:
            self.tables.entries[action].next = self.tables.covering(prefix)
        self.tables.seal(self._settings.icmp)

    @contextmanager
    def _at(self, place: str) -> Iterator[None]:
        self.tables.place = place
        with located(place):
            yield

    def _add_port(self, name: str, port: Port) -> None:
        for own in port.subnets():
            if self._claim(own.network, math.inf):
                self.tables.routes[own.network] = self._on_link(name)
            if own.version == 4 and own.network.prefixlen < 31:
                broadcast = ip_network(own.network.broadcast_address)
                self.tables.routes[broadcast] = self.compile(ip.BROADCAST)
            self.own(own.ip, ip.Local())
        for address in port.neighbours:
            self.tables.next_hop(address, name)
        for action in port.ingress:
            self.ingress(name, action)
        for action in port.egress:
            self.egress(name, action)

    def _claim(self, prefix: IPNetwork, metric: float) -> bool:
        """Whether the prefix is now the caller's. Own addresses have metric -1, subnets inf."""
        held, holder = self._claims.get(prefix, (None, ""))
        if held is not None and math.inf not in (held, metric):
            if min(held, metric) < 0:
                raise InputError(f"{prefix} is already given by {holder}; use another address")
            if held == metric:
                raise InputError(f"{prefix} is already given by {holder}; remove one of the two")
        if held is not None and held <= metric:
            return False
        self._claims[prefix] = (metric, self.tables.place)
        return True

    def _on_link(self, dev: str) -> int:
        action = self.compile(ip.OnLink(dev=dev))
        self.tables.entries[action].on_link = dev
        return action

    def _path(self, route: Route, path: NextHop) -> int:
        if path.action is None:
            return self._plain(path)
        if path.dev and path.dev != "lo":
            self.tables.worker.port_index(path.dev)
        path.action._check_route(route)
        if route.sid:
            single = route.prefix.prefixlen == 128
            return self.compile(path.action, lib.DP_ANSWERS if single else 0)
        if not path.action._declaration.passes_on:
            return self.compile(path.action)
        if len(route.nexthops) > 1:
            raise InputError("a plugin's action cannot be one of several next hops; use one")
        action = self._add(path.action, lib.DP_PASSES_ON)
        if path.via or path.dev not in (None, "lo"):
            self.tables.entries[action].next = self._plain(
                NextHop(path.via, path.dev, onlink=path.onlink)
            )
        else:
            self._passing_on.append((route.prefix, action))
        return action

    def _plain(self, path: NextHop) -> int:
        if path not in self._paths:
            self._paths[path] = (
                self.tables.forward(path.via, self.port_towards(path.via, path.dev, path.onlink))
                if path.via
                else self._on_link(str(path.dev))
            )
        return self._paths[path]

    def _action(self, action: ActionLike) -> Action:
        if isinstance(action, str):
            action = parse_action(action, self._settings.registry)
        if not isinstance(action, Action):
            raise InputError(f"{action!r} is not an action; write a behaviour's name and options")
        if not action._declaration.passes_on:
            raise InputError(f"{action._declaration.name} works on routes only; put it in one")
        return action

    def _hook(self, action: ActionLike) -> int:
        return self._add(self._action(action), 0)

    def _add(self, action: Action, flags: int) -> int:
        declared = action._declaration
        entry = Entry(str(action), flags=flags)
        number = self.tables.add(entry)
        if isinstance(declared.function, CFunction):
            function = address_of(declared.function)
            argument = action.prepare(self)
            if isinstance(argument, bytes):
                argument = self.tables.new("char[]", argument)
        else:
            function, argument = python_function(), python_argument(action, self.tables)
        entry.argument = ffi.NULL if argument is None else argument
        entry.behaviour = self.tables.behaviour((declared.name, function))
        entry.attention = 0 if declared.offloads else lib.DP_GSO | lib.DP_PARTIAL
        return number
