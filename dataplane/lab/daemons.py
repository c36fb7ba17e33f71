"""BIRD and FRR, in the namespace of a lab's router."""

import logging
import os
import shutil
import signal
from collections.abc import Mapping
from contextlib import suppress
from itertools import islice, starmap
from pathlib import Path

from dataplane.deploy.plan import Plan
from dataplane.engine.native import Key
from dataplane.engine.runtime.live import LiveRouter
from dataplane.inputs import InputError, IPNetwork, located
from dataplane.lab.host import Host, Process
from dataplane.lab.namespaces import Namespace
from dataplane.lab.waiting import wait_until

_FOLDERS = ("/usr/sbin", "/usr/local/sbin", "/usr/lib/frr", "/usr/libexec/frr")
_PACKAGES = {"bird": "bird2", "birdc": "bird2"}
_SECONDS_TO_CONVERGE = 60
log = logging.getLogger("dataplane")
_FRR_PROTOCOLS = {"ospf": ("ospfd", "ospf6d"), "isis": ("isisd",), "bgp": ("bgpd",)}


def _search(program: str) -> str | None:
    return shutil.which(program) or shutil.which(program, path=":".join(_FOLDERS))


def find(program: str) -> str:
    if not (path := _search(program)):
        package = _PACKAGES.get(program, "frr")
        raise InputError(f"there is no program {program}; install the package {package}")
    return path


class Daemon:
    """A router's routing daemon. Its files are in `folder`."""

    def __init__(self, host: Host, folder: Path) -> None:
        self._host, self._folder, self._processes = host, folder, list[Process]()
        self._shell: list[object] = []

    def ask(self, command: str) -> str:
        """The output of a command for `birdc` or `vtysh`."""
        return self._host.run([*self._shell, command]).stdout

    def freeze(self) -> None:
        """Stops it without a word to its peers, as if its machine had hung."""
        for process in self._processes:
            process.send_signal(signal.SIGSTOP)

    def _start(self, control: Path, *words: object) -> None:
        self._processes.append(process := self._host.start(words))
        wait_until(lambda: control.exists() or process.poll(), f"{words[0]} does not start")
        if process.poll():
            said = (process.stderr + process.stdout).strip()
            raise InputError(f"{Path(str(words[0])).name} does not start; fix this:\n{said}")


class Bird(Daemon):
    def start(self, config: str) -> None:
        (file := self._folder / "bird.conf").write_text(config)
        self._shell = [find("birdc"), "-s", control := self._folder / "bird.ctl"]
        # BIRD opens its control socket before it reads the file, so the socket proves nothing.
        if (parsed := self._host.run([find("bird"), "-p", "-c", file], check=False)).returncode:
            raise InputError(f"BIRD refuses its configuration; fix this:\n{parsed.stderr.strip()}")
        self._start(control, find("bird"), "-f", "-c", file, "-s", control)


class Frr(Daemon):
    def start(self, config: str, programs: tuple[str, ...]) -> None:
        folder, shell = self._folder, find("vtysh")
        if os.geteuid():
            raise InputError('FRR needs root; run the lab as root, or use daemon = "bird"')
        shutil.chown(folder, "frr", "frr")
        if not self._host.namespace.read("/proc/self/mounts").count(" /var/tmp/frr "):
            self._host.namespace.call("cover", folder="/var/tmp/frr")  # it has no option for that
        for name, text in (("frr.conf", config), ("vtysh.conf", ""), ("empty.conf", "")):
            (folder / name).write_text(text)
        newer = ["mgmtd"] * bool(_search("mgmtd"))
        for name in (*newer, "zebra", "staticd", "bfdd", *programs):
            files = (
                "-f",
                folder / "empty.conf",
                "-i",
                folder / f"{name}.pid",
                "-z",
                folder / "zebra",
            )
            own = {"bfdd": ["--bfdctl", folder / "bfd"], "zebra": ["-s", 1 << 25]}.get(name, [])
            options = *files, "--vty_socket", folder, "-P", 0, "--log", "stdout", *own
            self._start(folder / f"{name}.vty", find(name), *options)
        self._shell = [shell, "--vty_socket", folder, "--config_dir", folder, "-c"]
        done = self._host.run([*self._shell[:-1], "-f", folder / "frr.conf"], check=False)
        if done.returncode:
            raise InputError(
                f"FRR refuses its configuration; fix this:\n{(done.stderr + done.stdout).strip()}"
            )


def start_daemons(
    plan: Plan, namespaces: Mapping[str, Namespace], folder: Path
) -> dict[str, Daemon]:
    settings, daemons = plan.topology.routing, dict[str, Daemon]()
    assert settings
    folder.chmod(0o711)  # FRR changes to a user of its own
    for name in plan.keys:
        host = Host(name, namespaces[name], plan.addressing, plan.folder)
        (own := folder / str(plan.addressing.numbers[name])).mkdir()
        with located(name):
            if settings.daemon == "bird":
                daemons[name] = bird = Bird(host, own)
                bird.start(plan.daemon_config(name))
            else:
                daemons[name] = frr = Frr(host, own)
                frr.start(plan.daemon_config(name), _FRR_PROTOCOLS[settings.protocol])
    return daemons


def await_routes(plan: Plan, routers: Mapping[str, LiveRouter]) -> None:
    """The user's own configuration may filter some, so it only warns of those that do not come."""
    assert plan.routing
    missing = [(name, one) for name in routers for one in plan.routing.reached(name)]

    def has(name: str, prefix: IPNetwork) -> bool:
        with (core := routers[name].core).context.lock:
            return bool(core.tables.by_id[0].prefixes[prefix.version].get(Key.of(prefix)))

    with suppress(TimeoutError):
        wait_until(lambda: all(starmap(has, missing)), "", _SECONDS_TO_CONVERGE)
    for name, prefix in islice((one for one in missing if not has(*one)), 5):
        log.warning("after %d s, %s has no route to %s", _SECONDS_TO_CONVERGE, name, prefix)
