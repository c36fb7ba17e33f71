"""A router's reliable flows, which outlive its configurations."""

import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from dataplane.bier.bift import split_by_set
from dataplane.engine.native import CData, ffi, lib, words
from dataplane.engine.worker import Worker
from dataplane.inputs import InputError

STATE_KEY = "reliable"


@dataclass(frozen=True)
class Shape:
    """What cannot change while a router runs, by the keys that set it."""

    id: int
    bitstring_length: int
    flows: int
    window: int
    cache: int


class Sender:
    """Owns a `struct dp_sender`, and the bitstrings that it points to."""

    def __init__(self, length: int) -> None:
        self.c: CData = ffi.new("struct dp_sender *")
        self._length = length
        self._addressed: dict[str, tuple[frozenset[int], list[CData]]] = {}

    def address(self, field: str, ids: Iterable[int]) -> bool:
        """Sets `everyone` or `listening`. Returns whether that has changed."""
        ids = frozenset(ids)
        if field in self._addressed and self._addressed[field][0] == ids:
            return False
        sets = split_by_set(ids, self._length)
        strings = [words(bits.to_bytes(self._length // 8)) for bits in sets.values()]
        rows = ffi.new("struct dp_bier_receivers[]", list(zip(sets, strings, strict=True)))
        setattr(self.c, field, rows)
        setattr(self.c, f"{field}_count", len(rows))
        self._addressed[field] = (ids, [rows, *strings])
        return True

    def listens(self, bfr_id: int) -> bool:
        return bfr_id in self._addressed["listening"][0]


class Endpoint:
    """Only the thread that forwards may change it."""

    def __init__(self, worker: Worker, shape: Shape, seed: int) -> None:
        self.worker, self.shape = worker, shape
        mtu = max(worker.port(name).mtu for name in worker.names)
        reliable = lib.dp_reliable_new(
            shape.flows, shape.window, shape.cache, -(-mtu // 64) * 64, shape.bitstring_length // 64
        )
        if not reliable:
            raise InputError("reliable: there is no memory for it; lower cache, flows or window")
        self.c: CData = ffi.gc(reliable, lib.dp_reliable_free)
        self.c.random, self.c.started = seed, worker.c.now
        self.groups: dict[str, Sender] = {}
        self.reviews: list[Callable[[], None]] = []
        self.reachable: frozenset[int] = frozenset()
        self.max_size = 0  # of a socket's datagram
        self.news = threading.Condition()
        self.version = 0  # of the news

    def answer_call(self) -> None:
        for review in self.reviews:
            review()
        self.tell_sockets()

    def tell_sockets(self) -> None:
        with self.news:
            self.version += 1
            self.news.notify_all()

    def keep_groups(self, groups: dict[str, tuple[Sender, set[int]]]) -> None:
        for name in self.groups.keys() - groups.keys():
            lib.dp_sender_close(self.worker.c, self.groups[name].c)
        self.groups = {name: sender for name, (sender, _) in groups.items()}
        for sender, ids in groups.values():
            sender.address("listening", ids)
            if sender.address("everyone", ids) and sender.c.flow:
                lib.dp_sender_readdressed(self.worker.c, sender.c)

    def stop(self) -> None:
        lib.dp_reliable_stop(self.worker.c, self.c)
        self.c.settings = ffi.NULL
        self.groups.clear()
        self.tell_sockets()
