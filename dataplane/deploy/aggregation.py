"""Compiles aggregated flows to routes: a SID for each arc, and a segment list for each pair."""

import itertools
from typing import Any

from dataplane.deploy.replication import Routes, link_route, link_sid, port_towards
from dataplane.engine.native import lib
from dataplane.inputs import InputError, checked
from dataplane.planning.aggregation import Aggregation
from dataplane.topology import Topology
from dataplane.topology.addressing import Addressing
from dataplane.topology.extending import with_hosts, with_routes

MAX_ROUTERS = 200


def network_for(topology: Topology, plan: Aggregation, streams: bool = False) -> Topology:
    """The network with those routes, and a host at each end of a flow. Neighbours are listed, so
    that no packet waits for one. With `streams`, each of the plan's paths gets five datagrams."""
    if len(topology.routers) > MAX_ROUTERS:
        raise InputError(f"a plan runs on up to {MAX_ROUTERS} routers; use fewer")
    paths = [path.nodes for path in plan.paths if len(path.nodes) > 1]
    extended, hosts = with_hosts(
        topology, [(node, None) for path in paths for node in (path[0], path[-1])]
    )
    addressing, routes = Addressing(extended), Routes()
    for router, other in plan.arcs:
        routes.setdefault(router, []).append(
            link_route(addressing, port_towards(addressing, router, other))
        )
    for path in paths:
        if len(path) - 1 > min(lib.DP_MAX_SEGMENTS, 62):
            raise InputError(
                f"the path from {path[0]} to {path[-1]} is too long for a segment list"
            )
        ports = (port_towards(addressing, *hop) for hop in itertools.pairwise(path))
        segments = ",".join(str(link_sid(addressing, port)) for port in ports)
        target = addressing.address(hosts[path[-1], None])
        routes[path[0]].append(f"{target} encap seg6 mode encap.red segs {segments}")
    routers = {
        name: one.model_copy(
            update={"ports": _neighbours(addressing, name) | getattr(one, "ports", {})}
        )
        for name, one in with_routes(extended, routes).routers.items()
    }
    sent = [
        {
            "source": hosts[path[0], None],
            "to": hosts[path[-1], None],
            "rate": 8e4,
            "size": 100,
            "seconds": 0.05,
            "start": index / 1e4,
        }
        for index, path in enumerate(paths * streams)
    ]
    keys = {"routers": routers, "streams": sent} if streams else {"routers": routers}
    network = checked(Topology, dict(extended) | keys)
    network.note_file(topology.loaded_from)
    return network


def _neighbours(addressing: Addressing, router: str) -> dict[str, Any]:
    peers = {end.name: addressing.peer(end) for end in addressing.attachments[router]}
    return {port: {"neighbours": {str(peer.ipv6.ip): peer.mac}} for port, peer in peers.items()}
