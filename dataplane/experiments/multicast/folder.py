"""A folder to ten hosts over lossy links, beside uftp, and again after one end was killed."""

import filecmp
import json
import random
import re
import shutil
import signal
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from dataplane.experiments.multicast.multicast import (
    DATAPLANE,
    await_receiver,
    start_uftp,
    with_plain_group,
)
from dataplane.inputs import checked
from dataplane.lab.host import Process, cpu_seconds
from dataplane.lab.lab import Lab
from dataplane.lab.waiting import wait_until
from dataplane.topology import Topology

FILES, SIZE, LOSS = 2000, 10**9, 0.01
TOPOLOGY = checked(
    Topology,
    {"shape": {"name": "tree", "fanouts": [10], "host": {"bier": True}, "link": {"loss": LOSS}}},
)
RECEIVERS = [name for name in TOPOLOGY.hosts if name != "source"]
_SECONDS, _MOST_RESENT = 900, 0.6
_TIMED = ["sh", "-c", 'trap : TERM; "$@"; times >&2', "sh"]


@dataclass(frozen=True)
class Copies:
    """`seconds` are the whole command's. The CPU time of a receiver is the median."""

    complete: int
    seconds: float
    sender_cpu_seconds: float
    receiver_cpu_seconds: float


@dataclass(frozen=True)
class Outcome:
    """`resent_after_killing` is by "sender" and "receiver", as a share of all the bytes."""

    files: int
    bytes: int
    receivers: int
    ways: dict[str, Copies]
    resent_after_killing: dict[str, float]

    @property
    def ok(self) -> bool:
        is_whole = self.ways["dataplane"].complete == self.receivers
        return is_whole and max(self.resent_after_killing.values()) <= _MOST_RESENT


def make_folder(folder: Path, files: int, size: int) -> None:
    """Sizes are log-normal, as those of build artefacts are."""
    draw = random.Random(1)
    weights = [draw.lognormvariate(0, 1.5) for _ in range(files)]
    for number, weight in enumerate(weights):
        (file := folder / f"part{number % 20}" / f"file{number}").parent.mkdir(0o755, True, True)
        file.write_bytes(draw.randbytes(round(size * weight / sum(weights))))


def _files(folder: Path) -> list[Path]:
    return [one.relative_to(folder) for one in folder.rglob("*") if one.is_file()]


def _whole(folder: Path, targets: Iterable[Path]) -> int:
    names = _files(folder)
    results = (filecmp.cmpfiles(folder, one / folder.name, names, False) for one in targets)
    return sum(len(same) == len(names) for same, _, _ in results)


def _cpu_seconds(timed: str) -> float:
    times = re.findall(r"(\d+)m([\d.]+)s", timed)[-2:]
    return round(sum(60 * int(minutes) + float(seconds) for minutes, seconds in times), 2)


@contextmanager
def _targets(folder: Path) -> Iterator[dict[str, Path]]:
    with tempfile.TemporaryDirectory(dir=folder.parent) as root:
        yield {name: Path(tempfile.mkdtemp(dir=root)) for name in RECEIVERS}


def _receive(lab: Lab, targets: dict[str, Path], wrapper: Iterable[str] = ()) -> list[Process]:
    receivers = [
        lab.hosts[name].start([*wrapper, *DATAPLANE, "receive", target])
        for name, target in targets.items()
    ]
    for receiver in receivers:
        await_receiver(receiver)
    return receivers


def _send(folder: Path) -> list[object]:
    ids = ",".join(f"{{{name}.id}}" for name in RECEIVERS)
    return [*DATAPLANE, "send", folder, "--to", ids, "--json"]


def by_multicast(folder: Path) -> Copies:
    with Lab(TOPOLOGY) as lab, _targets(folder) as targets:
        receivers, start = _receive(lab, targets, _TIMED), time.monotonic()
        done = lab.hosts["source"].run([*_TIMED, *_send(folder)], timeout=_SECONDS)
        seconds = round(time.monotonic() - start, 1)
        for receiver in receivers:
            receiver.wait(60)
        each = round(statistics.median(_cpu_seconds(one.stderr) for one in receivers), 2)
        return Copies(_whole(folder, targets.values()), seconds, _cpu_seconds(done.stderr), each)


def by_uftp(folder: Path) -> Copies | None:
    with Lab(with_plain_group(TOPOLOGY)) as lab, _targets(folder) as targets:
        if not (started := start_uftp(lab, targets)):
            return None
        (command, daemons), start = started, time.monotonic()
        sender = lab.hosts["source"].start([*_TIMED, *command, folder])
        with suppress(subprocess.TimeoutExpired):
            sender.wait(_SECONDS)
        seconds = round(time.monotonic() - start, 1)
        each = round(statistics.median(cpu_seconds(one.proc_folder()) for one in daemons), 2)
        return Copies(_whole(folder, targets.values()), seconds, _cpu_seconds(sender.stderr), each)


def resent_after_killing(end: str, folder: Path, size: int) -> float:
    """The first run goes on until a receiver has half of the bytes. If that one is killed, so that
    the others finish, the second run is for it alone."""
    with Lab(TOPOLOGY) as lab, _targets(folder) as targets:
        receivers, core = _receive(lab, targets), lab.routers["core"]
        sender = lab.hosts["source"].start([*_send(folder), "--rate", 2 * size])
        wait_until(
            lambda: core.counters().ports[RECEIVERS[0]].sent_bytes > 0.54 * size,
            "the transfer does not get halfway",
            _SECONDS,
        )
        (sender if end == "sender" else receivers[0]).send_signal(signal.SIGKILL)
        sender.wait(_SECONDS)
        ended = RECEIVERS if end == "receiver" else []
        for receiver in receivers[: len(ended)]:
            receiver.wait(60)
        _receive(lab, {name: targets[name] for name in ended})
        sent = json.loads(lab.hosts["source"].run(_send(folder), timeout=_SECONDS).stdout)
        if _whole(folder, targets.values()) != len(RECEIVERS):
            raise OSError(f"after the {end} was killed, a copy is not whole")
        return round(float(sent["sent_bytes"] / sent["bytes"]), 3)


def run(files: int = FILES, size: int = SIZE) -> Outcome:
    with tempfile.TemporaryDirectory(prefix="dataplane-") as root:
        if shutil.disk_usage(root).free < (needed := (len(RECEIVERS) + 2) * size):
            raise OSError(f"the lab needs {needed // 10**9} GB in {root}; set TMPDIR")
        make_folder(folder := Path(root, "build"), files, size)
        ways = {"dataplane": by_multicast(folder), "uftp": by_uftp(folder)}
        resent = {end: resent_after_killing(end, folder, size) for end in ("sender", "receiver")}
    found = {name: one for name, one in ways.items() if one}
    return Outcome(files, size, len(RECEIVERS), found, resent)
