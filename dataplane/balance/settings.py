"""The [[services]], [[agents]] and [flows] sections."""

from collections import Counter
from collections.abc import Callable
from typing import Annotated, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from dataplane.balance.journal import Journal, Weight
from dataplane.engine.native import lib
from dataplane.engine.rib.settings import Settings
from dataplane.inputs import (
    AbsolutePath,
    Address,
    Address6,
    InputError,
    IPAddress,
    Lower,
    Model,
    Name,
    Whole,
    checked,
    split_words,
)

MAX_BACKENDS = 16000
MAX_CELLS = 1 << 26
MAX_DRAWS = 1 << 34  # of a rendezvous table, which then takes about two minutes
PortNumber = Annotated[Whole, Field(ge=1, le=65535)]
Share = Annotated[float, Field(ge=0, le=1)]
Hook = Callable[[str], object] | tuple[str, ...]


def endpoint(address: IPAddress, port: int) -> str:
    return f"[{address}]:{port}" if address.version == 6 else f"{address}:{port}"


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


class Backend(Model):
    """A server. At weight 0 it keeps its flows and gets no new ones."""

    sid: Address6
    weight: Weight = 1


class Health(Model):
    """A server is down after `fall` probes in a row without a SYN-ACK, and up after `rise` with."""

    interval: Annotated[float, Field(ge=0.01, le=3600)] = 1
    fall: Annotated[Whole, Field(ge=1, le=100)] = 3
    rise: Annotated[Whole, Field(ge=1, le=100)] = 1
    port: PortNumber | None = None
    source: Address | None = None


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


class Service(Model):
    """Balancers with the same settings place every flow alike."""

    vip: Address
    protocol: Annotated[Literal["tcp", "udp"], Lower] = "tcp"
    port: PortNumber
    mode: Annotated[Literal["maglev", "6lb", "shell", "chain"], Lower] = "maglev"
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
        if self.health and self.protocol == "udp" and not self.health.port:
            raise InputError("health: probes are TCP; add the `port` at which the VIP takes them")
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


class Agent(Model):
    """Answers at `sid` for the application on `vip` and `port`, which is at `via` or on `dev`."""

    sid: Address6
    vip: Address
    port: PortNumber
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
        if self.sid == self.vip:
            raise InputError(f"sid: {self.sid} is the VIP; give the agent an address of its own")
        return self


class Flows(Model):
    """The flow table that all services share, and the one that all agents share."""

    capacity: Annotated[Whole, Field(ge=1, le=1 << 28)] = 1 << 20
    agent_capacity: Annotated[Whole, Field(ge=1, le=1 << 26)] = 1 << 18
