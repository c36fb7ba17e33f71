"""Figures 3.3 to 3.6: QEMU migrates a running guest, in each of the thesis's three ways."""

import json
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from numpy.typing import NDArray

from dataplane.experiments.figure import Figure, Panel
from dataplane.experiments.migration import guest
from dataplane.experiments.migration.clients import PAGE, PING_RATE, REQUEST_RATE, Clients
from dataplane.experiments.migration.migration import WAYS, move, open_lab
from dataplane.lab.host import Host
from dataplane.lab.lab import Lab
from dataplane.lab.waiting import wait_until
from dataplane.topology.addressing import WORKLOAD_GATEWAY

_INIT = """#!/bin/busybox sh
/bin/busybox --install -s /bin
mkdir -p /dev /tmp; mount -t devtmpfs none /dev
for module in /modules/*; do insmod "$module"; done
ip link set eth0 up
ip address add {address}/128 dev eth0
ip route add ::/0 via {gateway} dev eth0
sleep 3
iperf3 --server --port 5201 >/dev/null &
iperf3 --server --port 5202 >/dev/null &
sleep 1
httpd -h /www
echo The guest serves.
exec sleep 3600
"""
_IPERFS = {"from": ("--port", 5201, "--reverse"), "to": ("--port", 5202)}
_IPERF_BITS, _STEP = 20e6, 0.5
_BEFORE, _AFTER, _PATIENCE = 2, 6, 300  # seconds
# The thesis's baseline is told of the move so late: it loses 722 ms, and the guest is down 174.
_NOTICE = 0.548
_DRAIN = 0.1  # for the old host to notice, and for the guest to take what it has been given
_CRAWLING, _COPYING, _UNLIMITED = 10**5, 25 * 10**6, 10**10  # bytes a second
Floats = NDArray[np.float64]


@dataclass(frozen=True)
class _Outcome:
    """Its arrays have two rows: seconds from the guest's detaching, and a value or NaN."""

    downtime: float
    pings: Floats
    requests: Floats
    megabits: dict[str, Floats]


def _boot(lab: Lab, resources: ExitStack) -> tuple[guest.Hypervisor, guest.Hypervisor, str]:
    """The guest takes the place of the lab's own workload."""
    folder = Path(resources.enter_context(TemporaryDirectory(prefix="dataplane-")))
    (root := folder / "root").joinpath("www").mkdir(parents=True)
    (root / "www/page").write_bytes(bytes(PAGE))
    init = _INIT.format(address=lab.address("vm"), gateway=WORKLOAD_GATEWAY)
    initramfs = guest.pack_initramfs(root, init, ("virtio_pci", "virtio_net"), ["iperf3"])
    hosts = [Host(name, lab.namespaces[name], lab.addressing, folder) for name in ("m1", "m2")]
    hosts[0].run("ip link delete dev vm")
    channel = f"unix:{folder}/migration.sock"
    old, new = (
        guest.Hypervisor(host, "vm", initramfs, options, resources)
        for host, options in zip(hosts, ((), ("-S", "-incoming", channel)), strict=True)
    )
    wait_until(
        lambda: b"The guest serves." in old.console.read_bytes(),
        "the guest does not boot",
        _PATIENCE,
    )
    old.set_attached(True)
    wait_until(
        lambda: lab.routers["m1"].counters().ports["vm"].up,
        "the guest's port stays down",
        _PATIENCE,
    )
    return old, new, channel


def _copy_memory(old: guest.Hypervisor, channel: str) -> None:
    """Copies most of it, and then slows down, so that QEMU does not switch over by itself."""
    old.ask("migrate-set-parameters", downtime_limit=1, max_bandwidth=_COPYING)
    old.ask("migrate", uri=channel)

    def is_copied() -> bool:
        state = old.ask("query-migrate")
        if state["status"] not in ("setup", "active"):
            raise OSError(f"QEMU's migration is {state['status']} before its time")
        ram = state.get("ram")
        return bool(ram and (ram["dirty-sync-count"] > 1 or ram["remaining"] < ram["total"] / 10))

    wait_until(is_copied, "QEMU does not copy the guest", _PATIENCE)
    old.ask("migrate-set-parameters", max_bandwidth=_CRAWLING)


def _switch_over(old: guest.Hypervisor, new: guest.Hypervisor) -> tuple[float, float]:
    """When the guest was detached, and for how long."""
    old.set_attached(False)
    start = time.monotonic()
    time.sleep(_DRAIN)
    old.ask("stop")
    old.ask("migrate-set-parameters", downtime_limit=10_000, max_bandwidth=_UNLIMITED)
    wait_until(
        lambda: new.ask("query-status")["status"] == "paused",
        "the guest does not arrive",
        _PATIENCE,
    )
    new.ask("cont")
    new.set_attached(True)
    return start, time.monotonic() - start


def _run(way: str, connections: int) -> _Outcome:
    with ExitStack() as resources:
        lab, moments = resources.enter_context(open_lab(way)), list[tuple[float, float]]()
        old, new, channel = _boot(lab, resources)
        client, is_over = lab.hosts["client"], threading.Event()
        rate = (
            "--bitrate",
            round(_IPERF_BITS / connections),
            "--length",
            8000,
            "--parallel",
            connections,
        )
        common = (
            "iperf3",
            "--client",
            lab.address("vm"),
            *rate,
            "--interval",
            _STEP,
            "--json",
            "--time",
            0,
        )
        iperfs, began = (
            {name: client.start([*common, *own]) for name, own in _IPERFS.items()},
            time.monotonic(),
        )
        clients = Clients(client, lab.address("vm"))
        asking = resources.enter_context(ThreadPoolExecutor(1)).submit(clients.run, is_over.is_set)
        resources.callback(is_over.set)
        time.sleep(_BEFORE)
        _copy_memory(old, channel)
        move(lab, way, "m2", lambda: moments.append(_switch_over(old, new)), _NOTICE)
        time.sleep(_AFTER)
        (start, downtime), megabits = moments[0], {}
        for name, process in iperfs.items():
            if process.poll() is not None:
                raise OSError(f"iperf3 has failed with the way {way}: {process.stdout[-300:]}")
            process.send_signal(signal.SIGINT)
            process.wait(_PATIENCE)
            sums = (one["sum"] for one in json.loads(process.stdout)["intervals"][:-1])
            megabits[name] = np.array(
                [(began + x["start"] - start, x["bits_per_second"] / 1e6) for x in sums]
            ).T
        is_over.set()
        asking.result()
        pings, requests = (
            np.array([(at - start, took) for at, took in one.items()], float).T
            for one in (clients.pings, clients.requests)
        )
    return _Outcome(downtime, pings, requests, megabits)


def _binned(rows: Floats, marks: Floats, scale: float = 1) -> list[float | None]:
    """The highest value from each mark to the next, or None if there is none."""
    places = np.searchsorted(marks, rows[0], "right") - 1
    parts = (rows[1][(places == at) & ~np.isnan(rows[1])] for at in range(len(marks) - 1))
    return [round(scale * float(one.max()), 1) if len(one) else None for one in parts]


def vm_migration(seed: int, connections: int = 10) -> Figure:
    guest.check_host("iperf3")
    runs, findings = {way: _run(way, connections) for way in WAYS}, dict[str, float]()
    for way, one in runs.items():
        during = one.requests[1][(one.requests[0] > -1) & (one.requests[0] < 3)]
        findings |= {
            f"{way}_down_ms": round(1000 * one.downtime),
            f"{way}_lost_pings": int(np.isnan(one.pings[1]).sum()),
            f"{way}_failed_requests": int(np.isnan(one.requests[1]).sum()),
            f"{way}_slow_requests_percent": round(100 * float((~(during < 1)).mean()), 1),
        }
        for name, (times, rates) in one.megabits.items():
            findings[f"{way}_mbit_{name}_guest"] = round(
                float(rates[(times > -_STEP) & (times < 1 - _STEP)].mean()), 1
            )
    findings["baseline_loss_over_unbuffered"] = round(
        findings["baseline_lost_pings"] / max(1, findings["unbuffered_lost_pings"]), 1
    )
    for name in _IPERFS:
        findings[f"baseline_mbit_{name}_guest_over_buffered"] = round(
            findings[f"baseline_mbit_{name}_guest"] / findings[f"buffered_mbit_{name}_guest"], 2
        )
    fine, coarse, label = (
        np.linspace(-1, 3, 81),
        np.linspace(-2, 5, 15),
        "seconds from the switch-over",
    )
    return Figure(
        "Figures 3.3 to 3.6: a virtual machine migrates",
        findings,
        f"The guest is emulated. At once it answers {PING_RATE} pings and {REQUEST_RATE} "
        "requests a "
        f"second, and iperf3 at {_IPERF_BITS / 1e6:g} Mbit/s each way. A request is slow if it "
        "takes a second; as in the thesis, those of four seconds count. Throughput is that of the "
        "first second.",
        [
            Panel(
                label,
                "a ping's round trip (ms); a gap is loss",
                fine[:-1].tolist(),
                {way: _binned(one.pings, fine, 1000) for way, one in runs.items()},
            ),
            Panel(
                label,
                "HTTP's slowest response (ms)",
                fine[:-1:4].tolist(),
                {way: _binned(one.requests, fine[::4], 1000) for way, one in runs.items()},
            ),
            *(
                Panel(
                    label,
                    f"iperf3 {name} the guest (Mbit/s)",
                    coarse[:-1].tolist(),
                    {way: _binned(one.megabits[name], coarse) for way, one in runs.items()},
                )
                for name in _IPERFS
            ),
        ],
    )
