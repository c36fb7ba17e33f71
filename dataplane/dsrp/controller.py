"""An autonomous system's controller. It is given messages and the time, and does no I/O."""

import itertools
import logging
from dataclasses import dataclass
from functools import partial

from dataplane.dsrp import messages as m
from dataplane.dsrp.channel import ProtocolError
from dataplane.dsrp.legs import Legs
from dataplane.dsrp.matrices import Matrices, Send

_RETRY_SECONDS, _SETUP_SECONDS, _PATIENCE_SECONDS = 0.2, 3, 2
MAX_PROXIED_SEGMENTS = 26  # what End.AD can keep, with the End.DT6
log = logging.getLogger("dataplane")


@dataclass(eq=False)
class Party:
    """The other end of an authenticated connection."""

    role: str
    name: str
    send: Send


@dataclass
class _Connection:
    """One that starts in this system."""

    state: m.State
    attempt: int = 0  # the number of its leg, if it has one
    due: float = 0  # of the next attempt
    up: bool = False
    client: Party | None = None  # which waits for it to be installed
    deadline: float = 0  # when that is told no


class Controller:
    def __init__(self) -> None:
        self._matrices = Matrices()
        self._legs, self._numbers, self._now = Legs(self._matrices), itertools.count(1), 0.0
        self._nodes: dict[str, Party] = {}
        self._connections: dict[tuple[str, str], _Connection] = {}  # by source and prefix
        self._to_install: set[str] = set()
        self._serials: dict[str, int] = {}  # by node, of the Install that it has yet to confirm
        self._leaving: list[tuple[str, Party]] = []  # clients that wait for a node to drop one
        self._in_doubt = False

    @property
    def leg_count(self) -> int:
        return len(self._legs)

    def opened(self, party: Party) -> None:
        known = self._nodes if party.role == "node" else self._matrices.peers
        if party.role != "client" and party.name in known:
            raise ProtocolError(f"the {party.role} {party.name} is connected already")
        if party.role == "node":
            if len(self._nodes) >= m.MAX_NODES:
                raise ProtocolError(f"a system has up to {m.MAX_NODES} nodes")
            self._nodes[party.name] = party
        elif party.role == "controller":
            self._matrices.join(party.name, party.send)

    def closed(self, party: Party) -> None:
        if party.role == "node":
            del self._nodes[party.name]
            self._serials.pop(party.name, None)
            self._matrices.report(party.name, None)
        elif party.role == "controller":
            self._matrices.leave(party.name)
            self._legs.review()  # now, since its next connection numbers its legs anew
        self._in_doubt = True

    def receive(self, party: Party, message: m.Message) -> None:
        match party.role, message:
            case _, m.Keepalive():
                pass
            case "node", m.Report() as report:
                self._report(party.name, report)
            case "node", m.Installed() as installed:
                self._installed(party.name, installed)
            case "controller", m.Update() as update:
                self._matrices.hear(party.name, update)
                self._in_doubt |= update.node not in self._matrices.owners
            case "controller", m.Setup() as setup:
                self._legs.set_up(party.name, setup, party.send)
            case "controller", m.Ready() | m.Broken() as answer:
                self._legs.hear(party.name, answer)
            case "controller", m.Teardown(leg=leg):
                self._legs.tear_down((party.name, leg))
            case "client", m.Connect(spec=spec):
                self._connect(party, spec)
            case "client", m.Disconnect(source=source, prefix=prefix):
                self._disconnect(party, source, prefix)
            case "client", m.Query():
                party.send(self._status())
            case _:
                raise ProtocolError(
                    f"a {party.role} may not send a message of the type {message.type}"
                )

    def tick(self, now: float) -> None:
        """Changes are gathered between ticks."""
        self._now = now
        self._matrices.exchange()
        if self._in_doubt:
            self._in_doubt = False
            self._legs.review()
        for one in [*self._connections.values()]:
            if one.client and not one.up and now >= one.deadline:
                self._refuse(one, one.state.reason or "a controller on its way does not answer")
            elif not one.up and now >= one.due:
                self._attempt(one)
        for node in (self._to_install & self._matrices.nodes.keys()) - self._serials.keys():
            self._to_install.remove(node)
            self._serials[node] = next(self._numbers)
            states = (one.state for (source, _), one in self._connections.items() if source == node)
            self._nodes[node].send(m.Install(serial=self._serials[node], connections=tuple(states)))

    def _status(self) -> m.Answer:
        return m.Answer(
            connections=tuple(one.state for one in self._connections.values()),
            nodes=self._matrices.nodes,
            peers=tuple(self._matrices.peers),
            legs=self.leg_count,
        )

    def _report(self, node: str, report: m.Report) -> None:
        """A controller that has restarted learns its connections from the nodes. They keep their
        routes while it sets them up again."""
        if node not in self._matrices.nodes and node not in self._to_install:
            for state in report.connections[: m.MAX_CONNECTIONS - len(self._connections)]:
                if state.spec.source == node:
                    self._connections.setdefault((node, state.spec.prefix), _Connection(state))
        if node not in self._matrices.nodes:
            self._to_install.add(node)
        self._matrices.report(node, report.model_copy(update={"connections": ()}))
        self._in_doubt = True

    def _connect(self, client: Party, spec: m.Spec) -> None:
        if spec.source not in self._matrices.nodes:
            client.send(m.Answer(error=f"{spec.source} is no node of this controller"))
        elif spec.source == spec.destination:  # its route would take its packets in again
            client.send(m.Answer(error="a connection must end at another node than its source"))
        elif (spec.source, spec.prefix) in self._connections:
            client.send(
                m.Answer(error=f"{spec.source} has a connection for {spec.prefix}; end that first")
            )
        elif len(self._connections) >= m.MAX_CONNECTIONS:
            client.send(m.Answer(error=f"a system has up to {m.MAX_CONNECTIONS} connections"))
        else:
            one = _Connection(
                m.State(spec=spec), client=client, deadline=self._now + _PATIENCE_SECONDS
            )
            self._connections[spec.source, spec.prefix] = one
            self._attempt(one)

    def _disconnect(self, client: Party, source: str, prefix: str) -> None:
        if (source, prefix) not in self._connections:
            client.send(m.Answer(error=f"{source} has no connection for {prefix}"))
            return
        self._refuse(self._connections[source, prefix], "it was ended")
        if source in self._nodes:
            self._leaving.append((source, client))
        else:
            client.send(m.Answer())

    def _refuse(self, one: _Connection, reason: str) -> None:
        spec = one.state.spec
        del self._connections[spec.source, spec.prefix]
        self._legs.tear_down(("", one.attempt))
        self._to_install.add(spec.source)
        if one.client:
            one.client.send(m.Answer(error=m.text(reason)))

    def _attempt(self, one: _Connection) -> None:
        """The source fixes where each service runs, since deciding anew on the way can loop."""
        spec = one.state.spec
        self._legs.tear_down(("", one.attempt))
        self._matrices.refresh()
        one.attempt, one.due = next(self._numbers), self._now + _SETUP_SECONDS
        places = self._matrices.system.place(spec.source, spec.destination, spec.chain)
        if places is None:
            reason = (
                f"no way from {spec.source} to {spec.destination} passes {', '.join(spec.chain)}"
            )
            self._answered(one, (), m.Broken(leg=0, reason=m.text(reason)))
            return
        setup = m.Setup(
            leg=one.attempt,
            destination=spec.destination,
            chain=spec.chain,
            places=places,
            trail=((spec.source, 0),),
        )
        self._legs.set_up("", setup, partial(self._answered, one, places))

    def _answered(
        self, one: _Connection, places: tuple[str, ...], answer: m.Ready | m.Broken
    ) -> None:
        before, spec = one.state, one.state.spec
        if (
            isinstance(answer, m.Ready)
            and places
            and len(answer.route.segments) > MAX_PROXIED_SEGMENTS
        ):
            answer = m.Broken(
                leg=0, reason=f"its way has over {MAX_PROXIED_SEGMENTS - 1} links and services"
            )
        if isinstance(answer, m.Ready):
            one.state, one.up = m.State(spec=spec, route=answer.route, places=places), True
        else:
            if one.up:
                log.info("%s from %s is down: %s", spec.prefix, spec.source, answer.reason)
            one.due = self._now + (0 if one.up else _RETRY_SECONDS)
            # Its last route stays: it may well work still, and it skips no service.
            one.state, one.up = before.model_copy(update={"reason": answer.reason}), False
        if one.state.route != before.route:
            self._to_install.add(spec.source)

    def _installed(self, node: str, installed: m.Installed) -> None:
        if self._serials.pop(node, None) != installed.serial:
            raise ProtocolError("it confirms what it was not sent")
        for prefix, reason in installed.refused.items():
            if (node, prefix) in self._connections:
                log.warning("%s refuses the connection for %s: %s", node, prefix, reason)
                self._refuse(self._connections[node, prefix], reason)
        if node in self._to_install:
            return
        for (source, _), one in self._connections.items():
            if source == node and one.client and one.up:
                one.client.send(m.Answer(connections=(one.state,)))
                one.client = None
        for source, client in self._leaving:
            if source == node:
                client.send(m.Answer())
        self._leaving = [pair for pair in self._leaving if pair[0] != node]
