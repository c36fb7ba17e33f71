"""Keeps the server lists of a router's services in etcd."""

import copy
import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from ipaddress import IPv6Address

from dataplane.balance.journal import Journal
from dataplane.balance.settings import Service
from dataplane.control.config import Config
from dataplane.control.fleet.etcd import Entry, Etcd, EtcdError
from dataplane.control.fleet.settings import EtcdSettings
from dataplane.inputs import InputError, located

_RETRY_SECONDS, _ATTEMPTS = 0.5, 50
_BUSY = "other writers keep changing the list in etcd; try again"
log = logging.getLogger("dataplane")


def _key(service: Service) -> str:
    return f"services/{service}"


def _services(config: Config) -> tuple[Service, ...]:
    found: tuple[Service, ...] = config.sections.get("services", (None, ()))[1]
    return found


def _listed(service: Service, journal: Journal) -> Service:
    given = {key: getattr(service, key) for key in service.model_fields_set}
    backends = [{"sid": sid, "weight": weight} for sid, weight in journal.latest().items()]
    listed = Service._checked(given | {"backends": backends})
    listed._journal = journal
    return listed


class SharedLists:
    """But for `followed`, its methods are for one thread at a time."""

    def __init__(self, settings: EtcdSettings) -> None:
        self._etcd = Etcd(settings)
        self._journals: dict[str, Journal] = {}
        self._running: dict[str, Journal] = {}
        self._revisions: dict[str, int] = {}  # of the last entries seen, usable or not

    def applied_to(self, config: Config) -> Config:
        """With etcd's lists for the file's. It changes nothing, and only a service that does not
        run yet needs etcd now."""
        services = []
        for service in _services(config):
            with located(str(service)):
                journal = self._journals.get(_key(service)) or self._fetch(service)
                services.append(_listed(service, journal))
        shared = copy.copy(config)
        if services:
            changed = {"services": (config.sections["services"][0], tuple(services))}
            object.__setattr__(shared, "sections", {**config.sections, **changed})
        return shared

    def adopt(self, applied: Config) -> None:
        """For a result of `applied_to` that a router now runs. Writes what etcd lacks."""
        new = [one for one in _services(applied) if _key(one) not in self._running]
        self._running = {_key(one): one._journal for one in _services(applied) if one._journal}
        self._journals = self._running.copy()
        self._revisions = {key: n for key, n in self._revisions.items() if key in self._running}
        with suppress(InputError):  # `take` tries again, and tells
            for service in new:
                self._write(service, lambda journal: journal)

    def change(self, service: Service, sid: IPv6Address, weight: int | None) -> None:
        self._write(service, lambda journal: journal.changed(sid, weight))

    def take(self, config: Config, entries: dict[str, Entry]) -> bool:
        """Says whether the router is behind. A list that is damaged or gone stays as it was."""
        for service in _services(config):
            key, entry = _key(service), entries.get(_key(service), Entry())
            if self._revisions.get(key) == entry.revision:
                continue
            entry = self._etcd.read()[0].get(key, Entry())  # `entries` may predate our own write
            try:
                if entry.revision:
                    self._journals[key] = self._checked(service, entry)
                    self._revisions[key] = entry.revision
                else:
                    log.warning("%s: its list is gone from etcd, so it is written again", service)
                    self._write(service, lambda journal: journal)
            except EtcdError:
                raise
            except InputError as error:
                self._revisions[key] = entry.revision
                log.error("%s: the last list stays: %s", service, error)
        return self._running != self._journals

    @contextmanager
    def followed(self, take: Callable[[dict[str, Entry]], None]) -> Iterator[None]:
        """Hands all entries to `take`, on a thread of its own, whenever one may have changed."""
        ended, taking = threading.Event(), threading.Lock()

        def follow() -> None:
            fault = ""
            while not ended.is_set():
                try:
                    entries, revision = self._etcd.read()
                    with taking:
                        if not ended.is_set():
                            take(entries)
                    if fault:
                        log.info("the lists in etcd are followed again")
                    fault = ""
                    if self._etcd.await_change(revision):
                        continue
                except (InputError, MemoryError) as error:
                    if not fault:
                        log.warning("the last lists stay: %s", error or "out of memory")
                    fault = repr(error)
                ended.wait(_RETRY_SECONDS)

        threading.Thread(target=follow, name="etcd", daemon=True).start()
        try:
            yield
        finally:
            with taking:
                ended.set()

    def _fetch(self, service: Service) -> Journal:
        own = Journal({one.sid: one.weight for one in service.backends})
        entry = self._etcd.read()[0].get(_key(service))
        journal = self._checked(service, entry) if entry else own
        if journal.latest() != own.first:
            log.info("%s: its servers are etcd's, which differ from the file's", service)
        return journal

    def _checked(self, service: Service, entry: Entry) -> Journal:
        with located(f"etcd's {_key(service)}"):
            journal = Journal.parse(entry.value)
            _listed(service, journal)
        return journal

    def _write(self, service: Service, change: Callable[[Journal], Journal]) -> None:
        key = _key(service)
        for _ in range(_ATTEMPTS):
            entry = self._etcd.read()[0].get(key, Entry())
            found = self._checked(service, entry) if entry.revision else None
            journal = change(found or self._journals[key])
            _listed(service, journal)
            if journal == found or self._etcd.replace(key, entry.revision, journal.dump()):
                self._journals[key] = journal
                self._revisions.pop(key, None)
                return
        raise EtcdError(_BUSY)
