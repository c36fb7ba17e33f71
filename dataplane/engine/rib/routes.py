"""Routes as typed objects."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, field

from dataplane.engine.plugins.declarations import Action, declaration_of
from dataplane.files.storage import MAX_LISTED_LINES
from dataplane.inputs import (
    MAIN_TABLE,
    InputError,
    IPAddress,
    IPNetwork,
    parse_address,
    parse_prefix,
    parse_table,
)

MAX_ROUTES = MAX_LISTED_LINES
MAX_METRIC = 2**32 - 1
MAX_NEXT_HOPS = 256
MAX_WEIGHT = 256
_DEFAULT_METRIC = {4: 0, 6: 1024}  # as in Linux


@dataclass(frozen=True, init=False, slots=True)
class NextHop:
    """One of a route's paths. Flows are spread over them by `weight`.

    With `onlink`, `via` need not lie in a subnet of the port.
    """

    via: IPAddress | None
    dev: str | None
    action: Action | None
    weight: int
    onlink: bool

    def __init__(
        self,
        via: IPAddress | str | None = None,
        dev: str | None = None,
        *,
        action: Action | None = None,
        weight: int = 1,
        onlink: bool = False,
    ) -> None:
        if action is not None and not isinstance(action, Action):
            raise InputError(f"{action!r} is not an Action; call the behaviour to make one")
        if via is None and dev is None and action is None:
            raise InputError(
                "the route has no next hop; add `via ADDRESS`, `dev PORT` or an action"
            )
        if not 1 <= weight <= MAX_WEIGHT:
            raise InputError(f"weight {weight} is out of range; use 1 to {MAX_WEIGHT}")
        object.__setattr__(self, "via", None if via is None else parse_address(via))
        object.__setattr__(self, "dev", dev)
        object.__setattr__(self, "action", action)
        object.__setattr__(self, "weight", weight)
        object.__setattr__(self, "onlink", onlink)

    def __str__(self) -> str:
        parts = (self.action, self.via and f"via {self.via}", self.dev and f"dev {self.dev}")
        return " ".join(str(part) for part in parts if part)


@dataclass(frozen=True, init=False, slots=True)
class Route:
    """What follows `ip route add`. Give `via`, `dev` and `action`, or else `nexthops`.

    With `sid`, which `encap seg6local` sets, external ports cannot reach the prefix. `mtu` is that
    of the path, for the packet with what the action adds. With `count`, the router counts the
    route's packets and bytes, as it does for every SID.
    """

    prefix: IPNetwork
    nexthops: tuple[NextHop, ...]
    metric: int | None
    sid: bool
    table: int
    mtu: int | None
    count: bool
    # Linux lets routes share a prefix and a metric. One that comes from there has a rank for that.
    preference: int | None = field(init=False, repr=False, compare=False)

    def __init__(
        self,
        prefix: IPNetwork | IPAddress | str,
        via: IPAddress | str | None = None,
        dev: str | None = None,
        *,
        action: Action | None = None,
        nexthops: Iterable[NextHop] = (),
        metric: int | None = None,
        sid: bool = False,
        table: int | str = MAIN_TABLE,
        mtu: int | None = None,
        count: bool = False,
    ) -> None:
        paths = tuple(nexthops)
        if paths and (via or dev or action):
            raise InputError("it has both a path of its own and `nexthop`s; use one form")
        if len(paths) > MAX_NEXT_HOPS:
            raise InputError(f"it has {len(paths)} next hops; use at most {MAX_NEXT_HOPS}")
        paths = paths or (NextHop(via, dev, action=action),)
        network = prefix if isinstance(prefix, IPNetwork) else parse_prefix(prefix)
        sid = sid or any(path.action and declaration_of(path.action).sid for path in paths)
        if sid and network.version != 6:
            raise InputError("a SID is an IPv6 address; use an IPv6 prefix")
        if network.version != 6 and any(
            path.action and declaration_of(path.action).traits.ipv6_only for path in paths
        ):
            raise InputError("an SRH can be inserted into IPv6 packets only; use an IPv6 prefix")
        if metric is not None and not 0 <= metric <= MAX_METRIC:
            raise InputError(f"metric {metric} is out of range; use 0 to {MAX_METRIC}")
        if mtu is not None and not 68 <= mtu <= 65535:
            raise InputError(f"mtu {mtu} is out of range; use 68 to 65535")
        object.__setattr__(self, "table", parse_table(table))
        object.__setattr__(self, "mtu", mtu)
        object.__setattr__(self, "prefix", network)
        object.__setattr__(self, "nexthops", paths)
        object.__setattr__(self, "metric", metric)
        object.__setattr__(self, "sid", sid)
        object.__setattr__(self, "count", count)
        object.__setattr__(self, "preference", None)

    def __str__(self) -> str:
        head = str(self.prefix) + ("" if self.table == MAIN_TABLE else f" table {self.table}")
        head += f" mtu {self.mtu}" if self.mtu else ""
        head += " count" * self.count
        return (" nexthop " if len(self.nexthops) > 1 else " ").join(
            [head, *map(str, self.nexthops)]
        )


def metric_of(route: Route) -> int:
    return _DEFAULT_METRIC[route.prefix.version] if route.metric is None else route.metric


def with_prefix(route: Route, prefix: IPNetwork) -> Route:
    """For another prefix of the same IP version."""
    other = copy.copy(route)
    object.__setattr__(other, "prefix", prefix)
    return other
