"""What DSRP's messages hold. Every list and name in them is bounded."""

import re
from ipaddress import IPv6Address, IPv6Network
from typing import Annotated, Any, Literal, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, TypeAdapter

from dataplane.inputs import InputError, parse_ipv6
from dataplane.planning.services.catalogue import MAX_CHAIN

MAX_NODES, MAX_LINKS, MAX_SERVICES, MAX_PEERS = 1024, 64, 32, 256
MAX_PATH, MAX_ROWS, MAX_CONNECTIONS = 64, 500, 4096
T = TypeVar("T")


def _word(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,31}", name):
        raise InputError(f"{name!r:.60} is not a name; use 1 to 32 letters, digits or _.-")
    return name


Word = Annotated[str, AfterValidator(_word)]
Text = Annotated[str, Field(max_length=300, pattern=r"^[ -~]*$")]
Number = Annotated[int, Field(ge=0, lt=2**53)]
Cost = Annotated[float, Field(ge=0, le=1e9, allow_inf_nan=False)]
Chain = Annotated[tuple[Word, ...], Field(max_length=MAX_CHAIN)]
Path = Annotated[tuple[T, ...], Field(max_length=MAX_PATH)]
Sid = Annotated[
    str, Field(max_length=45), AfterValidator(lambda text: str(_unicast(parse_ipv6(text))))
]
Prefix = Annotated[
    str,
    Field(max_length=49, pattern=r"^[0-9a-fA-F:./]+$"),
    AfterValidator(lambda text: str(IPv6Network(text))),
]


def _unicast(address: IPv6Address) -> IPv6Address:
    if address.is_multicast or address.is_unspecified or address.is_loopback or address.ipv4_mapped:
        raise ValueError(f"{address} cannot be a SID")
    return address


class Part(BaseModel):
    """Keys that a later release adds are ignored."""

    model_config = ConfigDict(frozen=True)


class Open(Part):
    type: Literal["open"] = "open"
    role: Literal["controller", "node", "client"]
    name: Word
    nonce: Annotated[str, Field(pattern=r"^[0-9a-f]{32}$")]


class Keepalive(Part):
    type: Literal["keepalive"] = "keepalive"


class Offer(Part):
    """A link or a service. A service has a SID for each stage, of which this is the first."""

    cost: Cost
    sid: Sid


class Spec(Part):
    """A connection carries what enters at `source` for `prefix`."""

    source: Word
    destination: Word
    prefix: Prefix
    chain: Chain = ()


class Route(Part):
    cost: Cost
    path: Path[Word]
    segments: Path[Sid]


class State(Part):
    """A connection. With a `reason` it is down, and `route` is the last that it had."""

    spec: Spec
    route: Route | None = None
    places: Chain = ()
    reason: Text = ""


class Report(Part):
    """From a node. `links` are by neighbour. Its first has the `connections` it carries."""

    type: Literal["report"] = "report"
    sid: Sid
    links: Annotated[dict[Word, Offer], Field(max_length=MAX_LINKS)]
    services: Annotated[dict[Word, Offer], Field(max_length=MAX_SERVICES)]
    connections: Annotated[tuple[State, ...], Field(max_length=MAX_CONNECTIONS)] = ()


class Install(Part):
    """To a node: all connections that start there."""

    type: Literal["install"] = "install"
    serial: Number
    connections: Annotated[tuple[State, ...], Field(max_length=MAX_CONNECTIONS)]


class Installed(Part):
    """`refused` says why the router would not take some prefixes."""

    type: Literal["installed"] = "installed"
    serial: Number
    refused: Annotated[dict[Prefix, Text], Field(max_length=MAX_CONNECTIONS)] = {}


class Row(Part):
    """An entry of the service matrix. With no `cost` it is withdrawn."""

    destination: Word
    service: Word | None = None
    cost: Cost | None = None
    hops: Annotated[int, Field(ge=0, le=MAX_PATH)] = 0
    place: Word | None = None
    vector: Path[tuple[Word, Annotated[int, Field(ge=0, le=1)]]] = ()


class Update(Part):
    """To a peer: the changed rows of a border node."""

    type: Literal["update"] = "update"
    node: Word
    rows: Annotated[tuple[Row, ...], Field(max_length=MAX_ROWS)]


class Setup(Part):
    """To the next system: go on from the end of `trail`, which has nodes with their stages."""

    type: Literal["setup"] = "setup"
    leg: Number
    destination: Word
    chain: Chain
    places: Chain
    trail: Annotated[
        Path[tuple[Word, Annotated[int, Field(ge=0, le=MAX_CHAIN)]]], Field(min_length=1)
    ]


class Ready(Part):
    """Back again, with the route from there on."""

    type: Literal["ready"] = "ready"
    leg: Number
    route: Route


class Broken(Part):
    """Back again: a leg is refused, or has failed."""

    type: Literal["broken"] = "broken"
    leg: Number
    reason: Text


class Teardown(Part):
    type: Literal["teardown"] = "teardown"
    leg: Number


class Connect(Part):
    type: Literal["connect"] = "connect"
    spec: Spec


class Disconnect(Part):
    type: Literal["disconnect"] = "disconnect"
    source: Word
    prefix: Prefix


class Query(Part):
    type: Literal["query"] = "query"


class Answer(Part):
    """To a client."""

    type: Literal["answer"] = "answer"
    error: Text = ""
    connections: Annotated[tuple[State, ...], Field(max_length=MAX_CONNECTIONS)] = ()
    nodes: Annotated[dict[Word, Report], Field(max_length=MAX_NODES)] = {}
    peers: Annotated[tuple[Word, ...], Field(max_length=MAX_PEERS)] = ()
    legs: Number = 0


Message = (
    Open
    | Keepalive
    | Report
    | Install
    | Installed
    | Update
    | Setup
    | Ready
    | Broken
    | Teardown
    | Connect
    | Disconnect
    | Query
    | Answer
)
MESSAGES = TypeAdapter[Any](Annotated[Message, Field(discriminator="type")])


def text(words: object) -> str:
    """As a message may carry it."""
    return "".join(one if " " <= one <= "~" else "?" for one in str(words)[:300])
