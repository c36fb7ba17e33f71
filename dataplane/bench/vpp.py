"""Runs VPP with one thread, in a namespace, and times it on one case."""

import re
import signal
import socket
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from dataplane.bench.cases import Case
from dataplane.bench.ours import BenchError
from dataplane.bench.packets import ADDRESSES, IN_MAC, KNOWN_MACS, OUT_MAC, ROUTES
from dataplane.engine.observe.capture import PcapWriter
from dataplane.inputs import checked
from dataplane.lab import Lab, Topology
from dataplane.lab.host import Host

_MARK = "end-of-answer"
_PATIENCE = 120
_HEAP_MB = 1024
# Making and sinking frames is left out on both sides.
_NOT_TIMED = ("pg-input", "pg1-tx")


def has_huge_pages() -> bool:
    """Whether enough are reserved for VPP. Left to itself it would reserve them, for good."""
    memory = dict(re.findall(r"(\w+):\s+(\d+)", Path("/proc/meminfo").read_text()))
    free = int(memory.get("HugePages_Free", 0)) * int(memory.get("Hugepagesize", 0))
    return free >= (_HEAP_MB + 128) << 10


def _startup(folder: Path, core: int, plugin: str) -> str:
    pages = "default-hugepage" if has_huge_pages() else "default"
    return f"""
        unix {{ interactive cli-no-banner cli-no-pager runtime-dir {folder} }}
        api-segment {{ prefix {folder.name} }}
        cpu {{ main-core {core} }}
        memory {{ main-heap-size {_HEAP_MB}M main-heap-page-size {pages} }}
        buffers {{ page-size {pages} }}
        statseg {{ size 128M }}
        ip6 {{ hash-buckets 131072 }}
        plugins {{ plugin default {{ disable }} plugin {plugin}_plugin.so {{ enable }} }}
    """


class Vpp:
    def __init__(self, host: Host, core: int, plugin: str, resources: ExitStack) -> None:
        self.folder = Path(
            resources.enter_context(tempfile.TemporaryDirectory(prefix="dataplane-"))
        )
        (self.folder / "startup.conf").write_text(_startup(self.folder, core, plugin))
        self._console, theirs = socket.socketpair()
        resources.enter_context(self._console).settimeout(_PATIENCE)
        with theirs:
            command = ["vpp", "-c", f"{self.folder}/startup.conf"]
            self._process = host.start(command, stdin=theirs, stdout=theirs)
        resources.callback(self._stop)
        about = self.ask("show version", "show cpu")
        version = re.search(r"vpp (v\S+)", about)
        rate = re.search(r"Base frequency:\s+([\d.]+) GHz", about)
        if not version or not rate:
            raise BenchError(f"cannot read VPP's version and clock rate from:\n{about}")
        self.version, self.gigahertz = version[1], float(rate[1])

    @staticmethod
    def addressing(interface: str, *addresses: str) -> list[str]:
        return [
            *(f"set interface ip address {interface} {address}" for address in addresses),
            f"ip6 nd {interface} ra-suppress",
            f"set interface state {interface} up",
        ]

    def ask(self, *commands: str) -> str:
        # The braces keep a command from taking the following lines for its own arguments.
        lines = [f"uncomment {{ {command} }}" for command in commands]
        answer = ""
        with suppress(OSError):
            self._console.sendall("\n".join([*lines, f"echo {_MARK}", ""]).encode())
            while more := self._console.recv(65536):
                answer += more.decode(errors="replace")
                if re.search(rf"(?<!echo ){_MARK}", answer):
                    return answer
        raise BenchError(f"VPP does not answer: {answer} {self._process.stderr}")

    def pause(self) -> None:
        """It shares a core, and never quite sleeps."""
        self._process.send_signal(signal.SIGSTOP)

    @contextmanager
    def running(self) -> Iterator[None]:
        self._process.send_signal(signal.SIGCONT)
        yield
        self.pause()

    def _stop(self) -> None:
        """Politely, so that it removes its shared memory."""
        self._process.send_signal(signal.SIGCONT)
        self._process.send_signal(signal.SIGTERM)
        self._process.wait(_PATIENCE)


class GeneratedLoad:
    """VPP, fed by its packet generator."""

    def __init__(self, case: Case, core: int, resources: ExitStack) -> None:
        lab = resources.enter_context(Lab(checked(Topology, {"hosts": ["vpp"]})))
        self._vpp = vpp = Vpp(lab.hosts["vpp"], core, case.vpp_plugin, resources)
        self._copies, self.version = case.copies, vpp.version
        capture, script = vpp.folder / "load.pcap", vpp.folder / "case.cli"
        with capture.open("wb") as file:
            writer = PcapWriter(file, nanoseconds=False)
            for frame in case.frames if case.vpp_frames is None else case.vpp_frames:
                writer.write(0, bytes(frame))
        script.write_text("".join(f"{line}\n" for line in ("echo", *case.vpp)))
        vpp.ask(
            f"create packet-generator interface pg0 hw-addr {IN_MAC}",
            f"create packet-generator interface pg1 hw-addr {OUT_MAC}",
            *vpp.addressing("pg0", *ADDRESSES["in0"]),
            *vpp.addressing("pg1", *ADDRESSES["out0"]),
            *(f"set ip neighbor pg1 {address} {mac} static" for address, mac in KNOWN_MACS.items()),
            *(f"ip route add {prefix} via {via} pg1" for prefix, via in ROUTES.items()),
            f"exec {script}",
            f"packet-generator new {{ name load source pg0 node ethernet-input pcap {capture} }}",
        )
        vpp.pause()

    def measure(self, packets: int) -> float:
        """Nanoseconds a packet, summed over the nodes from ethernet-input to interface output."""
        vpp = self._vpp
        with vpp.running():
            vpp.ask(
                "clear runtime",
                "clear interfaces",
                f"packet-generator configure load limit {packets}",
                "packet-generator enable-stream load",
            )
            deadline = time.monotonic() + _PATIENCE
            while re.search(r"load\s+Yes", vpp.ask("show packet-generator")):
                if time.monotonic() > deadline:
                    raise BenchError("VPP's packet generator does not finish")
                time.sleep(0.1)
            runtime, interface = vpp.ask("show runtime"), vpp.ask("show interface pg1")
        sent = re.search(r"tx packets\s+(\d+)", interface)
        # It adds a few multicast listener reports of its own.
        if not sent or not 0 <= int(sent[1]) - packets * self._copies < 20:
            raise BenchError(f"VPP did not forward every frame:\n{runtime}")
        rows = re.findall(r"^(\S+)\s+active\s+\d+\s+(\d+)\s+\d+\s+(\S+)", runtime, re.MULTILINE)
        clocks = sum(
            int(vectors) * float(each) for node, vectors, each in rows if node not in _NOT_TIMED
        )
        return clocks / packets / vpp.gigahertz
