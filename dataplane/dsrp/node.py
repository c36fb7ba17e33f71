"""Makes a running router a node: it reports to its controller, and carries what that installs."""

import logging
import math
import socket
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from ipaddress import IPv6Address
from typing import Self

from dataplane.dsrp import hellos
from dataplane.dsrp import messages as m
from dataplane.dsrp.channel import KEEPALIVE_SECONDS, ProtocolError
from dataplane.dsrp.line import Line, Sockets
from dataplane.dsrp.settings import NodeSettings, Service
from dataplane.engine.plugins.declarations import section
from dataplane.engine.rib.settings import changed
from dataplane.engine.rib.setup import Setup
from dataplane.engine.runtime.live import LiveRouter
from dataplane.files.storage import read_text
from dataplane.inputs import InputError, located, parse_seconds
from dataplane.planning.services.catalogue import MAX_CHAIN

_EXIT, _LINKS, _SERVICES = 0xD0_0000, 0xD1_0000, 0xD2_0000  # within its locator
_NEXT_HOP = "fe80::d5"  # stands for the neighbour, whose MAC address its hellos give
_POLL_SECONDS, _HOLD_SECONDS = 0.05, 5
log = logging.getLogger("dataplane")


class Node:
    """It adds to the configuration that the router has, and takes that away when it is closed.

    `sockets` may be a lab's `hosts[name].socket`. Use it in a `with` block, or call `close`.
    """

    def __init__(
        self, settings: NodeSettings, router: LiveRouter, sockets: Sockets = socket.socket
    ) -> None:
        self._settings, self._router, self._sockets = settings, router, sockets
        self._base = router.core.settings
        self._hellos = hellos.Hellos(settings.name, settings.links, router)
        self._macs: dict[str, str] = {}  # by port
        self._connections: Sequence[m.State] = ()
        self._unread: dict[str, str] = {}  # by service, what its file last had that is no cost
        self._stop = threading.Event()
        with located(settings.loaded_from):
            for port in settings.links:
                with located("links"):
                    router.core.workers.port_index(port)
            self._apply(())
        self._thread = threading.Thread(target=self._run, name="dsrp", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Leaves the controller, and takes the node's routes out of its router."""
        self._stop.set()
        self._thread.join()
        self._router.reconfigure(self._base)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _sid(self, offset: int) -> IPv6Address:
        return self._settings.locator[offset]

    def _routes(self, connections: Sequence[m.State]) -> Iterator[str]:
        settings, local = self._settings, "encap seg6local action"
        yield f"{self._sid(_EXIT)} {local} End.DT6 table main"
        for number, port in enumerate(settings.links):
            yield f"{self._sid(_LINKS + number)} {local} End.X nh6 {_NEXT_HOP} oif {port}"
        for number, service in enumerate(settings.services.values()):
            for stage in range(MAX_CHAIN):
                sid = self._sid(_SERVICES + (number << 8) + stage)
                yield f"{sid} {local} End.AD nh6 {service.via} label {stage + 1}"
        for one in connections:
            if one.route:
                segments = ",".join(one.route.segments)
                yield f"{one.spec.prefix} metric 1 encap seg6 mode encap.red segs {segments}"

    def _apply(self, connections: Sequence[m.State]) -> None:
        @section("dsrp")
        def attach(setup: Setup, lines: list[str]) -> None:
            setup.ethertype(hellos.ETHERTYPE, self._hellos.action, internal=True)
            setup.on_link(self._hellos.link_changed)
            for line in lines:
                setup.route(line)

        base = self._base
        ports = dict(base.ports)
        for name, mac in self._macs.items():
            neighbours = {**ports[name].neighbours, IPv6Address(_NEXT_HOP): mac}
            ports[name] = ports[name].model_copy(update={"neighbours": neighbours})
        sections = {**base.sections, "dsrp": (attach, [*self._routes(connections)])}
        self._router.reconfigure(changed(base, ports=ports, sections=sections))
        self._connections = connections

    def _install(self, connections: Sequence[m.State]) -> dict[str, str]:
        """Gives the prefixes that the router refuses, each with the reason."""
        with suppress(InputError):
            self._apply(connections)
            return {}
        refused, known = {}, {one.spec.prefix for one in self._connections}
        self._connections = [one for one in self._connections if one in connections]
        for one in sorted(connections, key=lambda one: one.spec.prefix not in known):
            if one not in self._connections:
                try:
                    self._apply([*self._connections, one])
                except InputError as error:
                    refused[one.spec.prefix] = m.text(error)
        self._apply(self._connections)
        return refused

    def _cost(self, name: str, service: Service, before: m.Offer | None) -> float | None:
        """A file that is being written leaves the cost as it was."""
        if not service.cost_file:
            return service.cost
        try:
            text = read_text(self._settings.beside(service.cost_file)).strip()
        except InputError:
            return None
        try:
            return parse_seconds(text)
        except InputError as error:
            if text and self._unread.get(name) != text:
                self._unread[name] = text
                log.warning("%s: %s", service.cost_file, error)
            return before.cost if before else None

    def _report(self, before: m.Report | None) -> m.Report:
        """A cost stays as it was until it has changed by a fifth and by half a millisecond."""
        settings, alive = self._settings, self._hellos.alive()
        if (macs := self._macs | {port: one.mac for port, (one, _) in alive.items()}) != self._macs:
            self._macs = macs
            self._apply(self._connections)

        def offer(old: m.Offer | None, cost: float, offset: int) -> m.Offer:
            same = old and math.isclose(old.cost, cost, rel_tol=0.2, abs_tol=0.0005)
            return m.Offer(
                cost=old.cost if old and same else round(cost, 6), sid=str(self._sid(offset))
            )

        links, services = (before.links, before.services) if before else ({}, {})
        return m.Report(
            sid=str(self._sid(_EXIT)),
            links={
                one.name: offer(links.get(one.name), delay, _LINKS + settings.links.index(port))
                for port, (one, delay) in sorted(alive.items(), reverse=True)
                if one.name != settings.name
            },
            services={
                name: offer(services.get(name), cost, _SERVICES + (number << 8))
                for number, (name, service) in enumerate(settings.services.items())
                if (cost := self._cost(name, service, services.get(name))) is not None
            },
        )

    def _greet(self) -> None:
        while not self._stop.wait(hellos.INTERVAL):
            self._hellos.greet()

    def _run(self) -> None:
        """Without its controller a node goes on with what it has."""
        settings, complaint = self._settings, ""
        family = socket.AF_INET6 if settings.controller[0].version == 6 else socket.AF_INET
        greeter = threading.Thread(target=self._greet, name="dsrp-hellos", daemon=True)
        greeter.start()
        while not self._stop.is_set():
            try:
                with self._sockets(family) as wire:
                    line = Line(wire, settings.controller, "node", settings.name, settings.secret)
                    complaint = ""
                    self._talk(line)
            except (OSError, ProtocolError) as error:
                if complaint != (complaint := str(getattr(error, "strerror", None) or error)):
                    log.info("%s has no controller: %s", settings.name, complaint)
                self._stop.wait(0.3)
        greeter.join()

    def _talk(self, line: Line) -> None:
        report = self._report(None)
        line.send(report.model_copy(update={"connections": tuple(self._connections)}))
        heard = spoke = time.monotonic()
        while not self._stop.is_set():
            for message in line.receive(_POLL_SECONDS):
                heard = time.monotonic()
                if isinstance(message, m.Install):
                    refused = self._install(message.connections)
                    line.send(m.Installed(serial=message.serial, refused=refused))
            if time.monotonic() - heard > _HOLD_SECONDS:
                raise TimeoutError("it is silent")
            if report != (report := self._report(report)):
                line.send(report)
            if time.monotonic() - spoke > KEEPALIVE_SECONDS:
                line.send(m.Keepalive())
                spoke = time.monotonic()
