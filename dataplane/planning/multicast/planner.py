"""Admits sessions one at a time, and keeps the books."""

import functools
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from dataplane.inputs import InputError, check_known, located
from dataplane.planning.graph import Indexes, Network, parse_id
from dataplane.planning.multicast import refusal
from dataplane.planning.multicast.layered import layered, msa
from dataplane.planning.multicast.ledger import Charge, Ledger, LinkLoad, ServiceLoad
from dataplane.planning.multicast.plan import Hop, Plan, Tree
from dataplane.planning.multicast.problem import Functions, Problem
from dataplane.planning.multicast.workload import Session, Workload
from dataplane.topology import Topology

ALGORITHMS, OBJECTIVES = ("layered", "oktopus", "msa", "exact"), ("cost", "load")


def _search(
    algorithm: str, network: Network, workload: Workload
) -> Callable[[Problem, str], Indexes | None]:
    if algorithm == "oktopus":
        from dataplane.planning.multicast.oktopus import Oktopus

        return Oktopus(network)
    if algorithm == "exact":
        from dataplane.planning.multicast.exact import check_size, exact

        for session in workload.sessions:
            check_size(network, session)
        return exact
    return msa if algorithm == "msa" else layered


@dataclass(frozen=True)
class _Booking:
    session: Session
    charges: list[Charge]  # the links' first


class Planner:
    """Plans on a topology's routers, with a workload's services and capacities.

    A cost function replaces a link's cost or a service's, which is 0; infinity forbids it. A usage
    function says what one crossing takes: bit/s of a link, or amounts of a service's resources.
    """

    def __init__(
        self,
        topology: Topology,
        workload: Workload | None = None,
        *,
        algorithm: str = "layered",
        objective: str = "cost",
        link_cost: Callable[[LinkLoad, Session], float] | None = None,
        link_usage: Callable[[LinkLoad, Session], float] | None = None,
        service_cost: Callable[[ServiceLoad, Session], float] | None = None,
        service_usage: Callable[[ServiceLoad, Session], float | Mapping[str, float]] | None = None,
    ) -> None:
        check_known("algorithm", algorithm, ALGORITHMS)
        check_known("objective", objective, OBJECTIVES)
        self._network = network = Network(topology)
        self._workload = workload or Workload()
        self._workload.check_against(network)
        self._ledger = Ledger(network, self._workload)
        if objective == "load" and not (self._ledger.links.capacity < float("inf")).any():
            raise InputError("links have no load without a capacity; give `link_capacity`")
        self._search, self._objective = _search(algorithm, network, self._workload), objective
        self._functions = Functions(link_cost, link_usage, service_cost, service_usage)
        self._trees: dict[str, Tree] = {}
        self._bookings: dict[str, _Booking] = {}
        self._avoided_by = defaultdict[str, set[str]](set)

        @functools.cache  # thousands of trees share these
        def hop(stage: int, arc: int) -> Hop:
            source, target = network.hops[arc]
            return Hop.model_validate({"from": source, "to": target, "stage": stage})

        self._hop = hop

    def solve(self) -> Plan:
        """Tries each of the workload's sessions that is not admitted, in order."""
        for session in self._workload.sessions:
            if session.id not in self._bookings:
                self.admit(session)
        return self.plan()

    def admit(self, session: Session) -> Tree:
        """Takes all that a session needs, or nothing.

        One with the id of an admitted session replaces it. If it is refused, the old one stays.
        """
        with located(f"session {session.id}"):
            session.check_against(self._network, self._workload.services)
        old = self._bookings.get(session.id)
        self._unbook(session.id)
        try:
            tree = self._find(session)
        finally:
            if old and session.id not in self._bookings:
                self._book(old)
        if tree.admitted or not old:
            self._trees[session.id] = tree
        return tree

    def release(self, session: str | int) -> None:
        """Gives back what the session with that id has taken, and forgets it."""
        name = parse_id(session)
        check_known("session", name, self._trees)
        self._unbook(name)
        del self._trees[name]

    def plan(self) -> Plan:
        """Every session that was asked for, and not released."""
        return Plan.model_construct(sessions=tuple(self._trees.values()))

    def links(self) -> list[LinkLoad]:
        """Each direction of each link, with its load."""
        return self._ledger.link_loads()

    def services(self) -> list[ServiceLoad]:
        """Each service at each of its nodes, with its load."""
        return [one for name in self._ledger.services for one in self._ledger.service_loads(name)]

    def _find(self, session: Session) -> Tree:
        others = {*(session.avoid_sessions or ()), *self._avoided_by.get(session.id, ())}
        avoided = (
            arc
            for other in others
            if other in self._bookings
            for arc in self._bookings[other].charges[0].places
        )
        problem = Problem(self._network, self._ledger, session, self._functions, avoided)
        if not (reason := refusal.obstacle(problem)):
            arcs = self._search(problem, self._objective)
            if arcs is None:
                reason = "no tree was found within the capacities and its own limits"
            elif not (reason := refusal.fault(problem, arcs)):
                self._book(_Booking(session, problem.charges(arcs)))
                return problem.tree(arcs, self._hop)
        return Tree(id=session.id, admitted=False, reason=reason)

    def _book(self, booking: _Booking) -> None:
        self._bookings[booking.session.id] = booking
        for charge in booking.charges:
            charge.book(1)
        for other in booking.session.avoid_sessions or ():
            self._avoided_by[other].add(booking.session.id)

    def _unbook(self, name: str) -> None:
        if booking := self._bookings.pop(name, None):
            for charge in booking.charges:
                charge.book(-1)
            for other in booking.session.avoid_sessions or ():
                self._avoided_by[other].discard(name)
