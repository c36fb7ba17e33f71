"""The [[services]], [[agents]] and [flows] sections."""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    model_validator,
)

from dataplane.balance.journal import Journal, Weight
from dataplane.balance.ports import Ports, Statuses, endpoint
from dataplane.engine.native import lib
from dataplane.engine.rib.settings import Settings
from dataplane.inputs import (
    AbsolutePath,
    Address,
    InputError,
    IPAddress,
    Lower,
    Model,
    Name,
    Prefix,
    Whole,
    checked,
    located,
    parse_address,
    parse_seconds,
    split_words,
)

MAX_BACKENDS = 16000
MAX_CELLS = 1 << 26
MAX_DRAWS = 1 << 34  # of a rendezvous table, which then takes about two minutes
PortNumber = Annotated[Whole, Field(ge=1, le=65535)]
MAX_PEERS, MAX_DATAGRAM, GUE_PORT = 256, 1024, 6080
_SAME_PORT = "packets are not rewritten, so servers must listen on the VIP's port; remove the port"
Secret = Annotated[str, Field(min_length=8, max_length=1024)]
_ONE_OR_MORE = BeforeValidator(lambda given: given.split(",") if isinstance(given, str) else given)
Share = Annotated[float, Field(ge=0, le=1)]
Hook = Callable[[str], object] | tuple[str, ...]


def _hook(given: object) -> object:
    if callable(given):
        return given
    words = split_words(given) if isinstance(given, str) else given
    if not (
        isinstance(words, list | tuple)
        and words
        and all(isinstance(w, str) and "\0" not in w for w in words)
    ):
        raise InputError("write a command here, as a line or as a list of words")
    return tuple(words)


def _allow_address(schema: dict[str, Any]) -> None:
    schema["properties"]["address"] = {"type": "string"}
    schema["required"].remove("sid")
    schema["oneOf"] = [{"required": ["address"]}, {"required": ["sid"]}]


class _Addressed(Model):
    """`address` is another name for `sid`, which reads better where there is no SRv6."""

    model_config = ConfigDict(json_schema_extra=_allow_address)
    __other_keys__ = ("address",)
    sid: Address

    @property
    def address(self) -> IPAddress:
        """The server's address at the balancers, which `sid` also names."""
        return self.sid

    @model_validator(mode="before")
    @classmethod
    def _take_address(cls, given: Any) -> Any:
        given = {"address": given} if isinstance(given, str) else given
        if not isinstance(given, Mapping) or "address" not in given:
            return given
        if "sid" in given:
            raise InputError("`address` and `sid` mean the same; give one")
        if re.fullmatch(r"([\d.]+|\[.*\]):\d+", str(given["address"])):
            raise InputError(f"address: {_SAME_PORT}")
        with located("address"):
            address = parse_address(given["address"])
        return {key: value for key, value in given.items() if key != "address"} | {"sid": address}


class Backend(_Addressed):
    """A server. At weight 0 it keeps its flows and gets no new ones."""

    weight: Weight = 1

    @model_validator(mode="before")
    @classmethod
    def _refuse_port(cls, given: Any) -> Any:
        if isinstance(given, Mapping) and "port" in given:
            raise InputError(f"port: {_SAME_PORT}")
        return given


def _matching(pattern: str, fix: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise InputError(f"{text!r:.80} is not allowed; {fix}")
        return text

    return AfterValidator(check)


_Path = Annotated[
    str,
    Field(max_length=512),
    _matching(r"/[!-~]*", 'write it like "/healthz", with %XX for spaces and non-ASCII letters'),
]
_Host = Annotated[
    str, Field(max_length=255), _matching(r"[A-Za-z0-9_.:\[\]-]+", "write it like www.example.com")
]
_Text = Annotated[str, Field(max_length=MAX_DATAGRAM)]
_Hex = Annotated[
    str,
    Field(max_length=4 * MAX_DATAGRAM),
    _matching(
        r"\s*([0-9A-Fa-f]{2}\s*)*", 'write two hexadecimal digits for each byte, like "00 ff"'
    ),
]


def _in_seconds(given: object) -> object:
    return parse_seconds(given) if isinstance(given, str) and given.endswith("s") else given


class Health(Model):
    """A server is down after `fall` failed checks in a row, and up after `rise` good ones.

    A check is a TCP handshake. With `path` it is an HTTP request, and with `send` a UDP datagram.
    """

    interval: Annotated[float, BeforeValidator(_in_seconds), Field(ge=0.01, le=3600)] = 1
    fall: Annotated[Whole, Field(ge=1, le=100)] = 3
    rise: Annotated[Whole, Field(ge=1, le=100)] = 1
    port: PortNumber | None = None
    source: Address | None = None
    path: _Path | None = None
    host: _Host | None = None
    status: Statuses = "200-399"
    send: _Text | None = None
    send_hex: _Hex | None = None
    expect: _Text | None = None
    expect_hex: _Hex | None = None

    @property
    def datagram(self) -> bytes | None:
        """What a UDP check sends."""
        if self.send_hex is not None:
            return bytes.fromhex(self.send_hex)
        return None if self.send is None else self.send.encode()

    @property
    def expected(self) -> bytes:
        """What its answer must contain."""
        return bytes.fromhex(self.expect_hex or "") + (self.expect or "").encode()

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        for key in ("send", "expect"):
            if None not in (getattr(self, key), getattr(self, f"{key}_hex")):
                raise InputError(f"`{key}` and `{key}_hex` are both given; keep one")
        if self.path and self.datagram is not None:
            raise InputError("`path` is for an HTTP check, and `send` for a UDP check; keep one")
        if not self.path and (self.host or self.status != "200-399"):
            raise InputError('`host` and `status` are for an HTTP check; add path = "/healthz"')
        if self.expected and self.path:
            raise InputError("an HTTP check does not read the body; use `status` for `expect`")
        if self.expected and self.datagram is None:
            raise InputError("`expect` is for a UDP check; add `send`, the datagram that asks")
        if max(len(self.datagram or b""), len(self.expected)) > MAX_DATAGRAM:
            raise InputError(f"a check sends and expects at most {MAX_DATAGRAM} bytes; use fewer")
        return self


def _health(given: object) -> object:
    if given is None or given is False:
        return given
    return Health() if given is True else checked(Health, given)


class Scale(Model):
    """Hooks that start and stop a chain's instances: commands, or functions that take the SID."""

    start: Annotated[Hook, PlainValidator(_hook)]
    stop: Annotated[Hook, PlainValidator(_hook)]
    initial: Annotated[Whole, Field(ge=1)] = 1
    least: Annotated[Whole, Field(ge=1)] = 1
    timeout: Annotated[float, Field(gt=0, le=1e6)] = 300


def _is_least_loaded(given: object) -> bool:
    return str(given).strip().lower().replace("_", "-") == "least-loaded"


class Service(Model):
    """Balancers with the same settings place every flow alike."""

    vip: Address
    protocol: Annotated[Literal["tcp", "udp"], Lower] = "tcp"
    port: Ports
    mode: Annotated[Literal["maglev", "6lb", "shell", "chain"], Lower] = "maglev"
    policy: Annotated[Literal["threshold", "least-loaded"], Lower] = "threshold"
    encap: Annotated[Literal["srv6", "ipip", "gue"], Lower] = "srv6"
    gue_port: PortNumber = GUE_PORT
    source: Annotated[tuple[Address, ...], _ONE_OR_MORE, Field(max_length=2)] = ()
    secret: Secret | None = Field(default=None, repr=False)
    backends: Annotated[tuple[Backend, ...], Field(max_length=MAX_BACKENDS)]
    buckets: Annotated[Whole, Field(ge=2, le=1 << 24)] = 65536
    table: Annotated[Literal["maglev", "rendezvous"], Lower] = "maglev"
    hash: Annotated[Literal["flow", "source", "xor"], Lower] = "flow"
    key: str = Field(default="dataplane", repr=False)
    timeout: Annotated[Whole, Field(ge=1, le=lib.DP_MAX_FLOW_TIMEOUT)] | None = None
    candidates: Annotated[Whole, Field(ge=1, le=lib.DP_MAX_CANDIDATES)] = 2
    history: Annotated[Whole, Field(ge=1, le=lib.DP_MAX_HISTORY)] = 4
    health: Annotated[Health | Literal[False] | None, PlainValidator(_health)] = None
    scale: Scale | None = None
    _journal: Journal | None = None

    @property
    def journal(self) -> Journal | None:
        """Where `backends` come from, in a fleet."""
        return self._journal

    def listed_in(self, journal: Journal) -> Self:
        self._journal = journal
        return self

    def __str__(self) -> str:
        return f"{endpoint(self.vip, self.port)}/{self.protocol}"

    @model_validator(mode="before")
    @classmethod
    def _choose_defaults(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        if "servers" in given:
            raise InputError("unknown key 'servers'; did you mean 'backends'?")
        if _is_least_loaded(given.get("mode")):
            raise InputError('mode: write mode = "6lb" and policy = "least-loaded"')
        if _is_least_loaded(given.get("policy")):
            defaults = {"mode": "6lb", "candidates": lib.DP_MAX_CANDIDATES}
            return defaults | dict(given) | {"policy": "least-loaded"}
        return given

    @model_validator(mode="after")
    def _check_encap(self) -> Self:
        versions = {one.sid.version for one in self.backends}
        if self.encap == "srv6" and 4 in versions:
            raise InputError('backends: SRv6 cannot reach an IPv4 address; add encap = "gue"')
        if self.encap == "ipip" and self.mode != "maglev":
            raise InputError(
                f'encap: IPIP cannot carry the messages of mode {self.mode}; use "gue"'
            )
        if len(versions) > 1 and self.mode != "maglev":
            raise InputError("backends: agents pass offers to each other; give all one IP version")
        if self.encap == "srv6" and self.source:
            raise InputError(
                "source: with SRv6 the router has one for all; set srv6.source instead"
            )
        if len({one.version for one in self.source}) < len(self.source):
            raise InputError("source: give at most one IPv4 and one IPv6 address")
        if self.encap != "gue" and self.gue_port != GUE_PORT:
            raise InputError('gue_port: it needs encap = "gue"; add that, or remove it')
        return self

    @model_validator(mode="after")
    def _check_backends(self) -> Self:
        for sid, count in Counter(backend.sid for backend in self.backends).items():
            if count > 1:
                raise InputError(f"backends: {sid} is listed twice; list it once, with a weight")
            if sid == self.vip:
                raise InputError(f"backends: {sid} is the VIP; give the server's own address")
        if self.buckets < len(self.backends):
            raise InputError(f"buckets: {self.buckets} are fewer than the backends; use more")
        if self.mode == "chain" and len(self.backends) > lib.DP_MAX_LIST:
            raise InputError(f"backends: a chain has at most {lib.DP_MAX_LIST}; use fewer, or 6lb")
        if self.mode == "chain" and any(backend.weight > 1 for backend in self.backends):
            raise InputError("backends: a chain goes by order; give weights of 0 or 1 only")
        if self.scale and max(self.scale.initial, self.scale.least) > len(self.backends):
            raise InputError("scale: it asks for more instances than there are backends; add some")
        return self

    @model_validator(mode="after")
    def _check_mode(self) -> Self:
        hunts, hashes = ("6lb", "shell"), ("maglev", "6lb", "shell")
        homes = {
            "policy": hunts,
            "secret": (*hunts, "chain"),
            "candidates": hunts,
            "history": hunts,
            "table": hashes,
            "hash": ("maglev",) if self.hash == "source" else hashes,
            "scale": ("chain",),
        }
        for key, modes in homes.items():
            if self.mode not in modes and getattr(self, key) != Service.model_fields[key].default:
                raise InputError(
                    f"{key}: mode {self.mode} has no use for it; remove it, or use {modes[0]}"
                )
        if self.hash == "xor" and self.buckets.bit_count() != 1:
            below = 1 << self.buckets.bit_length() - 1
            raise InputError(f'buckets: hash = "xor" needs a power of two; use {below}')
        if self.protocol == "udp" and self.mode != "maglev":
            raise InputError(f"mode {self.mode} decides at TCP's handshake; use maglev for UDP")
        if self.mode in hunts and self.buckets * self.candidates * self.history > MAX_CELLS:
            raise InputError(
                f"buckets, candidates and history multiply to over {MAX_CELLS}; lower one"
            )
        if self.table == "rendezvous" and self.buckets * len(self.backends) > MAX_DRAWS:
            raise InputError(
                f'table: buckets and backends multiply to over {MAX_DRAWS}; use "maglev"'
            )
        health = self.health
        if health and not health.port and (self.protocol == "udp") != (health.datagram is not None):
            raise InputError(
                "health: add `send`, a datagram that it answers, or add the `port` for TCP probes"
                if self.protocol == "udp"
                else "health: `send` is for a UDP check; add its `port`, or use `path` for HTTP"
            )
        if self.health and self.health.source and self.health.source.version != self.vip.version:
            raise InputError(f"health.source: use an IPv{self.vip.version} address, like the VIP")
        return self


def services_of(config: Settings) -> tuple[Service, ...]:
    found: tuple[Service, ...] = config.sections.get("services", (None, ()))[1]
    return found


def _threshold(given: object) -> object:
    if isinstance(given, str) and given.strip().lower() == "dynamic":
        return "dynamic"
    if isinstance(given, str) and given.strip().isdecimal() and len(given) < 20:
        given = int(given)
    if type(given) is not int or not 0 <= given < 2**31:
        raise InputError(f'{given!r:.80} is not allowed; write a whole number, or "dynamic"')
    return given


class Agent(_Addressed):
    """Answers at `sid` for the application on `vip` and `port`, which is at `via` or on `dev`."""

    vip: Address
    port: Ports
    encap: Annotated[Literal["srv6", "gue"], Lower] = "srv6"
    gue_port: PortNumber = GUE_PORT
    peers: Annotated[tuple[Prefix, ...], _ONE_OR_MORE, Field(max_length=MAX_PEERS)] = ()
    secret: Secret | None = Field(default=None, repr=False)
    via: Address | None = None
    dev: Name | None = None
    threshold: Annotated[int | Literal["dynamic"], PlainValidator(_threshold)] = "dynamic"
    load: Annotated[Literal["connections", "accept-queue", "apache", "counter"], Lower] = (
        "connections"
    )
    file: AbsolutePath | None = None
    netns: AbsolutePath | None = None
    window: Annotated[float, Field(ge=0.25, le=86400)] = 60
    grow_above: Share = 0.45
    shrink_above: Share = 0.6

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if not (self.via or self.dev):
            raise InputError("it leads to no application; add `via`, the address of its host")
        if (self.load in ("apache", "counter")) != (self.file is not None):
            raise InputError('`file` goes with load = "apache" or "counter"; give both, or neither')
        if self.netns and self.load != "accept-queue":
            raise InputError('`netns` goes with load = "accept-queue"; remove it')
        if self.encap == "srv6" and self.sid.version == 4:
            raise InputError(f'SRv6 cannot reach {self.sid}; add encap = "gue"')
        if self.encap == "gue" and not self.peers:
            raise InputError("peers: list the prefixes of the balancers and of the other agents")
        if self.peers and self.sid.version not in {one.version for one in self.peers}:
            raise InputError(
                f"peers: none can reach {self.sid}; give IPv{self.sid.version} prefixes"
            )
        if self.encap != "gue" and self.gue_port != GUE_PORT:
            raise InputError('gue_port: it needs encap = "gue"; add that, or remove it')
        if self.sid == self.vip:
            raise InputError(f"sid: {self.sid} is the VIP; give the agent an address of its own")
        return self


class Flows(Model):
    """The flow table that all services share, and the one that all agents share."""

    capacity: Annotated[Whole, Field(ge=1, le=1 << 28)] = 1 << 20
    agent_capacity: Annotated[Whole, Field(ge=1, le=1 << 26)] = 1 << 18
