"""The CPU time that a balancer's machine spends on a request and on a gigabyte, beside HAProxy."""

import json
import socket
import statistics
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import tomli_w

from dataplane.balance.latency import Latency
from dataplane.bench.compare import Row
from dataplane.bench.ours import BenchError
from dataplane.experiments import WEB
from dataplane.experiments.balancing import cloud
from dataplane.experiments.balancing.balance import PORT, find_haproxy, start_haproxy
from dataplane.inputs import InputError, checked
from dataplane.lab import Lab, Topology
from dataplane.lab.host import Host, cpu_seconds

NAME = "balancer-cpu"
_VIP, _RATE, _CHUNK = cloud.VIPS["least_loaded"], 1000, 1 << 20
_TOPOLOGY = {
    "hosts": ["client", "balancer", "server"],
    "routers": {"network": {"routes": [f"{_VIP} via {{balancer.ipv4}}"]}},
    "links": [("network", one) for one in ("client", "balancer", "server")],
}


def _requests(client: Host, count: int, address: str) -> float:
    """Each has a connection of its own. Returns how many there were, in millions."""
    phases = json.dumps([[_RATE, count / _RATE]])
    command = [*WEB, "load", f"::ffff:{address}", PORT, 1, 1e-6, phases]
    latency = Latency.of(json.loads(client.run(command, timeout=120).stdout)["times"])
    if latency.failed:
        raise BenchError(f"{latency.failed} requests to {address} have failed")
    return latency.requests / 1e6


def _bulk(client: Host, listener: socket.socket, size: int, is_upload: bool, address: str) -> float:
    """Returns the gigabytes."""

    def send(sender: socket.socket) -> None:
        for start in range(0, size, _CHUNK):
            sender.sendall(bytes(min(_CHUNK, size - start)))
        sender.shutdown(socket.SHUT_WR)

    with client.socket(socket.AF_INET) as near, ThreadPoolExecutor(1) as thread:
        near.settimeout(60)
        near.connect((address, PORT))
        with listener.accept()[0] as far:
            far.settimeout(60)
            sender, receiver = (near, far) if is_upload else (far, near)
            sent, buffer = thread.submit(send, sender), bytearray(_CHUNK)
            if sum(iter(partial(receiver.recv_into, buffer), 0)) != size:
                raise BenchError(f"a transfer through {address} has been cut short")
            sent.result()
    return size / 1e9


def _router_file(server: str, folder: Path) -> Path:
    service = {"vip": _VIP, "port": PORT, "policy": "least-loaded", "encap": "gue", "health": False}
    keys = {
        "version": 1,
        "linux": {"tables": ["main"]},
        "ports": {"eth0": {"shared": True, "transit": False}},
        "services": [service | {"backends": [{"address": server}]}],
    }
    (file := folder / "balancer.toml").write_text(tomli_w.dumps(keys))
    return file


def cost(rounds: int, requests: int = 2000, size: int = 5 * 10**8) -> Row:
    """Both run on one host, and take turns. The agent's time is given apart."""
    if not find_haproxy():
        raise InputError("it needs HAProxy; install it")
    with Lab(checked(Topology, _TOPOLOGY)) as lab, tempfile.TemporaryDirectory() as folder:
        client, box, server = (lab.hosts[name] for name in ("client", "balancer", "server"))
        file = _router_file(lab.address("server", 4), Path(folder))
        ours = box.start([sys.executable, "-P", "-m", "dataplane", "run", file])
        agent = cloud.start_agent(server, Path(folder))
        (haproxy,) = start_haproxy(box, [lab.address("server", 4)], "leastconn", 1)
        for one in (ours, agent):
            cloud.await_router(one)
        sides = {
            _VIP: {"": ours, "agent_": agent},
            lab.address("balancer", 4): {"haproxy_": haproxy},
        }
        row: Row = {}

        def measure(name: str, unit: str, work: Callable[[str], float]) -> None:
            costs = defaultdict[str, list[float]](list)
            for address in [*sides] * rounds:
                folders = {key: one.proc_folder() for key, one in sides[address].items()}
                before = {key: cpu_seconds(one) for key, one in folders.items()}
                done = work(address)
                for key, one in folders.items():
                    costs[key].append((cpu_seconds(one) - before[key]) / done)
            row.update(
                {
                    f"{key}{unit}_per_{name}": round(statistics.median(costs[key]), 3)
                    for key in costs
                }
            )
            ratios = (its / own for own, its in zip(costs[""], costs["haproxy_"], strict=True))
            row[f"haproxy_over_ours_per_{name}"] = round(statistics.median(ratios), 2)

        with server.socket(socket.AF_INET) as listener:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.bind(("", PORT))
            listener.listen()
            listener.settimeout(60)
            for name, is_upload in (("gb_down", False), ("gb_up", True)):
                measure(name, "seconds", partial(_bulk, client, listener, size, is_upload))
        server.start([*WEB, "serve", PORT])
        server.wait_for_port(PORT)
        measure("request", "us", partial(_requests, client, requests))
    return row
