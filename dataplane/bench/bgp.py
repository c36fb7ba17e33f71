"""BIRD learns a full table over BGP, and the router follows the kernel."""

import random
import socket
import statistics
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from ipaddress import IPv4Network, ip_network
from pathlib import Path

from dataplane import Config, LiveRouter
from dataplane.bench import prefixes
from dataplane.bench.compare import Row
from dataplane.bench.ours import BenchError
from dataplane.engine.drivers import netlink
from dataplane.engine.native import Key
from dataplane.engine.rib.lines import spelled
from dataplane.engine.rib.sets import LINUX
from dataplane.inputs import checked
from dataplane.lab import Lab, Topology
from dataplane.lab.daemons import Bird
from dataplane.lab.waiting import wait_until

_ROUTE_GROUPS, _PATIENCE, _CHANGES = 0x440, 600, 50
_PEER = {4: "10.0.1.1", 6: "2001:db8:0:1::1"}
_BOX = {4: "10.0.1.2", 6: "2001:db8:0:1::2"}


def _ipv4_table(count: int) -> list[str]:
    """Six in ten are /24, as on the Internet."""
    draw, found = random.Random(1), set[tuple[int, int]]()
    while len(found) < count:
        length = draw.choices((24, 23, 22, 21, 20, 19, 16), (60, 10, 13, 6, 5, 4, 2))[0]
        address = draw.randrange(11 << 24, 127 << 24)
        found.add((address >> 32 - length << 32 - length, length))
    return [str(IPv4Network(one)) for one in found]


def _sessions(own: int, peers: dict[int, str], channel: str) -> str:
    return f"router id 10.0.0.{own};\nprotocol device {{}}\n" + "".join(
        f"protocol bgp peer{version} {{ local as {own}; neighbor {peer} as {3 - own}; "
        f"connect delay time 1; error wait time 1, 1; ipv{version} {{ {channel} }}; }}\n"
        for version, peer in peers.items()
    )


def _announcer(tables: dict[int, list[str]]) -> str:
    """Each family's routes are in two halves, which can be withdrawn."""
    halves = (
        f"protocol static {half}{version} {{ ipv{version};\n"
        + "".join(f"route {one} blackhole;\n" for one in table[start::2])
        + "}\n"
        for version, table in tables.items()
        for start, half in enumerate(("even", "odd"))
    )
    return _sessions(1, _BOX, "import none; export all;") + "".join(halves)


class _Site(ExitStack):
    """peer -- box, whose BIRD installs what it learns."""

    def __init__(self, tables: dict[int, list[str]]) -> None:
        super().__init__()
        folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        keys = {"hosts": ["peer", "box"], "links": [("peer", "box")]}
        lab = self.enter_context(Lab(checked(Topology, keys)))
        self.box, self.total = lab.hosts["box"], sum(map(len, tables.values()))
        self._last_notice = 0.0
        kernels = (f"protocol kernel {{ ipv{one} {{ export all; }}; }}\n" for one in tables)
        configs = {
            "peer": _announcer(tables),
            "box": _sessions(2, _PEER, "import all; export none;"),
        }
        configs["box"] = configs["box"].replace("local as", "disabled; local as") + "".join(kernels)
        self.birds = {}
        for name, config in configs.items():
            (folder / name).mkdir()
            self.birds[name] = Bird(lab.hosts[name], folder / name)
            self.birds[name].start(config)
        wait_until(
            lambda: f"Total: {self.total} " in self.birds["peer"].ask("show route count"),
            "BIRD does not load",
            _PATIENCE,
        )

    def follow(self) -> LiveRouter:
        config = Config(ports={"eth0": {"shared": True}}, linux={"tables": ["main"]})
        self.router = self.enter_context(
            LiveRouter(config, namespaces={"eth0": self.box.namespace})
        )
        self._others = self.learned()
        return self.router

    def learned(self) -> int:
        return self.router.counters().features["linux_routes"]

    def has(self, count: int) -> bool:
        return self.learned() == self._others + count

    def time_load(self, is_done: Callable[[], bool]) -> tuple[float, float]:
        """From the kernel's first new route: the seconds until its last, and until `is_done`."""
        times, stop = list[float](), threading.Event()

        def listen(witness: socket.socket) -> None:
            while not stop.wait(0.005):
                if netlink.is_readable(witness):
                    times.append(time.monotonic())
                    netlink.drain(witness)

        with netlink.watch(self.box.namespace, _ROUTE_GROUPS) as witness:
            witness.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 0)
            (thread := threading.Thread(target=listen, args=(witness,))).start()
            try:
                self.birds["box"].ask('enable "peer*"')
                wait_until(is_done, "the table does not become complete", _PATIENCE)
                end = time.monotonic()
                time.sleep(0.02)
            finally:
                stop.set()
                thread.join()
        return times[-1] - times[0], end - times[0]

    def is_installed(self) -> bool:
        time.sleep(0.5)
        lines = self.birds["box"].ask('show protocols all "kernel*"').splitlines()
        return sum(int(line.split()[3]) for line in lines if "Routes:" in line) == self.total

    def assert_equal(self, count: int) -> None:
        wait_until(partial(self.has, count), f"the router does not reach {count} routes", _PATIENCE)
        shown = "".join(
            self.box.run(f"ip -{one} route show proto bird", timeout=_PATIENCE).stdout
            for one in (4, 6)
        )
        theirs = {" ".join(line.split()[:5]) for line in shown.splitlines()}
        core = self.router.core
        with core.context.lock:
            labels = {
                number: core.tables.entry(number).label.removeprefix("forward ")
                for number, members in core.rib.sets_in_use()
                if members[0].origin == LINUX and core.tables.entry(number).next_hop
            }
            ours = {
                f"{spelled(one.key)} {labels[one.value]}"
                for table in core.tables.by_id[0].prefixes.values()
                for one in table.having(labels, core.tables.actions.end)
            }
        if ours != theirs or len(ours) != count:
            raise BenchError(f"the tables differ in {len(ours ^ theirs)} routes")

    def overflow(self, command: str) -> None:
        """Keeps the router from reading while BIRD carries out a command."""
        (reader,) = (one for one in threading.enumerate() if one.name == "dataplane-linux")
        reader.notices.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)  # type: ignore[attr-defined]
        with self.router.core.context.lock:
            self.birds["peer"].ask(command)
            wait_until(self.is_installed, "BIRD does not install its routes", _PATIENCE)

    def time_one_change(self, number: int) -> float:
        """From the request to the kernel until the router has the route."""
        prefix = ip_network(f"10.200.{number}.0/24")
        body = bytes([socket.AF_INET, 24, 0, 0, 254, 4, 0, 1]) + bytes(4)
        body += netlink.attribute(1, prefix[0].packed) + netlink.attribute(
            5, socket.inet_aton(_PEER[4])
        )
        core, key = self.router.core, Key.of(prefix)
        with self.box.socket(socket.AF_NETLINK, socket.SOCK_RAW) as sock:
            start = time.monotonic()
            sock.send(netlink.question(24, body, 0x400))
            while time.monotonic() < start + 10:
                time.sleep(0.0001)
                with core.context.lock:
                    if core.tables.by_id[0].prefixes[4].get(key):
                        return time.monotonic() - start
        raise BenchError("the router does not learn a single route")


def full_table(_rounds: int, _with_vpp: bool, ipv4: int = 1_000_000, ipv6: int = 200_000) -> Row:
    tables = {4: _ipv4_table(ipv4), 6: [line.split()[0] for line in prefixes.table(ipv6).lines()]}
    with _Site(tables) as site:
        alone, _ = site.time_load(site.is_installed)
    with _Site(tables) as site:
        router = site.follow()
        kernel, ours = site.time_load(partial(site.has, site.total))
        site.assert_equal(site.total)
        half = sum(len(table[::2]) for table in tables.values())
        site.birds["peer"].ask('disable "odd*"')
        site.assert_equal(half)
        for _ in range(3):
            site.birds["box"].ask('restart "peer*"')
            wait_until(lambda: not site.has(half), "the sessions do not flap", _PATIENCE)
            time.sleep(2)
        site.assert_equal(half)
        site.overflow('enable "odd*"')
        start = time.monotonic()
        wait_until(partial(site.has, site.total), "the router does not read again", _PATIENCE)
        recovery = time.monotonic() - start
        site.assert_equal(site.total)
        delay = statistics.median(map(site.time_one_change, range(_CHANGES)))
        overflows = router.counters().features["linux_overflows"]
    seconds = {
        "kernel_alone_s": alone,
        "kernel_s": kernel,
        "ours_s": ours,
        "read_again_s": recovery,
    }
    counts = {"routes": site.total, "overflows": overflows, "one_change_ms": round(delay * 1e3, 2)}
    return counts | {key: round(one, 2) for key, one in seconds.items()}
