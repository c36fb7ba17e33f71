"""One file to eight hosts over lossy links: by reliable multicast, by TCP, and by uftp."""

import filecmp
import json
import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from dataplane.experiments import PROGRAM
from dataplane.inputs import checked
from dataplane.lab.host import Process
from dataplane.lab.lab import Lab
from dataplane.lab.waiting import wait_until
from dataplane.topology import Group, HostNode, Topology

TOPOLOGY = Topology.load(Path(__file__).with_name("multicast.toml"))
RECEIVERS = [name for name in TOPOLOGY.hosts if name != "source"]
SIZE, LOSS = 20_000_000, TOPOLOGY.links[0].loss
DATAPLANE = [sys.executable, "-P", "-m", "dataplane"]
_GROUP, _PORT, _SECONDS = "230.4.4.1", 1044, 180


@dataclass(frozen=True)
class Copies:
    """`seconds` run until the sender knows who has the file."""

    complete: int
    seconds: float
    source_bytes: int


@dataclass(frozen=True)
class Repaired(Copies):
    peer_repairs: int
    source_repairs: int


@contextmanager
def workplace(size: int = SIZE) -> Iterator[Path]:
    """The file to send, in a folder of its own."""
    with tempfile.TemporaryDirectory(prefix="dataplane-") as folder:
        file = Path(folder, "data")
        file.write_bytes(random.Random(1).randbytes(size))
        yield file


def _folders(file: Path, way: str) -> dict[str, Path]:
    return {name: Path(tempfile.mkdtemp(prefix=way, dir=file.parent)) for name in RECEIVERS}


def _whole(file: Path, folders: dict[str, Path]) -> int:
    copies = (folder / file.name for folder in folders.values())
    return sum(copy.exists() and filecmp.cmp(file, copy, shallow=False) for copy in copies)


def _source_bytes(lab: Lab) -> int:
    return lab.routers["core"].counters().ports["source"].received_bytes


def await_receiver(receiver: Process) -> None:
    def has_spoken() -> bool:
        return "receiving" in receiver.stderr or receiver.poll() is not None

    wait_until(has_spoken, "a receiver does not start", _SECONDS)
    if receiver.poll() is not None:
        raise OSError(f"a receiver does not start: {receiver.stderr}")


def by_multicast(file: Path) -> Repaired:
    folders = _folders(file, "multicast")
    with Lab(TOPOLOGY) as lab:
        receivers = [
            lab.hosts[name].start([*DATAPLANE, "receive", folder, "--json", "--timeout", 20])
            for name, folder in folders.items()
        ]
        for receiver in receivers:
            await_receiver(receiver)
        ids = ",".join(f"{{{name}.id}}" for name in RECEIVERS)
        command = [*DATAPLANE, "send", file, "--to", ids, "--json"]
        done = lab.hosts["source"].run(command, timeout=_SECONDS, check=False)
        if not done.stdout:
            raise OSError(f"the sender has failed: {done.stderr}")
        sent, by_peers = json.loads(done.stdout), 0
        for receiver in receivers:
            receiver.wait(_SECONDS)
            features = json.loads(receiver.stdout)["counters"]["features"]
            by_peers += features["reliable_repairs_as_peer"]
        complete = min(sent["complete"], _whole(file, folders))
        return Repaired(
            complete, sent["seconds"], _source_bytes(lab), by_peers, sent["source_repairs"]
        )


def by_tcp(file: Path) -> Copies:
    with Lab(TOPOLOGY) as lab:
        for name in RECEIVERS:
            lab.hosts[name].start([*PROGRAM, "take", _PORT])
            lab.hosts[name].wait_for_port(_PORT)
        command = [*PROGRAM, "give", file, _PORT, *map(lab.address, RECEIVERS)]
        done = lab.hosts["source"].run(command, timeout=None)
        return Copies(**json.loads(done.stdout), source_bytes=_source_bytes(lab))


def with_plain_group(topology: Topology) -> Topology:
    """The same network with ordinary hosts, and a group for uftp."""
    receivers = [name for name in topology.hosts if name != "source"]
    group = checked(Group, {"group": _GROUP, "sources": ["source"], "receivers": receivers})
    plain = {"hosts": dict.fromkeys(topology.hosts, HostNode()), "groups": (group,)}
    return topology.model_copy(update=plain)


def start_uftp(lab: Lab, folders: dict[str, Path]) -> tuple[list[object], list[Process]] | None:
    """Returns the sender's command, with congestion control, and the daemons that receive. None if
    uftp is not installed."""
    sender = shutil.which("uftp")
    daemon = shutil.which("uftpd") or shutil.which("uftpd", path="/usr/sbin")
    if not sender or not daemon:
        return None
    daemons = []
    for name, folder in folders.items():
        daemons += [
            lab.hosts[name].start([daemon, "-d", "-I", "eth0", "-D", folder, "-B", 4 << 20])
        ]
        lab.hosts[name].wait_for_port(_PORT)
    command: list[object] = [sender, "-I", "eth0", "-t", 16, "-M", _GROUP, "-P", _GROUP]
    command += ["-Y", "none", "-C", "tfmcc", "-r", "0.01:0.001:1", "-B", 4 << 20]
    return [*command, "-H", ",".join(lab.address(name, 4) for name in folders)], daemons


def by_uftp(file: Path) -> Copies | None:
    """Over plain BIER. None if it is not installed."""
    folders = _folders(file, "uftp")
    with Lab(with_plain_group(TOPOLOGY)) as lab:
        if not (started := start_uftp(lab, folders)):
            return None
        start = time.monotonic()
        with suppress(subprocess.TimeoutExpired):
            lab.hosts["source"].run([*started[0], file], timeout=_SECONDS, check=False)
        seconds = round(time.monotonic() - start, 3)
        return Copies(_whole(file, folders), seconds, _source_bytes(lab))
