"""bmv2 in a lab, between a router's links and its engine, where a SUME board would be."""

import logging
import subprocess
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from dataplane.engine.rib.settings import Settings, changed
from dataplane.engine.runtime.live import LiveRouter
from dataplane.inputs import InputError, located
from dataplane.lab.host import Host
from dataplane.lab.namespaces import Namespace
from dataplane.p4 import commands, project
from dataplane.p4.board import Board
from dataplane.p4.build import missing_programs
from dataplane.p4.compiler import compile_design, left_to_host
from dataplane.p4.design import Design
from dataplane.p4.targets import BMV2, ProgramName

PROGRAMS = {
    "p4c-bm2-ss": "install p4c with its bmv2 back end",
    "simple_switch": "install bmv2",
    "simple_switch_CLI": "install bmv2 with Thrift",
}
_THRIFT_PORT = 9090
log = logging.getLogger("dataplane")


class Bmv2:
    """simple_switch in a host's namespace. `interfaces` are by port number."""

    def __init__(self, host: Host, compiled: Path, interfaces: Mapping[int, str]) -> None:
        self._host = host
        ports = [word for port, name in interfaces.items() for word in ("-i", f"{port}@{name}")]
        notices = f"ipc://{compiled.with_name('notices')}"
        words = ["simple_switch", *ports, "--notifications-addr", notices, compiled]
        process = host.start(words)
        try:
            host.wait_for_port(_THRIFT_PORT)
        except TimeoutError:
            raise OSError(f"bmv2 does not start: {process.stderr or process.stdout}") from None

    def tell(self, lines: Iterable[str]) -> None:
        """simple_switch_CLI goes on after a fault and ends well, so its words are read."""
        with tempfile.TemporaryFile("w+") as file:
            file.writelines(f"{line}\n" for line in lines)
            file.seek(0)
            done = self._host.run(["simple_switch_CLI"], stdin=file, timeout=None, check=False)
        faults = [one for one in done.stdout.splitlines() if "Error" in one or "Invalid" in one]
        if faults or done.returncode:
            raise OSError(f"bmv2 refuses its entries: {faults[0] if faults else done.stderr}")


def compile_p4(source: Path, *options: str | Path) -> Path:
    compiled = source.with_suffix(".json")
    words = ["p4c-bm2-ss", *options, "-o", compiled, source]
    done = subprocess.run(words, capture_output=True, text=True)
    if done.returncode:
        raise OSError(f"p4c refuses {source.name}: {done.stderr}")
    return compiled


def host_interface(port: int) -> str:
    """Its name has a dot, which no node's has."""
    return f"host.{port}"


class Switch:
    """Runs a configuration's program on the interfaces that its ports name."""

    def __init__(self, host: Host, config: Settings, program: ProgramName | None) -> None:
        for name, fix in missing_programs(PROGRAMS).items():
            raise InputError(f"{config.origin}: p4 needs {name}, which is not on PATH; {fix}")
        board = Board(config, BMV2, leave_to_host=True)
        with located(config.origin):
            self.design = design = compile_design(board, program)
        for note in board.notes:
            if note != left_to_host("srv6", design.program):  # every lab's router has an End
                log.warning("%s: %s", config.origin, note)
        interfaces, namespace = {}, host.namespace
        for name, port in design.ports.items():
            interfaces[BMV2.wire(port)] = config.ports[name].interface or name
            if BMV2.host(port) in interfaces:
                continue
            own = interfaces[BMV2.host(port)] = f"switch.{port}"
            ends = [
                {"ifname": one, "mtu": config.ports[name].mtu or 1500}
                for one in (own, host_interface(port))
            ]
            namespace.call("veth", end=ends[0], peer=ends[1], peer_namespace=namespace.number)
            namespace.call("configure", interfaces={one["ifname"]: {} for one in ends}, gateways=[])
            namespace.call("finish_checksums", name=host_interface(port))
        with ExitStack() as resources:
            folder = Path(resources.enter_context(tempfile.TemporaryDirectory()))
            project.write(folder, project.sources(design))
            self._bmv2 = Bmv2(host, compile_p4(folder / "src" / f"{design.top}.p4"), interfaces)
            self._bmv2.tell(commands.whole(design))
            self._resources = resources.pop_all()

    def prepare(self, config: Settings) -> Design:
        board = Board(config, BMV2, leave_to_host=True)
        with located(config.origin):
            return compile_design(board, former=self.design)

    def follow(self, design: Design) -> None:
        self._bmv2.tell(commands.update(self.design, design))
        self.design = design

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()


class SwitchedRouter(LiveRouter):
    """The engine behind a switch. Its counters show only what is left to it."""

    def __init__(
        self,
        config: Settings,
        switch: Switch,
        namespace: Namespace,
        far_ends: Mapping[str, Namespace],
    ) -> None:
        self._switch = switch
        places = dict.fromkeys(config.ports, namespace)
        super().__init__(self._behind(config), namespaces=places, far_ends=far_ends)

    def reconfigure(self, config: Settings) -> None:
        design = self._switch.prepare(config)
        super().reconfigure(self._behind(config))
        self._switch.follow(design)

    def _behind(self, config: Settings) -> Settings:
        ports = dict(config.ports)
        for name, number in self._switch.design.ports.items():
            ports[name] = ports[name].model_copy(update={"interface": host_interface(number)})
        return changed(config, ports=ports)
