"""What is asked of a network, and the services and capacities that it has."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, model_validator

from dataplane.inputs import (
    Finite,
    InputError,
    Model,
    Rate,
    Seconds,
    Whole,
    located,
    parse_ipv6,
    suggest,
)
from dataplane.planning.documents import Document
from dataplane.planning.graph import Id, Network

USES = "uses"  # the resource of which each passage through a service takes one
MAX_CHAIN, MAX_ACCOUNTS = 32, 50_000_000


def _by_resource(amount: Any) -> Any:
    return amount if isinstance(amount, Mapping) else {USES: amount}


def _once(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(names))


def _group(value: object) -> str:
    address = parse_ipv6(value)
    if not address.is_multicast or address.packed[1] & 15 <= 2:
        raise InputError(f"{address} is no group that routers forward; use one like ff3e::1")
    return str(address)


Amounts = Annotated[Mapping[str, Annotated[Finite, Field(ge=0)]], BeforeValidator(_by_resource)]
Ids = Annotated[tuple[Id, ...], AfterValidator(_once)]
Entries = Annotated[Whole, Field(ge=0, le=10**9)]


class Service(Model):
    """Each of its `nodes` has `capacity`, unless `capacities` gives that node another.

    A capacity is a number of uses, or amounts by resource. In a lab, `command` is its program.
    """

    nodes: Ids
    capacity: Amounts | None = None
    capacities: Mapping[Id, Amounts] | None = None
    command: str | None = None

    @model_validator(mode="after")
    def _check_nodes(self) -> Self:
        for node in (self.capacities or {}).keys() - set(self.nodes):
            raise InputError(f"capacities: {node!r} is not among its nodes; add it there")
        return self

    def _resources(self) -> set[str]:
        return {USES}.union(self.capacity or (), *(self.capacities or {}).values())

    def _capacity_at(self, node: str) -> Mapping[str, float]:
        return {**(self.capacity or {}), **(self.capacities or {}).get(node, {})}


class Session(Model):
    """`resources` says what it takes of each service's resources. `max_delay` is in seconds.

    It shares no link with `avoid_sessions`. `group` is its address when it is deployed.
    """

    id: Id
    source: Id
    destinations: Ids
    bandwidth: Rate
    chain: Annotated[tuple[Id, ...], Field(max_length=MAX_CHAIN)] = ()
    max_delay: Seconds | None = None
    avoid_nodes: Ids | None = None
    avoid_links: tuple[tuple[Id, Id], ...] | None = None
    avoid_sessions: Ids | None = None
    resources: Mapping[Id, Amounts] | None = None
    group: Annotated[str, PlainValidator(_group)] | None = None

    def _demand_on(self, service: str) -> Mapping[str, float]:
        return {USES: 1, **(self.resources or {}).get(service, {})}

    def check_against(self, network: Network, services: Mapping[str, Service]) -> None:
        with located("source"):
            network.number(self.source)
        if self.max_delay is not None:
            network.warn_of_delays("a session with a `max_delay` cannot use them")
        _check_nodes("destinations", self.destinations, network)
        _check_nodes("avoid_nodes", self.avoid_nodes, network)
        for index, ends in enumerate(self.avoid_links or ()):
            with located(f"avoid_links[{index}]"):
                network.arc(*ends)
        for index, name in enumerate(self.chain):
            if name not in services:
                raise InputError(
                    f"chain[{index}]: there is no service {name!r}; {suggest(name, services)}"
                )
        with located("chain"):
            network.check_stages(len(self.chain) + 1)
        for name in (self.resources or {}).keys() - set(self.chain):
            raise InputError(
                f"resources: {name!r} is not in its chain; {suggest(name, self.chain)}"
            )
        for name, amounts in (self.resources or {}).items():
            known = services[name]._resources()
            for resource in amounts.keys() - known if len(known) > 1 else ():
                raise InputError(
                    f"resources.{name}: it has no resource {resource!r}; {suggest(resource, known)}"
                )


class Workload(Document):
    """`link_capacity` is bit/s each way; a link with a lower `rate` keeps to that.

    Each router has `table_capacity` entries, unless `table_capacities` gives it another number.
    """

    link_capacity: Rate | None = None
    table_capacity: Entries | None = None
    table_capacities: Mapping[Id, Entries] | None = None
    services: Mapping[Id, Service] = Field(default_factory=dict)
    sessions: tuple[Session, ...] = ()

    @model_validator(mode="after")
    def _check_ids(self) -> Self:
        for key in ("id", "group"):
            seen = set()
            for index, session in enumerate(self.sessions):
                if (value := getattr(session, key)) and value in seen:
                    raise InputError(
                        f"sessions[{index}].{key}: {value!r} is taken; give each session its own"
                    )
                seen.add(value)
        return self

    def check_against(self, network: Network) -> None:
        ids = {session.id for session in self.sessions}
        with located(self.loaded_from):
            resources = sum(len(one._resources()) for one in self.services.values())
            if resources * network.size > MAX_ACCOUNTS:
                raise InputError(
                    f"services: resources times routers are over {MAX_ACCOUNTS}; use fewer"
                )
            _check_nodes("table_capacities", self.table_capacities, network)
            for name, service in self.services.items():
                _check_nodes(f"services.{name}.nodes", service.nodes, network)
            for index, session in enumerate(self.sessions):
                try:
                    session.check_against(network, self.services)
                    for other in set(session.avoid_sessions or ()) - ids:
                        raise InputError(
                            f"avoid_sessions: there is no session {other!r}; {suggest(other, ids)}"
                        )
                except InputError as error:
                    raise InputError(f"sessions[{index}].{error}") from None


def _check_nodes(key: str, names: Iterable[str] | None, network: Network) -> None:
    for index, name in enumerate(names or ()):
        if name not in network.numbers:
            with located(key if isinstance(names, Mapping) else f"{key}[{index}]"):
                network.number(name)
