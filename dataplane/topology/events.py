"""What happens to a network while it runs."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import Field, PlainValidator, model_validator

from dataplane.conditions import Conditions
from dataplane.inputs import (
    Address,
    Finite,
    InputError,
    IPAddress,
    Model,
    Whole,
    check_known,
    checked,
    located,
    parse_address,
)
from dataplane.topology.traffic import MAX_SECONDS

if TYPE_CHECKING:
    from dataplane.topology.model import Topology

MAX_EVENTS = 100_000
# Each kind of event, with the keys that go with it.
_KINDS = {
    "fail": ("number",),
    "restore": ("number",),
    "change": ("number", "conditions"),
    "join": ("group", "source"),
    "leave": ("group", "source"),
    "add_server": ("vip",),
    "remove_server": ("vip",),
}
Ends = tuple[str, str]


class Event(Model):
    """One thing that happens `at` so many seconds. `fail` and `restore` name a node, or the two
    ends of a link. Of parallel links, `number` chooses one, from 1."""

    at: Annotated[Finite, Field(ge=0, le=MAX_SECONDS)]
    fail: str | Ends | None = None
    restore: str | Ends | None = None
    change: Ends | None = None
    number: Annotated[Whole, Field(ge=1)] | None = None
    conditions: Mapping[str, Any] | None = None
    join: str | None = None
    leave: str | None = None
    group: Annotated[IPAddress, PlainValidator(parse_address)] | None = None
    source: str | None = None
    add_server: str | None = None
    remove_server: str | None = None
    vip: Address | None = None

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        given = {key for key, value in self if value is not None} - {"at"}
        if len(kinds := given & _KINDS.keys()) != 1:
            raise InputError(f"an event does one thing; give one of {', '.join(_KINDS)}")
        (kind,) = kinds
        for key in sorted(given - {kind, *_KINDS[kind]}):
            raise InputError(f"`{key}` does not go with `{kind}`; remove it")
        for key in {"conditions", "group"}.intersection(_KINDS[kind]) - given:
            raise InputError(f"`{kind}` needs `{key}`; add that")
        return self

    def __str__(self) -> str:
        kind = next(key for key in _KINDS if getattr(self, key))
        named = getattr(self, kind)
        what = named if isinstance(named, str) else " to ".join(named)
        return f"{kind.replace('_', ' ')} {what}"


def links_of(event: Event, topology: "Topology") -> list[int]:
    """The numbers, from 1, of the links that it names, or that lead to its node."""
    named = event.fail or event.restore or event.change or ()
    ends = {named} if isinstance(named, str) else {*named}
    for name in sorted(ends):
        check_known("node", name, {**topology.hosts, **topology.routers})
    found = [n for n, link in enumerate(topology.links, 1) if ends and ends <= {*link.ends}]
    if isinstance(named, tuple) and named and (not found or len(ends) == 1):
        raise InputError("no link joins {!r} to {!r}; name the ends of one".format(*named))
    if event.number and (isinstance(named, str) or event.number > len(found)):
        raise InputError(f"there is no such link number {event.number}; remove or lower `number`")
    return [found[event.number - 1]] if event.number else found


def pools_of(event: Event, topology: "Topology") -> list[int]:
    """The indexes of the services whose server it names."""
    server = event.add_server or event.remove_server
    pools = enumerate(topology.services)
    found = [n for n, one in pools if server in one.all_servers and event.vip in (None, one.vip)]
    if server and not found:
        at = f" at {event.vip}" if event.vip else ""
        raise InputError(f"no service{at} has {server!r}; list it in one's `servers` or `spares`")
    return found


def changed_conditions(former: Conditions, event: Event) -> Conditions:
    kept = {
        key: getattr(former, key) for key in former.model_fields_set & {*Conditions.model_fields}
    }
    given = {**(event.conditions or {})}
    if given.keys() & {"burst", "burst_seconds"}:
        kept |= {"burst": None, "burst_seconds": None}
    with located("conditions"):
        return checked(Conditions, kept | given)


def check_event(event: Event, topology: "Topology") -> None:
    pools_of(event, topology)
    for number in links_of(event, topology):
        changed_conditions(topology.links[number - 1], event)
    if host := event.join or event.leave:
        check_member(topology, host, str(event.group), event.source)


def check_member(topology: "Topology", host: str, group: str, source: str | None) -> None:
    found = topology.group_at(group)
    if not (found and found.membership):
        raise InputError(f"{group!r} is not a group with `membership = true`; add it as one")
    with located(group):
        check_known("receiver", host, found.receivers)
    if source is not None:
        check_known("host", source, topology.hosts)
