"""Long connections through SHELL balancers behind ECMP, while all around them changes."""

import signal
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from dataplane import balance
from dataplane.experiments import PROGRAM, report
from dataplane.experiments.balancing.fleet_site import (
    PORT,
    SERVERS,
    TOPOLOGY,
    VIP,
    Site,
    find_programs,
)
from dataplane.lab.lab import Lab
from dataplane.lab.waiting import wait_until

CONNECTIONS, MORE_A_SECOND = 1000, 20
_PAUSE_SECONDS, _OUTAGE_SECONDS, _SAMPLES = 1.5, 3, 200


@dataclass(frozen=True)
class Outcome:
    """`failed` counts connections that broke in another way than by a reset."""

    connections: int
    resets: int
    failed: int
    longest_stall_ms: int
    withdrawn_after_ms: int
    same_history: bool
    accepted: dict[str, int]
    events: list[str]

    @property
    def ok(self) -> bool:
        return self.same_history and not (self.resets or self.failed)


def _agree(site: Site, names: list[str]) -> bool:
    answers = [
        [
            balance.where(site.client(name), f"[2001:db8::1]:{1024 + port}", f"[{VIP}]:{PORT}")
            for port in range(_SAMPLES)
        ]
        for name in names
    ]
    return all(one == answers[0] for one in answers)


def _set_server(site: Site, at: str, server: str, weight: int, followers: list[str]) -> None:
    wanted = site.lab.agent(server), weight
    site.client(at).set_server(*wanted)

    def has_heard(name: str) -> bool:
        return wanted in [(one.sid, one.weight) for one in balance.servers(site.client(name))]

    wait_until(lambda: all(map(has_heard, followers)), f"the change of {server} is not followed")


def _disturb(site: Site) -> Outcome:
    events: list[str] = []

    def done(event: str) -> None:
        events.append(event)
        time.sleep(_PAUSE_SECONDS)  # so that each connection speaks

    etcd, first = site.start_etcd(), SERVERS[:4]
    balancers = {name: site.start_balancer(name, first) for name in ("lb1", "lb2", "lb3")}
    site.await_paths(*balancers)
    client = site.lab.hosts["client"].start(
        [*PROGRAM, "hold", VIP, PORT, CONNECTIONS, MORE_A_SECOND]
    )
    wait_until(lambda: client.stderr, "the connections do not open")
    done(f"{CONNECTIONS} connections are open through lb1, lb2 and lb3")
    balancers["lb1"].send_signal(signal.SIGKILL)
    withdrawn = site.await_paths("lb2", "lb3")
    done("lb1 is killed")
    for server, weight in (("web5", 1), ("web1", 0), ("web6", 1)):
        _set_server(site, "lb2", server, weight, ["lb3"])
        done(f"{server} is added" if weight else f"{server} drains")
    site.start_balancer("lb4", first)
    site.await_paths("lb2", "lb3", "lb4")
    done("lb4 joins, from a file that knows none of those changes")
    etcd.send_signal(signal.SIGKILL)
    time.sleep(_OUTAGE_SECONDS)
    site.start_etcd()
    done(f"etcd is back, after {_OUTAGE_SECONDS} s")
    _set_server(site, "lb4", "web2", 0, ["lb2", "lb3"])
    done("web2 drains")
    same = _agree(site, ["lb2", "lb3", "lb4"])
    balancers["lb2"].send_signal(signal.SIGTERM)
    site.await_paths("lb3", "lb4")
    done("lb2 is stopped")
    counts, agents = report(client), balance.agents(site.lab.routers["rack"])
    return Outcome(
        **counts,
        withdrawn_after_ms=round(withdrawn * 1000),
        same_history=same,
        accepted={name: one.accepted for name, one in zip(SERVERS, agents, strict=True)},
        events=events,
    )


def run() -> Outcome:
    find_programs()
    with tempfile.TemporaryDirectory() as folder, Lab(TOPOLOGY) as lab:
        return _disturb(Site(lab, Path(folder)))
