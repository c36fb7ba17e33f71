"""A service's servers as they are now. It outlives configurations."""

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from ipaddress import IPv6Address

from dataplane.balance import saving
from dataplane.balance.scaling import Scaler
from dataplane.balance.settings import Backend, Service
from dataplane.balance.table import Ids, Layout, Weights, hashes_alike, lay_out
from dataplane.engine.native import CData, ffi, lib
from dataplane.engine.router import BaseRouter
from dataplane.inputs import InputError

log = logging.getLogger("dataplane")
HEALTH = {lib.DP_SERVING: "up", lib.DP_REFUSING: "refusing", lib.DP_SILENT: "silent"}
_NEWS = {
    lib.DP_SERVING: "is up again",
    lib.DP_REFUSING: "is down: its application takes no connections",
    lib.DP_SILENT: (
        "is down: health checks get no answer; check that it and any agent are running, that it "
        "has the VIP and a route to %s, and that the port towards it is not external"
    ),
}
_STOCK_HOST = "; without an agent it needs net.ipv6.conf.{all,INTERFACE}.seg6_enabled=1"


@dataclass
class Compiled:
    """A service in one configuration."""

    service: Service
    ids: Ids
    listed: frozenset[IPv6Address]
    layout: Layout
    marks: bytes  # by id, for the start
    c: CData = ffi.NULL
    memory: object = None  # what `c` points into

    def server(self, sid: IPv6Address) -> CData:
        return self.c.servers[self.ids[sid]]


def _fatal_changes(old: Service, new: Service) -> list[str]:
    """A chain asks every server. SHELL needs its labels, and leaves only a history to go by.
    The others share a flow table."""
    keys = ["key", "hash", *["buckets"] * (new.hash == "xor" and new.mode != "shell")]
    if "shell" in (old.mode, new.mode):
        keys += ["buckets", "candidates", "history"] if new.mode != "maglev" else []
        keys += ["mode"] if (old.mode, new.mode) != ("shell", "6lb") else []
    return [key for key in keys if new.mode != "chain" and getattr(old, key) != getattr(new, key)]


class Pool:
    def __init__(self, router: BaseRouter, events: Counter[str], saved: saving.Saved) -> None:
        self.running: Compiled | None = None
        self.secret = router._random.getrandbits(32)
        self.scaler = Scaler(router, events, self.refresh)
        self._router = router
        self._saved = saved  # until it first runs
        self._ids = {
            IPv6Address(sid): number for number, sid in enumerate(saved.get("servers", ()))
        }
        self._health: dict[IPv6Address, int] = {}  # of those that are down, as last logged
        self._drained: set[IPv6Address] = set()
        self._missing: set[IPv6Address] = set()  # down, but they may still have connections
        self._building = False
        self._unsure = True  # until its table has first followed every server's health

    def prepare(self, service: Service) -> Compiled:
        """Changes nothing that packets would notice, and may run on any thread."""
        ids, running = self._assign_ids(service), self.running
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

    def install(self, compiled: Compiled) -> None:
        former, self.running, self._saved = self.running, compiled, {}
        self.scaler.configure(compiled.service, compiled.listed)
        self._apply(compiled, compiled.layout, compiled.marks)
        lib.dp_service_start(self._router._worker.c, compiled.c, former.c if former else ffi.NULL)
        if not (compiled.c.unjudged or self._health or (former and former.c.changed)):
            self._become_sure(compiled)
            if compiled.service.mode != "chain":
                return
        self.refresh()

    def save(self) -> Callable[[], saving.Saved]:
        assert self.running
        service, layout, ids = self.running.service, self.running.layout, self._ids.copy()
        return lambda: {
            "servers": [*map(str, sorted(ids, key=ids.__getitem__))],
            "list": service._journal.serial if service._journal else 0,
            **saving.save_history(service, layout),
        }

    def tend(self) -> None:
        """Follows up what the engine has heard from the servers."""
        running = self.running
        if running and (running.c.changed or running.service.scale):
            request, running.c.request = running.c.request, 0
            if running.c.changed:
                self.refresh()
            self.scaler.act(request, running.server)

    def tend_paused(self) -> None:
        """For a timer, beside which the other workers go on."""
        self._router._call(self.tend)

    def refresh(self) -> None:
        """Builds another table if other servers should take new flows. All that takes time for each
        server is done aside, but for a chain, which is short."""
        running = self.running
        if running is None or self._building:
            return
        running.c.changed = False
        states = ffi.new("struct dp_server_state[]", running.c.server_count)
        lib.dp_service_read(running.c, states)
        if running.service.mode == "chain":
            self._apply(running, *self._review(running, states))
            self._become_sure(running)
            return
        self._building, judged = True, not running.c.unjudged
        self._router._aside(
            lambda: self._review(running, states), lambda plan: self._swap(running, *plan, judged)
        )

    def _catch_up(self, service: Service, history: Layout | None) -> Layout | None:
        """Goes through the fleet's lists that this history has not seen."""
        if service._journal is None or service.mode in ("maglev", "chain"):
            return history
        last = self.running.service._journal if self.running else None
        seen = last.serial if last else self._saved.get("list", 0)
        seen, serial = seen if history else 0, service._journal.serial
        if seen > serial:
            log.warning(
                "%s: its list in etcd has gone back by %d changes; check its servers",
                service,
                seen - serial,
            )
        elif (count := min(serial - seen - 1, len(service._journal.changes))) > 1:
            log.info("%s: going through %d changes of its servers", service, count)
        for weights in service._journal.missed(seen):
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
        """A configuration that is being compiled starts from the present history, so that stays."""
        self._building = False
        is_new = layout is not built_for.layout
        if built_for is self.running and not (is_new and self._router._reconfiguring.locked()):
            self._apply(built_for, layout, marks)
            if judged:
                self._become_sure(built_for)
            if built_for.c.changed:
                self.refresh()
        elif self.running:
            self.running.c.changed = True  # the next probe calls again

    def _marks(self, service: Service, ids: Ids, layout: Layout) -> bytes:
        marks, wanted = bytearray(max(ids.values(), default=-1) + 1), self._wanted(service)
        for sid, number in ids.items():
            marks[number] = lib.DP_MARK_CLOSED * (sid not in layout.weights)
            marks[number] |= lib.DP_MARK_DRAINING * (sid not in wanted)
            marks[number] |= lib.DP_MARK_AWAITED * (sid in self._missing)
        return bytes(marks)

    def _apply(self, compiled: Compiled, layout: Layout, marks: bytes) -> None:
        c = compiled.c
        compiled.layout, self._router._unsaved = layout, True
        c.history, c.width = layout.history, layout.width
        c.buckets, c.columns, c.depth = layout.buckets, layout.columns, layout.depth
        c.pruned = layout.pruned
        lib.dp_service_mark(c, marks)
        self._show_certainty(c)

    def _become_sure(self, running: Compiled) -> None:
        self._unsure = False
        self._show_certainty(running.c)

    def _show_certainty(self, c: CData) -> None:
        may_lack_owner = self._unsure or (c.awaited_count and (c.pruned or c.depth == 1))
        c.unsure, c.sure_width = self._unsure, 0 if may_lack_owner else c.width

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
        source = IPv6Address(bytes(running.c.probing.source))
        for sid in sorted(wanted):
            if (
                health[sid] != self._health.get(sid, lib.DP_SERVING)
                and sid not in self.scaler.newcomers
            ):
                news = _NEWS[health[sid]].replace("%s", str(source.ipv4_mapped or source))
                if health[sid] == lib.DP_SILENT and running.service.mode == "maglev":
                    news += _STOCK_HOST
                log.warning("%s: %s %s", running.service, sid, news)
            if health[sid] == lib.DP_SERVING:
                self.scaler.newcomers.pop(sid, None)
        drained = {sid for sid, number in running.ids.items() if states[number].drained}
        for sid in sorted(drained - self._drained) if not running.service.scale else ():
            log.info("%s: %s has drained", running.service, sid)
        self._drained = drained
        self._missing = {sid for sid, n in running.ids.items() if states[n].missing} - drained
        self._health = {sid: one for sid, one in health.items() if one != lib.DP_SERVING}

    def _assign_ids(self, service: Service) -> Ids:
        """A server keeps its id. Only when none is left does one of a former server get reused."""
        known, sids = self._ids, {backend.sid for backend in service.backends}
        former = (sid for sid in list(known) if sid not in sids)
        for sid in sorted(sids - known.keys()):
            known[sid] = len(known) if len(known) < lib.DP_NO_SERVER else known.pop(next(former))
        return {sid: known[sid] for sid in sorted(sids)}
