"""Writes a lab's file that carries a multicast plan."""

from pathlib import Path

from dataplane.inputs import checked
from dataplane.lab.deployment import Deployment
from dataplane.planning.multicast import Plan, Workload
from dataplane.topology import Command, Topology
from dataplane.topology.extending import save, with_routes
from dataplane.topology.traffic import MAX_STREAMS

# It is written out, so that the file depends on no installation.
_PROGRAM = """from socket import *
wire, ready = socket(AF_PACKET, SOCK_DGRAM), socket(AF_INET6, SOCK_DGRAM)
wire.bind(('eth0', 0x86DD))
ready.bind(('::1', 7))
while True:
    packet, sender = wire.recvfrom(65600)
    if sender[2] == PACKET_HOST and packet[24] == 0xFF:
        wire.sendto(packet, sender)
"""
_RELAY = {"run": ["python3", "-c", _PROGRAM], "wait_for_port": 7}


def save_lab(topology: Topology, workload: Workload, plan: Plan, path: Path) -> None:
    """Only the services that the plan uses get hosts. One with no command passes everything."""
    sessions = {one.id: one for one in workload.sessions}
    trees = [tree for tree in plan.sessions if tree.admitted]
    used = {
        (sessions[tree.id].chain[one.stage], one.node) for tree in trees for one in tree.services
    }
    services = {
        name: one.model_copy(
            update={"nodes": tuple(node for node in one.nodes if (name, node) in used)}
        )
        for name, one in workload.services.items()
    }
    deployment = Deployment(topology, workload.model_copy(update={"services": services}))
    lab = with_routes(deployment.topology, deployment.routes(trees))
    programs = (
        {"host": deployment.host(node, name), "background": True}
        | ({"run": one.command} if one.command else _RELAY)
        for name, one in services.items()
        for node in one.nodes
    )
    commands = (*(checked(Command, one) for one in programs), *lab.commands)
    streams = (
        deployment.stream(tree.id)
        for tree in trees[:MAX_STREAMS]
        if (own := sessions[tree.id]).bandwidth and {*own.destinations} - {own.source}
    )
    notes = (
        f"# {tree.id!a}: from {deployment.host(sessions[tree.id].source)} "
        f"to {deployment.group(tree.id)}\n"
        for tree in trees
    )
    save(
        lab.model_copy(update={"commands": commands, "streams": (*lab.streams, *streams)}),
        path,
        "".join(notes),
    )
