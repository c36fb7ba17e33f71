"""Validates a plan. It shares none of the planners' search or bookkeeping."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping

from dataplane.planning.graph import Network, router_links
from dataplane.planning.multicast.plan import Plan, Tree
from dataplane.planning.multicast.workload import Session, Workload
from dataplane.topology import Link, Topology

Links = Mapping[frozenset[str], Link]
Vertex = tuple[str, int]  # a node and a stage


def check(topology: Topology, workload: Workload, plan: Plan) -> list[str]:
    """What is wrong with a plan; nothing, if it is valid."""
    workload.check_against(Network(topology))
    links = {frozenset(link.ends): link for link in router_links(topology)}
    sessions = {session.id: session for session in workload.sessions}
    listed = Counter(tree.id for tree in plan.sessions)
    faults = [f"{name}: the plan leaves it out" for name in sessions if name not in listed]
    faults += [f"{name}: the plan has it {n} times" for name, n in listed.items() if n > 1]
    sound: list[tuple[Session, Tree]] = []
    for tree in plan.sessions:
        if tree.id not in sessions:
            own = ["the workload has no such session"]
        elif not tree.admitted:
            own = ["it is refused, yet has a tree"] if tree.links or tree.services else []
        elif not (own := [*tree_faults(links, workload, sessions[tree.id], tree)]):
            sound.append((sessions[tree.id], tree))
        faults += [f"{tree.id}: {fault}" for fault in own]
    return [*faults, *_overloads(links, workload, sound), *_shared_links(sound)]


def tree_faults(links: Links, workload: Workload, session: Session, tree: Tree) -> Iterator[str]:
    last = len(session.chain)
    onward = defaultdict[Vertex, list[tuple[Vertex, float]]](list)
    avoided, cost = {frozenset(ends) for ends in session.avoid_links or ()}, 0.0
    for hop in tree.links:
        ends = frozenset((hop.source, hop.target))
        if ends not in links or hop.stage > last:
            yield f"there is no link from {hop.source} to {hop.target} at stage {hop.stage}"
            continue
        if ends in avoided:
            yield f"it crosses the link from {hop.source} to {hop.target}, which it avoids"
        cost += links[ends].cost
        delay = links[ends].delay if links[ends].has_delay else math.nan
        onward[hop.source, hop.stage].append(((hop.target, hop.stage), delay))
    for visit in tree.services:
        if visit.stage >= last:
            yield f"its chain has no service for stage {visit.stage}"
            continue
        if visit.node not in workload.services[session.chain[visit.stage]].nodes:
            yield f"{visit.node} has no service {session.chain[visit.stage]}"
        onward[visit.node, visit.stage].append(((visit.node, visit.stage + 1), 0))
    arrival, waiting = {(session.source, 0): 0.0}, [(session.source, 0)]
    for vertex in waiting:
        for later, delay in onward.pop(vertex, ()):
            if later in arrival:
                yield "{} gets the traffic twice at stage {}".format(*later)
            else:
                arrival[later] = arrival[vertex] + delay
                waiting.append(later)
    for vertex in onward:
        yield "{} sends traffic of stage {}, which it never gets".format(*vertex)
    for node in sorted({node for node, _ in arrival} & set(session.avoid_nodes or ())):
        yield f"it passes {node}, which it avoids"
    for node in session.destinations:
        if (node, last) not in arrival:
            yield f"{node} does not get the traffic" + " that has passed every service" * bool(last)
        elif session.max_delay is not None and math.isnan(arrival[node, last]):
            yield f"it has a delay bound, but {node} is reached over a link whose delay is unknown"
        elif session.max_delay is not None and _exceeds(arrival[node, last], session.max_delay):
            yield f"{node} is reached after {arrival[node, last] * 1000:g} ms, which is too late"
    if tree.destinations is not None and set(tree.destinations) != set(session.destinations):
        yield "its destinations are not those of the workload"
    if tree.cost is not None and not math.isclose(tree.cost, cost):
        yield f"its links cost {cost:g}, not {tree.cost:g}"


def _exceeds(amount: float, limit: float) -> bool:
    return amount > limit * (1 + 1e-9)


def _overloads(
    links: Links, workload: Workload, trees: list[tuple[Session, Tree]]
) -> Iterator[str]:
    rates, taken = (
        defaultdict[tuple[str, str], float](float),
        defaultdict[tuple[str, str, str], float](float),
    )
    entries = Counter[str]()
    for session, tree in trees:
        entries[session.source] += 1
        for hop in tree.links:
            rates[hop.source, hop.target] += session.bandwidth
            entries[hop.target] += 1
        for visit in tree.services:
            entries[visit.node] += 1
            for resource, amount in session._demand_on(session.chain[visit.stage]).items():
                taken[session.chain[visit.stage], visit.node, resource] += amount
    for ends, rate in rates.items():
        limit = min(links[frozenset(ends)].rate or math.inf, workload.link_capacity or math.inf)
        if _exceeds(rate, limit):
            yield f"the link from {ends[0]} to {ends[1]} carries {rate:g} bit/s, of {limit:g}"
    for (name, node, resource), amount in taken.items():
        limit = workload.services[name]._capacity_at(node).get(resource, math.inf)
        if _exceeds(amount, limit):
            yield f"the service {name} at {node} needs {amount:g} {resource}, of {limit:g}"
    for node, count in entries.items():
        size = (workload.table_capacities or {}).get(node, workload.table_capacity)
        if size is not None and count > size:
            yield f"the table of {node} needs {count} entries, of {size}"


def _shared_links(trees: list[tuple[Session, Tree]]) -> Iterator[str]:
    by_id = {tree.id: tree for _, tree in trees}
    for session, tree in trees:
        for other in session.avoid_sessions or ():
            if other in by_id and other != tree.id:
                own, theirs = (
                    {frozenset((hop.source, hop.target)) for hop in one.links}
                    for one in (tree, by_id[other])
                )
                if own & theirs:
                    yield f"{tree.id}: it shares a link with {other}, which it avoids"
