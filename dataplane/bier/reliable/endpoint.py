"""A router's reliable flows, which outlive its configurations."""

import threading
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass

from dataplane.bier.bift import split_by_set
from dataplane.engine.native import CData, ffi, lib, words
from dataplane.engine.rib.feature import Context, Feature
from dataplane.engine.rib.ports import Ports
from dataplane.engine.rib.setup import Setup
from dataplane.engine.workers.group import Workers
from dataplane.engine.workers.steps import Steps
from dataplane.inputs import InputError

_COUNTS = (
    *("sent", "delivered", "given_up", "nacks_sent", "nacks_passed_on"),
    *("repairs_as_source", "repairs_as_peer", "recovered_from_source", "recovered_from_peers"),
)


@dataclass(frozen=True)
class Shape:
    """What cannot change while a router runs, by the keys that set it."""

    id: int
    bitstring_length: int
    flows: int
    window: int
    cache: int


def receivers_of(ids: Iterable[int], length: int) -> list[CData]:
    """An array of `struct dp_bier_receivers`, and then what it points to."""
    sets = split_by_set(ids, length)
    strings = [words(bits.to_bytes(length // 8)) for bits in sets.values()]
    return [ffi.new("struct dp_bier_receivers[]", [*zip(sets, strings, strict=True)]), *strings]


class Sender:
    """Owns a `struct dp_sender`, and the bitstrings that it points to."""

    def __init__(self, length: int) -> None:
        self.c: CData = ffi.new("struct dp_sender *")
        self._length = length
        self._addressed: dict[str, tuple[frozenset[int], list[CData]]] = {}

    def address(self, field: str, ids: Iterable[int], steps: Steps) -> bool:
        """Sets `everyone` or `listening`. Returns whether that has changed."""
        ids = frozenset(ids)
        if field in self._addressed and self._addressed[field][0] == ids:
            return False
        rows, *_ = memory = receivers_of(ids, self._length)
        steps.set(self.c, **{field: rows, f"{field}_count": len(rows)})
        steps.keep(self._addressed.get(field))
        self._addressed[field] = (ids, memory)
        return True

    def listens(self, bfr_id: int) -> bool:
        return bfr_id in self._addressed["listening"][0]


class Endpoint:
    """Hold the router's lock to use it."""

    def __init__(self, workers: Workers, shape: Shape, mtu: int, seed: int) -> None:
        self.workers, self.shape, self.is_stopped = workers, shape, False
        reliable = lib.dp_reliable_new(
            shape.flows, shape.window, shape.cache, -(-mtu // 64) * 64, shape.bitstring_length // 64
        )
        if not reliable:
            raise InputError("reliable: there is no memory for it; lower cache, flows or window")
        self.c: CData = ffi.gc(reliable, lib.dp_reliable_free)
        self.c.random, self.c.started = seed, workers.now
        self._groups: dict[Hashable, tuple[Sender, object]] = {}  # each with its latest user
        self.ask_policy: Callable[[], object] | None = None
        self.reviews: list[Callable[[], None]] = []
        self.reachable: frozenset[int] = frozenset()
        self.max_size = 0  # of a socket's datagram
        self.news = threading.Condition()
        self.version = 0  # of the news

    def answer_call(self) -> None:
        if self.ask_policy and self.c.question.open:
            self.ask_policy()
        for review in self.reviews:
            review()
        self.tell_sockets()

    def tell_sockets(self) -> None:
        with self.news:
            self.version += 1
            self.news.notify_all()

    def group_sender(self, name: Hashable) -> Sender:
        return (
            self._groups[name][0] if name in self._groups else Sender(self.shape.bitstring_length)
        )

    def start_group(
        self, name: Hashable, sender: Sender, ids: set[int], user: object, steps: Steps
    ) -> None:
        self._groups[name] = sender, user
        sender.address("listening", ids, steps)
        if sender.address("everyone", ids, steps):
            steps.call_last(lib.dp_sender_readdressed, self.workers.first, sender.c)

    def end_group(self, name: Hashable, user: object, steps: Steps) -> None:
        """Does nothing if the group has another user now."""
        if name in self._groups and self._groups[name][1] is user:
            sender, _ = self._groups.pop(name)
            steps.call(lib.dp_sender_close, self.workers.first, sender.c)
            steps.keep(sender)  # its last heartbeat reads its bitstrings

    def stop(self, steps: Steps) -> None:
        steps.call(lib.dp_reliable_stop, self.workers.first, self.c)
        steps.set(self.c, settings=ffi.NULL)
        steps.keep(self._groups)
        steps.then(self.tell_sockets)
        self._groups, self.is_stopped = {}, True


class Reliability(Feature):
    name = "reliable"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.settings: CData = ffi.new("struct dp_reliable_settings *")
        self.endpoint: Endpoint | None = None

    def endpoint_for(self, shape: Shape, setup: Setup) -> Endpoint:
        """The one that runs, or else a new one."""
        if not self.endpoint:
            mtu = max(setup.ask_ports(Ports.attachment, name).mtu for name in setup.ports)
            return Endpoint(self.context.workers, shape, mtu, self.context.random.getrandbits(64))
        for key, value in vars(self.endpoint.shape).items():
            if getattr(shape, key) != value:
                raise InputError(
                    f"{key}: reliable multicast runs with {value}, which cannot change; "
                    "start a new router"
                )
        return self.endpoint

    def close(self, steps: Steps) -> None:
        if self.endpoint:
            self.endpoint.stop(steps)
        self.endpoint = None

    def attend(self) -> None:
        if self.endpoint:
            self.endpoint.answer_call()

    def gauges(self) -> dict[str, int]:
        if not self.endpoint:
            return {}
        c = self.endpoint.c
        counts = {f"reliable_{name}": getattr(c.counts, name) for name in _COUNTS}
        return counts | {"reliable_flows": c.flow_count, "reliable_cached": c.cached}
