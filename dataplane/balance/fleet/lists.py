"""Keeps the server lists of a router's services in etcd."""

import dataclasses
import hashlib
import json
import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from dataplane.balance.fleet.etcd import Entry, Etcd, EtcdError
from dataplane.balance.fleet.settings import EtcdSettings
from dataplane.balance.journal import Journal
from dataplane.balance.settings import Service, services_of
from dataplane.engine.rib.settings import Settings, with_section
from dataplane.inputs import InputError, IPAddress, checked, located

_RETRY_SECONDS, _ATTEMPTS = 0.5, 50
_BUSY = "other writers keep changing the list in etcd; try again"
_AGREED = ("mode", "buckets", "table", "hash", "key", "candidates", "history")
log = logging.getLogger("dataplane")


def _key(service: Service) -> str:
    return f"services/{service}"


def _placing(service: Service) -> str:
    """A digest of the settings in which balancers must agree."""
    settings = [getattr(service, key) for key in _AGREED]
    return hashlib.sha256(json.dumps(settings).encode()).hexdigest()[:16]


def _listed(service: Service, journal: Journal) -> Service:
    given = {key: getattr(service, key) for key in service.model_fields_set}
    backends = [{"sid": sid, "weight": weight} for sid, weight in journal.latest().items()]
    return checked(Service, given | {"backends": backends}).listed_in(journal)


class SharedLists:
    """But for `followed`, its methods are for one thread at a time."""

    def __init__(self, settings: EtcdSettings) -> None:
        self._etcd = Etcd(settings)
        self._journals: dict[str, Journal] = {}
        self._running: dict[str, Journal] = {}
        self._revisions: dict[str, int] = {}  # of the last entries seen, usable or not

    def applied_to(self, config: Settings) -> Settings:
        """With etcd's lists for the file's. It changes nothing, and only a service that does not
        run yet needs etcd now."""
        services = []
        for service in services_of(config):
            with located(str(service)):
                journal = self._journals.get(_key(service)) or self._fetch(service)
                services.append(_listed(service, journal))
        return with_section(config, "services", tuple(services)) if services else config

    def adopt(self, applied: Settings) -> None:
        """For a result of `applied_to` that a router now runs. Writes what etcd lacks."""
        new = [one for one in services_of(applied) if _key(one) not in self._running]
        self._running = {_key(one): one.journal for one in services_of(applied) if one.journal}
        self._journals = self._running.copy()
        self._revisions = {key: n for key, n in self._revisions.items() if key in self._running}
        with suppress(InputError):  # `take` tries again, and tells
            for service in new:
                self._write(service, lambda journal: journal)

    def change(self, service: Service, sid: IPAddress, weight: int | None) -> None:
        self._write(service, lambda journal: journal.changed(sid, weight))

    def take(self, config: Settings, revisions: dict[str, int]) -> bool:
        """Says whether the router is behind. A list that is damaged or gone stays as it was."""
        for service in services_of(config):
            key = _key(service)
            if self._revisions.get(key) == revisions.get(key, 0):
                continue
            entry = self._etcd.read(key)
            try:
                if entry.revision:
                    self._journals[key] = self._followed(service, entry)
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
    def followed(self, take: Callable[[dict[str, int]], None]) -> Iterator[None]:
        """Hands each key's revision to `take`, on its own thread, when one may have changed."""
        ended, taking = threading.Event(), threading.Lock()

        def follow() -> None:
            fault = ""
            while not ended.is_set():
                try:
                    revisions, revision = self._etcd.revisions()
                    with taking:
                        if not ended.is_set():
                            take(revisions)
                    if fault:
                        log.info("the lists in etcd are followed again")
                    fault = ""
                    if self._etcd.await_change(revision):
                        continue
                except (InputError, MemoryError) as error:
                    if not fault:
                        log.warning("the last lists stay: %s", str(error) or "out of memory")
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
        entry = self._etcd.read(_key(service))
        journal = self._checked(service, entry) if entry.revision else own
        if journal.latest() != own.first:
            log.info("%s: its servers are etcd's, which differ from the file's", service)
        return journal

    def _followed(self, service: Service, entry: Entry) -> Journal:
        journal = self._checked(service, entry)
        if journal.placing not in ("", _placing(service)):
            log.warning(
                "%s: the balancer that last wrote its list places flows otherwise; "
                "give all the same %s",
                service,
                ", ".join(_AGREED),
            )
        return journal

    def _checked(self, service: Service, entry: Entry) -> Journal:
        with located(f"etcd's {_key(service)}"):
            journal = Journal.parse(entry.value)
            _listed(service, journal)
        return journal

    def _write(self, service: Service, change: Callable[[Journal], Journal]) -> None:
        key = _key(service)
        for _ in range(_ATTEMPTS):
            entry = self._etcd.read(key)
            found = self._checked(service, entry) if entry.revision else None
            journal = change(found or self._journals[key])
            journal = dataclasses.replace(journal, placing=_placing(service))
            _listed(service, journal)
            if journal == found or self._etcd.replace(key, entry.revision, journal.dump()):
                self._journals[key] = journal
                self._revisions.pop(key, None)
                return
        raise EtcdError(_BUSY)
