"""A service's servers as they are now. It outlives configurations."""

import logging
from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from dataplane.balance import saving
from dataplane.balance.health import explain
from dataplane.balance.scaling import Scaler
from dataplane.balance.settings import Backend, Service
from dataplane.balance.table import Ids, Layout, Weights, hashes_alike, lay_out
from dataplane.engine.native import CData, ffi, lib, packed, unpacked
from dataplane.engine.rib.feature import Context
from dataplane.engine.workers.steps import Steps
from dataplane.inputs import InputError, IPAddress, parse_address

log = logging.getLogger("dataplane")


class Traffic(NamedTuple):
    """From clients; the bytes are those of IP packets."""

    packets: int = 0
    bytes: int = 0

    def plus(self, packets: int, bytes: int) -> "Traffic":
        return Traffic(self.packets + packets, self.bytes + bytes)


@dataclass
class Compiled:
    """A service in one configuration."""

    service: Service
    ids: Ids
    listed: frozenset[IPAddress]
    layout: Layout
    marks: bytes  # by id, for the start
    c: CData = ffi.NULL
    traffic: CData = None  # that `c` counts in

    def server(self, sid: IPAddress) -> CData:
        return self.c.servers[self.ids[sid]]


def _fatal_changes(old: Service, new: Service) -> list[str]:
    """A chain asks every server. SHELL needs its labels, and leaves only a history to go by.
    The others share a flow table."""
    keys = ["key", "hash", *["buckets"] * (new.hash == "xor" and new.mode != "shell")]
    if "shell" in (old.mode, new.mode):
        keys += ["buckets", "candidates", "history"] if new.mode != "maglev" else []
        keys += ["mode"] if (old.mode, new.mode) != ("shell", "6lb") else []
    keys += ["port"] if new.hash == "source" and type(old.port) is not type(new.port) else []
    return [key for key in keys if new.mode != "chain" and getattr(old, key) != getattr(new, key)]


class Pool:
    def __init__(
        self, context: Context, events: Counter[str], saved: saving.Saved, mark: int
    ) -> None:
        self.running: Compiled | None = None
        self.mark = mark  # of its flows
        self._inherited: Compiled | None = None  # until it first runs
        self.secret = context.random.getrandbits(32)
        self.scaler = Scaler(context, events, self.refresh)
        self._context = context
        self._saved = saved  # until it first runs
        self._ids = {
            parse_address(sid): number for number, sid in enumerate(saved.get("servers", ()))
        }
        self._health: dict[IPAddress, int] = {}  # of those that are down, as last logged
        self._drained: set[IPAddress] = set()
        self._missing: set[IPAddress] = set()  # down, but they may still have connections
        self._earlier_traffic: dict[str | None, Traffic] = {}  # of former configurations
        self._record: tuple[object, object, saving.Saved] = None, None, {}  # as last saved
        self._building = False
        self._unsure = True  # until its table has first followed every server's health

    def numbered(self) -> list[str]:
        """The servers that it has had, in the order of their ids."""
        return [*map(str, sorted(self._ids, key=self._ids.__getitem__))]

    def succeed(self, other: "Pool") -> None:
        """Takes over what a service with some of the same ports knows."""
        self._inherited, self._ids, self._unsure = other.running, {**other._ids}, other._unsure
        self._health, self._drained, self._missing = other._health, other._drained, other._missing

    def prepare(self, service: Service) -> Compiled:
        """Changes nothing that packets would notice."""
        ids, running = self._assign_ids(service), self.running or self._inherited
        alike = running is not None and hashes_alike(running.service, service)
        if running and (keys := _fatal_changes(running.service, service)):
            raise InputError(
                f"{service}: with a change of {' and '.join(keys)}, its connections could not be "
                "found; undo that, or remove the service first, which ends them"
            )
        weights, down = self._weights(service), self._down(ids)
        former = running.layout if running and alike else None
        same = (
            running
            and former
            and (running.ids, running.service.table, former.weights, former.down)
            == (ids, service.table, weights, down)
            and not (down and running.service.mode != service.mode)
        )
        former = former or saving.restore_history(service, self._saved)
        if (caught_up := self._catch_up(service, former)) is not former:
            former, same = caught_up, False
        layout = former if former and same else lay_out(service, ids, weights, former, down)
        return Compiled(service, ids, frozenset(ids), layout, self._marks(service, ids, layout))

    def can_serve(self) -> bool:
        """For any thread. Servers that drain count only if there are no others."""
        running, down = self.running, self._health
        if running is None or self._unsure:
            return False
        return any(sid not in down for sid in running.layout.weights or running.ids)

    def install(self, compiled: Compiled, steps: Steps) -> None:
        former, self.running, self._saved = self.running or self._inherited, compiled, {}
        self._inherited = None
        self.scaler.configure(compiled.service, compiled.listed)
        self._apply(compiled, compiled.layout, compiled.marks, steps)
        worker = self._context.workers.first
        steps.call(lib.dp_service_start, worker, compiled.c, former.c if former else 0)
        steps.then(partial(self._started, compiled, former))

    def retire(self, compiled: Compiled, steps: Steps) -> None:
        steps.call(lib.dp_service_stop, self._context.workers.first, compiled.c)
        if self.running is compiled:
            self.running = None
        else:
            steps.then(lambda: setattr(self, "_earlier_traffic", self._traffic_with(compiled)))

    def traffic(self) -> dict[str | None, Traffic]:
        """By a server's SID, and under None that of the whole service."""
        assert self.running
        return self._traffic_with(self.running)

    def save(self) -> saving.Saved:
        running = self.running
        assert running
        service, layout = running.service, running.layout
        if self._record[0] is not running or self._record[1] is not layout:
            record = {
                "servers": self.numbered(),
                "mark": self.mark,
                "list": service.journal.serial if service.journal else 0,
                **saving.save_history(service, layout),
            }
            self._record = running, layout, record
        return self._record[2]

    def tend(self) -> None:
        """Follows up what the engine has heard from the servers."""
        running = self.running
        if running and (running.c.changed or running.service.scale):
            take = lib.dp_service_take_request
            request = self._context.workers.call(take, running.c) if running.c.request else 0
            if running.c.changed:
                self.refresh()
            self.scaler.act(request, running.server)

    def refresh(self) -> None:
        """Builds another table if other servers should take new flows. All that takes time for each
        server is done aside, but for a chain, which is short."""
        running = self.running
        if running is None or self._building:
            return
        states = ffi.new("struct dp_server_state[]", running.c.server_count)
        judged = not self._context.workers.call(lib.dp_service_read, running.c, states)
        if running.service.mode == "chain":
            self._put_in_force(running, *self._review(running, states), judged=True)
            return
        self._building = True
        self._context.aside(
            lambda: self._review(running, states), lambda plan: self._swap(running, *plan, judged)
        )

    def _started(self, compiled: Compiled, former: Compiled | None) -> None:
        if not (compiled.c.unjudged or self._health or (former and former.c.changed)):
            if self._unsure:
                self._put_in_force(compiled, compiled.layout, compiled.marks, judged=True)
            if compiled.service.mode != "chain":
                return
        self.refresh()

    def _traffic_with(self, compiled: Compiled) -> dict[str | None, Traffic]:
        stride, earlier = compiled.c.traffic_stride, self._earlier_traffic
        words = ffi.unpack(ffi.cast("uint64_t *", compiled.traffic), 2 * len(compiled.traffic))
        traffic = {None: earlier.get(None, Traffic()).plus(sum(words[::2]), sum(words[1::2]))}
        return traffic | {
            (name := str(sid)): earlier.get(name, Traffic()).plus(
                *(sum(words[2 * number + field :: 2 * stride]) for field in (0, 1))
            )
            for sid, number in compiled.ids.items()
        }

    def _catch_up(self, service: Service, history: Layout | None) -> Layout | None:
        """Goes through the fleet's lists that this history has not seen."""
        if service.journal is None or service.mode in ("maglev", "chain"):
            return history
        last = self.running.service.journal if self.running else None
        seen = last.serial if last else self._saved.get("list", 0)
        seen, serial = seen if history else 0, service.journal.serial
        if seen > serial:
            log.warning(
                "%s: its list in etcd has gone back by %d changes; check its servers",
                service,
                seen - serial,
            )
        elif (count := min(serial - seen - 1, len(service.journal.changes))) > 1:
            log.info("%s: going through %d changes of its servers", service, count)
        for weights in service.journal.missed(seen):
            backends = [Backend.model_construct(sid=s, weight=w) for s, w in weights.items()]
            then = service.model_copy(update={"backends": tuple(backends)})
            ids = self._assign_ids(then)
            history = lay_out(then, ids, self._weights(then), history, self._down(ids))
        return history

    def _review(self, running: Compiled, states: CData) -> tuple[Layout, bytes]:
        self._follow_health(running, states)
        service, layout, weights = running.service, running.layout, self._weights(running.service)
        down = self._down(running.ids)
        try:
            if (weights, down) != (layout.weights, layout.down) or service.mode == "chain":
                layout = lay_out(service, running.ids, weights, layout, down)
        except MemoryError:
            log.error("%s: no memory for a new table", service)
        return layout, self._marks(service, running.ids, layout)

    def _swap(self, built_for: Compiled, layout: Layout, marks: bytes, judged: bool) -> None:
        self._building = False
        if built_for is self.running:
            self._put_in_force(built_for, layout, marks, judged)
        if built_for is not self.running or built_for.c.changed:
            self.refresh()

    def _put_in_force(self, running: Compiled, layout: Layout, marks: bytes, judged: bool) -> None:
        self._unsure &= not judged
        self._apply(running, layout, marks, steps := Steps())
        self._context.workers.run(steps)

    def _marks(self, service: Service, ids: Ids, layout: Layout) -> bytes:
        marks, wanted = bytearray(max(ids.values(), default=-1) + 1), self._wanted(service)
        for sid, number in ids.items():
            marks[number] = lib.DP_MARK_CLOSED * (sid not in layout.weights)
            marks[number] |= lib.DP_MARK_DRAINING * (sid not in wanted)
            marks[number] |= lib.DP_MARK_AWAITED * (sid in self._missing)
        return bytes(marks)

    def _apply(self, compiled: Compiled, layout: Layout, marks: bytes, steps: Steps) -> None:
        c = compiled.c
        self._context.accelerator.revise(c, steps)
        steps.keep(compiled.layout)
        compiled.layout = layout
        self._context.unsaved.add("services")
        steps.set(c, history=layout.history, width=layout.width, pruned=layout.pruned)
        steps.set(c, buckets=layout.buckets, columns=layout.columns, depth=layout.depth)
        steps.call(lib.dp_service_mark, c, marks)
        steps.call(lib.dp_service_set_unsure, c, self._unsure)

    def _down(self, ids: Ids) -> frozenset[int]:
        return frozenset(ids[sid] for sid in self._health if sid in ids)

    def _wanted(self, service: Service) -> Weights:
        chosen = self.scaler.instances(service)
        return {one.sid: one.weight for one in service.backends if one.weight and one.sid in chosen}

    def _weights(self, service: Service) -> Weights:
        """If none is up, those that refuse do so promptly, and serve as soon as they are back."""
        wanted = self._wanted(service)
        for health in (lib.DP_SERVING, lib.DP_REFUSING):
            if found := {
                sid: weight
                for sid, weight in wanted.items()
                if self._health.get(sid, lib.DP_SERVING) == health
            }:
                return found
        return {}

    def _follow_health(self, running: Compiled, states: CData) -> None:
        wanted = self._wanted(running.service)
        health = {sid: states[number].health for sid, number in running.ids.items()}
        source = unpacked(running.c.probing.source)
        for sid in sorted(wanted, key=packed):
            if (
                health[sid] != self._health.get(sid, lib.DP_SERVING)
                and sid not in self.scaler.newcomers
            ):
                why = explain(running.service, source, health[sid], states[running.ids[sid]])
                news = f"is down: {why}" if why else "is up again"
                log.warning("%s: %s %s", running.service, sid, news)
            if health[sid] == lib.DP_SERVING:
                self.scaler.newcomers.pop(sid, None)
        drained = {sid for sid, number in running.ids.items() if states[number].drained}
        for sid in sorted(drained - self._drained, key=packed) if not running.service.scale else ():
            log.info("%s: %s has drained", running.service, sid)
        self._drained = drained
        self._missing = {sid for sid, n in running.ids.items() if states[n].missing} - drained
        self._health = {sid: one for sid, one in health.items() if one != lib.DP_SERVING}

    def _assign_ids(self, service: Service) -> Ids:
        """A server keeps its id. Only when none is left does one of a former server get reused."""
        known, sids = self._ids, {backend.sid for backend in service.backends}
        former = (sid for sid in list(known) if sid not in sids)
        for sid in sorted(sids - known.keys(), key=packed):
            known[sid] = len(known) if len(known) < lib.DP_NO_SERVER else known.pop(next(former))
        return {sid: known[sid] for sid in sorted(sids, key=packed)}
