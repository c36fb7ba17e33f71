"""The machines of the fleet lab, and the programs on them."""

import json
import os
import shutil
import sys
from pathlib import Path
from typing import Any

import tomli_w

from dataplane.control.client import Client
from dataplane.experiments import PROGRAM
from dataplane.inputs import InputError
from dataplane.lab.host import Process
from dataplane.lab.lab import Lab
from dataplane.lab.waiting import wait_until
from dataplane.topology import Topology

TOPOLOGY = Topology.load(Path(__file__).with_name("fleet.toml"))
BALANCERS = [name for name in TOPOLOGY.hosts if name.startswith("lb")]
SERVERS = [name for name in TOPOLOGY.hosts if name.startswith("web")]
VIP, PORT, TABLE, ETCD_PORT = "2001:db8:f::1", 7, 100, 2379
_PACKAGES = {"bird": "bird2", "etcd": "etcd-server", "ip": "iproute2"}
_EDGE = """router id 192.0.2.254;
protocol device {}
protocol kernel { merge paths; ipv6 { export all; }; }
template bgp balancer { local as 64512; passive; ipv6 { import all; export none; }; }
"""
_BALANCER = """router id 192.0.2.{number};
protocol device {{}}
protocol kernel {{ kernel table {table}; learn; ipv6 {{ import all; export none; }}; }}
protocol bgp {{
  local as 64513; neighbor {edge} as 64512; connect delay time 1; connect retry time 1;
  ipv6 {{ import none; export all; next hop address {router}; }};
}}
"""


def find_programs() -> dict[str, str]:
    path = f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin"
    found = {name: shutil.which(name, path=path) or "" for name in _PACKAGES}
    if missing := [name for name, where in found.items() if not where]:
        packages = ", ".join(_PACKAGES[name] for name in missing)
        raise InputError(f"this lab needs {', '.join(missing)}; install {packages}")
    return found


class Site:
    """It starts with servers, agents and BIRD running, and with no balancer and no etcd."""

    def __init__(self, lab: Lab, folder: Path) -> None:
        self.lab, self.folder, self.programs = lab, folder, find_programs()
        self._ends = {name: lab.addressing.attachments[name][0] for name in lab.hosts}
        self._gateways = {n: lab.addressing.peer(end).ipv6.ip for n, end in self._ends.items()}
        sysctls = {"net.ipv6.conf.all.forwarding": 1, "net.ipv6.fib_multipath_hash_policy": 1}
        lab.hosts["edge"].namespace.sysctl(sysctls)
        for name in ("client", "store", *BALANCERS):
            self.ip(name, "route", "add", "default", "via", self._gateways[name])
        for name in SERVERS:
            self.ip(name, "address", "add", VIP, "dev", "lo")
        self.servers = [lab.hosts[name].start([*PROGRAM, "echo", PORT]) for name in SERVERS]
        agents = [
            {"sid": lab.agent(name), "vip": VIP, "port": PORT, "via": lab.address(name)}
            for name in SERVERS
        ]
        routes = [f"default via {lab.address('edge')}"]
        lab.routers["rack"].reconfigure(lab.config("rack", agents=agents, routes=routes))
        self._start_birds()
        for name in SERVERS:
            lab.hosts[name].wait_for_port(PORT)

    def ip(self, host: str, *words: object) -> str:
        return self.lab.hosts[host].run([self.programs["ip"], "-6", *words]).stdout

    def paths(self) -> set[str]:
        """The balancers to which the edge's kernel sends the VIP."""
        routes = json.loads(self.ip("edge", "-json", "route", "show", VIP))
        hops = {hop["gateway"] for route in routes for hop in route.get("nexthops", [route])}
        return {name for name in BALANCERS if str(self._ends[name].engine.ipv6.ip) in hops}

    def await_paths(self, *names: str) -> float:
        return wait_until(lambda: self.paths() == set(names), f"no ECMP over just {list(names)}")

    def etcd_url(self, scheme: str) -> str:
        return f"{scheme}://[{self.lab.address('store')}]:{ETCD_PORT}"

    def start_etcd(self, scheme: str = "http", *options: str) -> Process:
        urls = [f"--{kind}-client-urls={self.etcd_url(scheme)}" for kind in ("listen", "advertise")]
        store = self.lab.hosts["store"]
        etcd = store.start(
            [self.programs["etcd"], f"--data-dir={self.folder / 'etcd'}", *urls, *options]
        )
        wait_until(lambda: "ready to serve client requests" in etcd.stderr, "etcd does not start")
        return etcd

    def start_balancer(self, name: str, servers: list[str], **etcd: Any) -> Process:
        """It shares its one interface with the kernel, which speaks to BIRD's peer and etcd."""
        own = self._ends[name].engine
        etcd = {"endpoints": [self.etcd_url("http")]} | etcd
        fleet = {"bird": {"table": TABLE, "linger": 1}, "etcd": etcd}
        backends = [{"sid": self.lab.agent(server)} for server in servers]
        keys = {
            "version": 1,
            "routes": [f"default via {self._gateways[name]}"],
            "ports": {own.name: {"addresses": [str(own.ipv6)], "mac": own.mac}},
            "services": [{"vip": VIP, "port": PORT, "mode": "shell", "backends": backends}],
            "fleet": fleet,
        }
        (file := self.folder / f"{name}.toml").write_text(tomli_w.dumps(keys))
        control = f"--control={self.folder / name}.sock"
        return self.lab.hosts[name].start([sys.executable, "-m", "dataplane", "run", file, control])

    def client(self, name: str) -> Client:
        return Client(self.folder / f"{name}.sock")

    def _start_birds(self) -> None:
        peers = (
            f"protocol bgp from balancer {{ neighbor {self.lab.address(name)} as 64513; }}\n"
            for name in BALANCERS
        )
        texts = {"edge": _EDGE + "".join(peers)}
        for number, name in enumerate(BALANCERS, 1):
            edge, router = self._gateways[name], self._ends[name].engine.ipv6.ip
            texts[name] = _BALANCER.format(number=number, table=TABLE, edge=edge, router=router)
        for name, text in texts.items():
            (file := self.folder / f"{name}.conf").write_text(text)
            control = file.with_suffix(".ctl")
            self.lab.hosts[name].start([self.programs["bird"], "-f", "-c", file, "-s", control])
