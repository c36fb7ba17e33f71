"""Makes a lab carry a multicast plan, and changes its trees without loss."""

from collections.abc import Iterable, Mapping
from ipaddress import IPv6Network

from dataplane.deploy.experiment import Experiment
from dataplane.deploy.replication import Compiler, Routes, Version
from dataplane.inputs import InputError, check_known, checked, located
from dataplane.planning.graph import Network, parse_id, parse_ids, router_links
from dataplane.planning.multicast import Plan, Session, Tree, Workload
from dataplane.planning.multicast.checker import tree_faults
from dataplane.topology import HostNode, Stream, Topology
from dataplane.topology.addressing import Addressing
from dataplane.topology.extending import with_hosts, with_routes

GROUPS = IPv6Network("ff3e::8000:0/97")


class Deployment:
    """`topology` is the network with a host at each source, destination and router of `receivers`,
    and one for each service of a chain at each of its nodes."""

    def __init__(
        self, topology: Topology, workload: Workload, receivers: Iterable[str | int] = ()
    ) -> None:
        self._network = network = Network(topology)
        workload.check_against(network)
        self._workload, self._links = (
            workload,
            {frozenset(one.ends): one for one in router_links(topology)},
        )
        self._sessions = {one.id: (number, one) for number, one in enumerate(workload.sessions, 1)}
        ends = [node for one in workload.sessions for node in (one.source, *one.destinations)]
        chained = dict.fromkeys(name for one in workload.sessions for name in one.chain)
        sites: list[tuple[str, str | None]] = [
            (parse_id(node), None) for node in (*ends, *parse_ids(receivers))
        ]
        sites += [(node, name) for name in chained for node in workload.services[name].nodes]
        for router, _ in sites:
            network.number(router)
        bare, self._hosts = with_hosts(topology, sites)
        relays = {name: HostNode(relays=True) for site, name in self._hosts.items() if site[1]}
        bare = bare.model_copy(update={"hosts": {**bare.hosts, **relays}})
        self._compiler = compiler = Compiler(Addressing(bare), self.host)
        self.topology = with_routes(bare, {name: compiler.transit(name) for name in bare.routers})
        self._versions: dict[str, Version] = {}
        self._lab: Experiment | None = None
        self._installed: Routes = {}

    def host(self, router: str | int, service: str | None = None) -> str:
        """The name of the host at a router that sends and receives, or of a service's there."""
        if (parse_id(router), service) not in self._hosts:
            fix = "list it in the service's nodes" if service else "list it in `receivers`"
            raise InputError(f"{router} has no host for {service or 'a receiver'}; {fix}")
        return self._hosts[parse_id(router), service]

    def group(self, session: str | int) -> str:
        """The address that a session's source sends to."""
        check_known("session", name := parse_id(session), self._sessions)
        number, known = self._sessions[name]
        return known.group or str(GROUPS[number])

    def stream(self, session: str | int, seconds: float = 1) -> Stream:
        """One at the session's bandwidth, to its destinations but the source, for `streams`."""
        to, (_, one) = self.group(session), self._sessions[parse_id(session)]
        receivers = tuple(self.host(node) for node in one.destinations if node != one.source)
        keys = {"rate": one.bandwidth, "seconds": seconds, "receivers": receivers}
        return checked(Stream, {"source": self.host(one.source), "to": to, **keys})

    def learn(self, session: Session) -> None:
        """Adds a session to the workload's, or replaces the one with its id."""
        with located(f"session {session.id}"):
            session.check_against(self._network, self._workload.services)
            self.host(session.source)
        number, _ = self._sessions.get(session.id, (len(self._sessions) + 1, None))
        self._sessions[session.id] = number, session

    def routes(self, plan: Plan | Iterable[Tree]) -> dict[str, list[str]]:
        """What the plan adds to each router's routes."""
        versions = self._next(plan, {}).values()
        return self._routes(versions, versions)

    def apply(self, lab: Experiment, plan: Plan | Iterable[Tree], drain: float = 0.2) -> None:
        """Makes a lab or a simulation of this topology carry these trees, and no others.

        A changed tree is built beside the old one before its source turns to it. The old one goes
        `drain` seconds later, which must be time enough for a packet to get through.
        """
        if not 0 <= drain <= 3600:
            raise InputError(f"drain cannot be {drain}; use 0 to 3600 seconds")
        theirs, ours = lab.plan.topology, self.topology
        if (theirs.hosts, theirs.routers, theirs.links) != (ours.hosts, ours.routers, ours.links):
            raise InputError("the lab has another topology; build it from the deployment's")
        if lab is not self._lab:
            self._lab, self._versions, self._installed = lab, {}, {}
        old, new = self._versions, self._next(plan, self._versions)
        leaving = [one for name, one in old.items() if new.get(name) is not one]
        both = [*new.values(), *leaving]
        try:
            self._install(lab, self._routes(both, old.values()))
            self._install(lab, self._routes(both, new.values()))
        except BaseException:
            self._install(lab, self._routes(old.values(), old.values()))
            raise
        self._versions = new
        lab.pause(drain if leaving else 0)
        self._install(lab, self._routes(new.values(), new.values()))

    def _next(self, plan: Plan | Iterable[Tree], old: Mapping[str, Version]) -> dict[str, Version]:
        versions: dict[str, Version] = {}
        for tree in plan.sessions if isinstance(plan, Plan) else plan:
            if not tree.admitted:
                continue
            group, before = self.group(tree.id), old.get(tree.id)
            number, session = self._sessions[tree.id]
            if tree.destinations is not None:
                session = session.model_copy(update={"destinations": tree.destinations})
            with located(f"session {tree.id}"):
                for fault in tree_faults(self._links, self._workload, session, tree):
                    raise InputError(f"{fault}; plan it again")
                if tree.id in versions or any(one.group == group for one in versions.values()):
                    raise InputError(f"its group {group} has two trees; give it one")
            colour = 1 - before.colour if before else 0
            same = before and (before.tree, before.session) == (tree, session)
            versions[tree.id] = (
                before if before and same else Version(session, tree, number, group, colour)
            )
        return versions

    def _routes(self, present: Iterable[Version], steered: Iterable[Version]) -> Routes:
        routes: Routes = {}
        for version in present:
            for router, lines in self._compiler.state(version).items():
                routes.setdefault(router, []).extend(lines)
        for version in steered:
            routes.setdefault(version.session.source, []).append(self._compiler.steering(version))
        return routes

    def _install(self, lab: Experiment, routes: Routes) -> None:
        for name, router in lab.routers.items():
            lines = sorted(routes.get(name, ()))
            if lines != self._installed.get(name, []):
                router.reconfigure(
                    lab.config(name, routes=[*lab.plan.keys[name]["routes"], *lines])
                )
                self._installed[name] = lines
