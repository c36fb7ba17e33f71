"""Hosts, routers and links, and what is offered and run on them."""

import fnmatch
import os
import re
from collections.abc import Iterable, Mapping, Sized
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    model_validator,
)

from dataplane.conditions import Conditions
from dataplane.files.storage import parse_toml, read_text
from dataplane.inputs import (
    Address,
    Address6,
    Finite,
    InputError,
    IPAddress,
    Loaded,
    Lower,
    Model,
    Name,
    Prefix,
    Whole,
    checked,
    explained,
    has_control_characters,
    located,
    parse_address,
    split_words,
    suggest,
)
from dataplane.topology.events import MAX_EVENTS, Event, check_event
from dataplane.topology.files import GraphFile, read_graph
from dataplane.topology.graphs import MAX_NAME, check_size, keys_of, named_by_labels
from dataplane.topology.shapes import Shape
from dataplane.topology.traffic import MAX_REQUESTS, MAX_SECONDS, MAX_STREAMS, Requests, Stream

VERSION = 1


def _node_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9_-]{0,63}", name):
        raise InputError(f"{name!r} cannot name a node; use up to 64 letters, digits, _ or -")
    return name


def _router_name(name: str) -> str:
    if not 1 <= len(name) <= MAX_NAME or has_control_characters(name):
        raise InputError(
            f"{name!r:.80} cannot name a router; "
            f"use 1 to {MAX_NAME} printable characters on one line"
        )
    return name


def _sysctl(name: str) -> str:
    if not re.fullmatch(r"net(\.[A-Za-z0-9_-]+)+", name):
        raise InputError(f"{name!r} is not a setting of a network namespace; use one under net.")
    return name


def _named(nodes: Any) -> Any:
    """Lets a list of names stand for nodes that have no settings."""
    if not isinstance(nodes, list | tuple) or not all(isinstance(name, str) for name in nodes):
        return nodes
    if len(set(nodes)) < len(nodes):
        raise InputError("a name is listed twice; give each node its own")
    return {name: {} for name in nodes}


def _words(command: Any) -> Any:
    return split_words(command) if isinstance(command, str) else command


NodeName = Annotated[str, AfterValidator(_node_name)]
RouterName = Annotated[str, AfterValidator(_router_name)]
Names = Annotated[tuple[str, ...], Field(min_length=1)]


class HostNode(Model):
    """A Linux host. Its `addresses` come on top of those that it is assigned.

    In a simulation it serves `cores` requests at a time. With `bier` it has a BFR-id, for an engine
    of its own. In a simulation, one that `relays` sends back the multicast that it gets.
    """

    addresses: tuple[Address, ...] = ()
    bier: bool = False
    relays: bool = False
    cores: Annotated[Whole, Field(ge=1, le=256)] = 1
    sysctls: Mapping[Annotated[str, AfterValidator(_sysctl)], int | str] = Field(
        default_factory=dict
    )


class RouterNode(Model):
    """A router. The others route `prefixes` to it. In a lab, bmv2 runs the program `p4` in front
    of it. `label` and `position` are for drawings. Any other key goes into its configuration."""

    model_config = ConfigDict(extra="allow")
    prefixes: tuple[Prefix, ...] = ()
    p4: Annotated[Literal["shell", "srv6", "bier"], Lower] | None = None
    label: str | None = None
    position: tuple[Finite, Finite] | None = None

    @model_validator(mode="before")
    @classmethod
    def _list_routes(cls, data: object) -> object:
        """A pasted listing is merged with the computed routes, as a list is."""
        if isinstance(data, Mapping) and isinstance(data.get("routes"), str):
            return {**data, "routes": [data["routes"]]}
        return data


class Link(Conditions):
    """A cable, whose conditions hold each way.

    Without a `delay`, labs and simulations add none, and planners take it as unknown.
    """

    ends: tuple[str, str]
    cost: Annotated[Finite, Field(ge=0, le=1e15)] = 1
    mtu: Annotated[Whole, Field(ge=1280, le=65521)] = 1500
    driver: Annotated[Literal["veth", "tap", "xdp"], Lower] = "veth"
    ebpf: bool = False
    external: bool = False
    delay_is_estimate: bool = False

    @property
    def has_delay(self) -> bool:
        """False if its delay is unknown, in which case `delay` is 0."""
        return "delay" in self.model_fields_set

    @model_validator(mode="before")
    @classmethod
    def _from_pair(cls, data: object) -> object:
        return {"ends": data} if isinstance(data, list | tuple) else data


class Pool(Model):
    """Servers behind a VIP. Any other key goes into the service at each of the `balancers`.

    Where the mode needs agents, each server's first router is its agent, with the keys of `agent`.
    `spares` are servers that an event may add.
    """

    model_config = ConfigDict(extra="allow")
    vip: Address
    balancers: Names
    servers: Names
    spares: tuple[str, ...] = ()
    weights: Mapping[str, Whole] = Field(default_factory=dict)
    agent: Mapping[str, Any] | None = None

    @property
    def all_servers(self) -> tuple[str, ...]:
        return (*dict.fromkeys((*self.servers, *self.spares)),)

    @property
    def _has_agents(self) -> bool:
        mode = str((self.model_extra or {}).get("mode", "maglev"))
        has_policy = "least" in str((self.model_extra or {}).get("policy")).lower()
        return self.agent is not None or has_policy or mode.strip().lower() != "maglev"

    @property
    def _encap(self) -> str:
        return str((self.model_extra or {}).get("encap", "srv6")).strip().lower()


class Group(Model):
    """A multicast group that BIER carries from the hosts `sources` to the hosts `receivers`.

    With `membership`, a receiver gets it only while it has joined it.
    """

    group: Annotated[IPAddress, PlainValidator(parse_address)]
    sources: Names
    receivers: Names
    reliable: bool = False
    membership: bool = False


class Workload(Model):
    """A Linux host that moves among `routers`, from the first on. `gateways` steer to it."""

    routers: Names
    gateways: Names
    address: Address6 | None = None


class Command(Model):
    """A program for `dataplane lab run` to run in a host. No shell reads it."""

    host: str
    run: Annotated[tuple[str, ...], BeforeValidator(_words), Field(min_length=1)]
    background: bool = False
    wait_for_port: Annotated[Whole, Field(ge=1, le=65535)] | None = None
    timeout: Annotated[Finite, Field(gt=0, le=1e6)] = 60


class Daemons(Model):
    """A routing daemon beside each of a lab's routers. `bfd` is in seconds, or 0 for none. `config`
    is added to the configuration of each, and `extra` to that of the routers that it names."""

    daemon: Annotated[Literal["bird", "frr"], Lower]
    protocol: Annotated[Literal["ospf", "isis", "bgp"], Lower] = "ospf"
    bfd: Annotated[Finite, Field(ge=0, le=60)] = 0.1
    config: str = ""
    extra: Mapping[str, str] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, data: object) -> object:
        return {"daemon": data} if isinstance(data, str) else data

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.daemon, self.protocol) == ("bird", "isis"):
            raise InputError('BIRD has no IS-IS; use daemon = "frr"')
        if 0 < self.bfd < 0.01:
            raise InputError("bfd: the shortest interval is 0.01 s; raise it, or give 0 for none")
        return self


class Topology(Loaded):
    """A network. Nodes may be given as lists of names, and links as pairs of them.

    A `shape` generates nodes and links, and a `graph` reads them from a file. Those that are given
    are added. Routes are computed again `reroute_after` seconds after a failure or a repair.
    """

    hosts: Annotated[Mapping[NodeName, HostNode], BeforeValidator(_named)] = Field(
        default_factory=dict
    )
    routers: Annotated[Mapping[RouterName, RouterNode], BeforeValidator(_named)] = Field(
        default_factory=dict
    )
    links: tuple[Link, ...] = ()
    services: tuple[Pool, ...] = ()
    groups: tuple[Group, ...] = ()
    workloads: Mapping[Annotated[Name, AfterValidator(_node_name)], Workload] = Field(
        default_factory=dict
    )
    bier: Mapping[str, Any] | None = None  # keys for every router's [bier]
    plugins: tuple[Any, ...] = ()  # of every router, and of every engine in a host
    routing: Daemons | None = None
    commands: tuple[Command, ...] = ()
    requests: tuple[Requests, ...] = ()
    streams: tuple[Stream, ...] = ()
    events: tuple[Event, ...] = ()
    reroute_after: Annotated[Finite, Field(ge=0, le=MAX_SECONDS)] = 0.05
    terminals: tuple[str, ...] = ()  # of a Steiner tree problem
    __other_keys__ = ("shape", "graph")

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, labels: bool = False) -> Self:
        """From a lab's TOML file, or a graph file of another program. With `labels`, a graph's
        nodes are named by their labels where those are unique."""
        with located(path):
            if keys := read_graph(Path(path)):
                keys = named_by_labels(keys) if labels else keys
            else:
                keys = _with_folder(parse_toml(read_text(Path(path)), VERSION), Path(path).parent)
            return checked(cls, keys).note_file(path)

    @classmethod
    def from_networkx(cls, graph: Any) -> Self:
        """Its nodes become routers, named by their ids as text."""
        return checked(cls, keys_of(graph))

    @model_validator(mode="before")
    @classmethod
    def _generate(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        keys = dict(data)
        if "shape" in keys:
            shape = keys.pop("shape")
            with explained("shape"):
                made = Shape.model_validate({"name": shape} if isinstance(shape, str) else shape)
            keys |= {key: _joined(part, keys.get(key)) for key, part in made._expand().items()}
        if "graph" in keys:
            with explained("graph"):
                file = GraphFile.model_validate(keys.pop("graph"))
            with located("graph"):
                keys |= {key: _joined(part, keys.get(key)) for key, part in file._expand().items()}
        count = {key: len(some) for key, some in keys.items() if isinstance(some, Sized)}
        check_size(count.get("hosts", 0) + count.get("routers", 0), count.get("links", 0))
        if count.get("streams", 0) > MAX_STREAMS:
            raise InputError(f"streams: a simulation has up to {MAX_STREAMS}; use fewer")
        if count.get("events", 0) > MAX_EVENTS:
            raise InputError(f"events: a network has up to {MAX_EVENTS}; use fewer")
        if isinstance(keys.get("groups"), list | tuple):
            keys["groups"] = [_with_patterns(one, keys.get("hosts")) for one in keys["groups"]]
        return keys

    def group_at(self, address: str) -> Group | None:
        with suppress(InputError):
            return next((one for one in self.groups if one.group == parse_address(address)), None)
        return None

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        nodes = {**self.hosts, **self.routers}
        if not nodes:
            raise InputError("it has no nodes; list `hosts` and `routers`")
        for name in self.hosts.keys() & self.routers.keys():
            raise InputError(f"{name!r} is both a host and a router; rename one")
        for index, link in enumerate(self.links):
            place = f"links[{index}]"
            _check(place, link.ends, nodes, "node")
            if link.ends[0] == link.ends[1]:
                raise InputError(f"{place}: both ends are {link.ends[0]!r}; name two nodes")
            at_edge = sum(end in self.hosts for end in link.ends) == 1
            if not at_edge and (link.driver == "tap" or link.external):
                raise InputError(f"{place}: a TAP or external link must join a host to a router")
            if link.driver == "tap" and link.ebpf:
                raise InputError(
                    f"{place}: a lab's TAP lies in its host's namespace, which the router's eBPF "
                    "programs cannot reach; remove `ebpf`, or use a veth"
                )
        _check("routing.extra", self.routing.extra if self.routing else (), self.routers, "router")
        _check("terminals", self.terminals, self.routers, "router")
        for index, pool in enumerate(self.services):
            _check(f"services[{index}].balancers", pool.balancers, self.routers, "router")
            _check(f"services[{index}].servers", pool.servers, self.hosts, "host")
            _check(f"services[{index}].spares", pool.spares, self.hosts, "host")
            _check(f"services[{index}].weights", pool.weights, pool.all_servers, "server")
        for index, group in enumerate(self.groups):
            _check(f"groups[{index}]", (*group.sources, *group.receivers), self.hosts, "host")
            for name in group.receivers if group.membership else ():
                if self.hosts[name].bier:
                    raise InputError(
                        f"groups[{index}]: {name} joins at its router; take `bier` off that host"
                    )
        for name, workload in self.workloads.items():
            if name in nodes or name in ("lo", "all", "default"):
                raise InputError(f"workloads.{name}: that name is taken; choose another")
            _check(
                f"workloads.{name}", (*workload.routers, *workload.gateways), self.routers, "router"
            )
        clients: set[str] = set()
        for index, stream in enumerate(self.requests):
            _check(f"requests[{index}].client", [stream.client], self.hosts, "host")
            if stream.client in clients:
                raise InputError(
                    f"requests[{index}]: {stream.client} has a stream; add another host"
                )
            clients.add(stream.client)
        if sum(stream._most for stream in self.requests) > MAX_REQUESTS:
            raise InputError(f"requests: there could be over {MAX_REQUESTS} in all; send fewer")
        for index, flow in enumerate(self.streams):
            ends = [flow.source, *([] if flow.receivers or self.group_at(flow.to) else [flow.to])]
            ends += flow.receivers
            _check(f"streams[{index}]", ends, self.hosts, "host or group")
        for index, event in enumerate(self.events):
            with located(f"events[{index}]"):
                check_event(event, self)
        hosts = {**self.hosts, **self.workloads}
        for index, command in enumerate(self.commands):
            _check(f"commands[{index}].host", [command.host], hosts, "host")
        return self


def _with_folder(keys: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Makes the paths in a lab's file count from its folder."""

    def moved(table: Any, key: str) -> Any:
        has_path = isinstance(table, dict) and isinstance(table.get(key), str)
        return table | {key: str(folder / table[key])} if has_path else table

    keys = moved(keys, "graph")
    if "graph" in keys:
        keys["graph"] = moved(keys["graph"], "file")
    if isinstance(keys.get("requests"), list):
        keys["requests"] = [moved(one, "trace") for one in keys["requests"]]
    return dict(keys)


def _joined(generated: Any, given: Any) -> Any:
    if isinstance(generated, list):
        return [*generated, *given] if isinstance(given, list | tuple) else given or generated
    given = _named(given or {})
    if not isinstance(given, Mapping):
        return given
    return generated | {
        name: generated.get(name, {}) | keys if isinstance(keys, dict) else keys
        for name, keys in given.items()
    }


def _with_patterns(group: Any, hosts: Any) -> Any:
    """Lets `h*` stand for the hosts that it matches."""
    group = dict(group) if isinstance(group, Group) else group
    if not isinstance(group, Mapping) or not isinstance(hosts, Mapping | list | tuple):
        return group
    names = [name for name in hosts if isinstance(name, str)]

    def matches(pattern: Any) -> list[Any]:
        return ("*" in str(pattern) and fnmatch.filter(names, str(pattern))) or [pattern]

    return dict(group) | {
        key: [name for pattern in group[key] for name in matches(pattern)]
        for key in ("sources", "receivers")
        if isinstance(group.get(key), list | tuple)
    }


def _check(
    place: str, names: Iterable[str], known: Mapping[str, object] | Names, kind: str
) -> None:
    for name in names:
        if name not in known:
            raise InputError(f"{place}: there is no {kind} {name!r}; {suggest(name, known)}")
