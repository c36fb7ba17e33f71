"""Times VPP on one case: one thread, fed by its packet generator, in a namespace of its own."""

import re
import signal
import socket
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

from dataplane.bench.cases import GATEWAY, IN_MAC, NEIGHBOURS, OUT_MAC, PREFIXES, Case
from dataplane.bench.ours import BenchError
from dataplane.engine.capture import PcapWriter
from dataplane.lab import Lab, Topology

_MARK = "end-of-answer"
_PATIENCE = 30
_HEAP_MB = 768
# Making and sinking frames is left out on both sides.
_NOT_TIMED = ("pg-input", "pg1-tx")
_BASE = [
    f"create packet-generator interface pg0 hw-addr {IN_MAC}",
    f"create packet-generator interface pg1 hw-addr {OUT_MAC}",
    "set interface ip address pg0 2001:db8:a::1/64",
    "set interface ip address pg1 2001:db8:b::1/64",
    "ip6 nd pg0 ra-suppress",
    "ip6 nd pg1 ra-suppress",
    "set interface state pg0 up",
    "set interface state pg1 up",
    *(f"set ip neighbor pg1 {address} {mac} static" for address, mac in NEIGHBOURS.items()),
    *(f"ip route add {prefix} via {GATEWAY} pg1" for prefix in PREFIXES),
]


def has_huge_pages() -> bool:
    """Whether enough are reserved for VPP. Left to itself it would reserve them, for good."""
    memory = dict(re.findall(r"(\w+):\s+(\d+)", Path("/proc/meminfo").read_text()))
    free = int(memory.get("HugePages_Free", 0)) * int(memory.get("Hugepagesize", 0))
    return free >= (_HEAP_MB + 128) << 10


def _startup(folder: str, core: int) -> str:
    pages = "default-hugepage" if has_huge_pages() else "default"
    return f"""
        unix {{ interactive cli-no-banner cli-no-pager runtime-dir {folder} }}
        api-segment {{ prefix {Path(folder).name} }}
        cpu {{ main-core {core} }}
        memory {{ main-heap-size {_HEAP_MB}M main-heap-page-size {pages} }}
        buffers {{ page-size {pages} }}
        plugins {{ plugin default {{ disable }} plugin lb_plugin.so {{ enable }} }}
    """


class Vpp:
    def __init__(self, case: Case, core: int) -> None:
        self._case = case
        with ExitStack() as resources:
            folder = resources.enter_context(tempfile.TemporaryDirectory(prefix="dataplane-"))
            lab = resources.enter_context(Lab(Topology._checked({"hosts": ["vpp"]})))
            Path(folder, "startup.conf").write_text(_startup(folder, core))
            self._console, theirs = socket.socketpair()
            resources.enter_context(self._console).settimeout(_PATIENCE)
            with theirs:
                command = ["vpp", "-c", f"{folder}/startup.conf"]
                self._process = lab.hosts["vpp"].start(command, stdin=theirs, stdout=theirs)
            resources.callback(self._stop)
            self._set_up(Path(folder, "load.pcap"))
            self._resources = resources.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def measure(self, packets: int) -> float:
        """Nanoseconds a packet, summed over the nodes from ethernet-input to interface output."""
        self._process.send_signal(signal.SIGCONT)
        self._ask(
            "clear runtime",
            "clear interfaces",
            f"packet-generator configure load limit {packets}",
            "packet-generator enable-stream load",
        )
        deadline = time.monotonic() + _PATIENCE
        while re.search(r"load\s+Yes", self._ask("show packet-generator")):
            if time.monotonic() > deadline:
                raise BenchError("VPP's packet generator does not finish")
            time.sleep(0.1)
        runtime, interface = self._ask("show runtime"), self._ask("show interface pg1")
        self._process.send_signal(signal.SIGSTOP)  # it shares our core, and never quite sleeps
        sent = re.search(r"tx packets\s+(\d+)", interface)
        # It adds a few multicast listener reports of its own.
        if not sent or not 0 <= int(sent[1]) - packets * self._case.copies < 20:
            raise BenchError(f"{self._case.name}: VPP did not forward every frame:\n{runtime}")
        rows = re.findall(r"^(\S+)\s+active\s+\d+\s+(\d+)\s+\d+\s+(\S+)", runtime, re.MULTILINE)
        clocks = sum(
            int(vectors) * float(each) for node, vectors, each in rows if node not in _NOT_TIMED
        )
        return clocks / packets / self._gigahertz

    def _set_up(self, capture: Path) -> None:
        case = self._case
        model = case.vpp_frame or case.frame
        frames = case.frames(model)
        with capture.open("wb") as file:
            writer = PcapWriter(file, nanoseconds=False)
            for start in range(0, len(frames), len(model)):
                writer.write(0, frames[start : start + len(model)])
        about = self._ask("show version", "show cpu")
        version, rate = (
            re.search(r"vpp (v\S+)", about),
            re.search(r"Base frequency:\s+([\d.]+) GHz", about),
        )
        if not version or not rate:
            raise BenchError(f"cannot read VPP's version and clock rate from:\n{about}")
        self.version, self._gigahertz = version[1], float(rate[1])
        stream = (
            f"packet-generator new {{ name load source pg0 node ethernet-input pcap {capture} }}"
        )
        self._ask(*_BASE, *case.vpp, stream)

    def _ask(self, *commands: str) -> str:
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

    def _stop(self) -> None:
        """Politely, so that it removes its shared memory."""
        self._process.send_signal(signal.SIGCONT)
        self._process.send_signal(signal.SIGTERM)
        self._process.wait(_PATIENCE)
