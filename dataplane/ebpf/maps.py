"""The maps that all programs of one router read."""

import mmap
import os
import re
from contextlib import ExitStack, suppress
from pathlib import Path

from dataplane.engine.drivers import bpf
from dataplane.engine.native import CData, ffi, lib
from dataplane.engine.workers.group import Workers

_BUCKET, _MAC = 64, 6  # bytes
MOST_ROUTES = 1 << 24


def _possible_cpus() -> int:
    listed = Path("/sys/devices/system/cpu/possible").read_text()
    return int(re.findall(r"\d+", listed)[-1]) + 1


def _clock_offset() -> int:
    """Of this process's time namespace, which the kernel's own clock lacks."""
    with suppress(OSError):
        _, seconds, nanoseconds, *_ = Path("/proc/self/timens_offsets").read_text().split()
        return (int(seconds) * 10**9 + int(nanoseconds)) % 2**64
    return 0


class Maps:
    """`c` is the `struct dp_ebpf` that keeps them."""

    def __init__(self, resources: ExitStack) -> None:
        self._resources, self.fds, self._mapped = resources, dict[str, int](), list[CData]()
        self.memory, count = self._share("memory", "struct dp_ebpf_memory", 1), _possible_cpus()
        self.memory.clock_offset = _clock_offset()
        route = ffi.sizeof("struct dp_route_key"), ffi.sizeof("struct dp_route_value")
        neighbour = ffi.sizeof("struct dp_neighbour_key"), _MAC, lib.DP_MAX_NEIGHBOURS
        self.c: CData = ffi.new("struct dp_ebpf *")
        self.c.memory, self.c.cpu_count = self.memory, count
        self.c.cpus = self._share("cpus", "struct dp_ebpf_cpu", count)
        lazily = bpf.NO_PREALLOCATION
        self.c.routes = self._create("routes", bpf.LPM_TRIE, *route, MOST_ROUTES + 1, lazily)
        self.c.neighbours = self._create("neighbours", bpf.HASH, *neighbour, lazily)
        model = self._flow_table(1)
        self._create("flows", bpf.ARRAY_OF_MAPS, 4, 4, lib.DP_MAX_WORKERS, 0, model)

    def share_flows(self, tables: CData, workers: Workers) -> None:
        """A router keeps its flow tables for good. Raises OSError if there is no memory."""
        if self.memory.flow_buckets:
            return
        for index in range(len(workers.each)):
            fd = self._flow_table(tables[index].bucket_count)
            if not workers.call(lib.dp_ebpf_share_flows, tables[index], fd, worker=None):
                raise OSError("a flow table cannot be mapped")
            bpf.update(self.fds["flows"], index, fd)
        self.memory.flow_buckets = tables[0].bucket_count

    def _flow_table(self, buckets: int) -> int:
        fd = bpf.create_map(bpf.ARRAY, 4, _BUCKET, buckets, bpf.MAPPABLE | bpf.INNER_MAP)
        self._resources.callback(os.close, fd)
        return fd

    def _create(self, name: str, *shape: int) -> int:
        self.fds[name] = fd = bpf.create_map(*shape)
        self._resources.callback(os.close, fd)
        return fd

    def _share(self, name: str, kind: str, count: int) -> CData:
        fd = self._create(name, bpf.ARRAY, 4, ffi.sizeof(kind), count, bpf.MAPPABLE)
        self._mapped.append(ffi.from_buffer(mmap.mmap(fd, ffi.sizeof(kind) * count)))
        return ffi.cast(f"{kind} *", self._mapped[-1])
