"""Describes the engine to cffi. Python sees each header as far as its "C only" comment."""

import os
import re
from pathlib import Path

from cffi import FFI

ROOT = Path("csrc")
# Instrumented code takes several times as long to compile at -O3.
OPTIMISE = "-O1" if "-fsanitize" in os.environ.get("CFLAGS", "") else "-O3"
HEADERS = [
    "core/frame.h",
    "core/hash.h",
    "core/lpm.h",
    "core/tables.h",
    "core/timer.h",
    "core/watch.h",
    "core/worker.h",
    "core/workers.h",
    "core/steps.h",
    "core/map.h",
    "core/python.h",
    "rib/table.h",
    "rib/lines.h",
    "kernel/netlink.h",
    "ip/ip.h",
    "ports/memory.h",
    "ports/live.h",
    "ports/threads.h",
    "ports/signals.h",
    "srv6/hmac.h",
    "srv6/insert.h",
    "srv6/tunnel.h",
    "srv6/endpoint.h",
    "srv6/proxy.h",
    "srv6/replicate.h",
    "mobility/mobility.h",
    "balance/table.h",
    "balance/carrier.h",
    "balance/message.h",
    "balance/balance.h",
    "balance/load.h",
    "balance/agent.h",
    "balance/saving.h",
    "bier/bier.h",
    "bier/inbox.h",
    "bier/membership.h",
    "bier/reliable/reliable.h",
    "ebpf/records.h",
    "ebpf/ebpf.h",
    "impair/channel.h",
    "impair/impair.h",
    "sim/sim.h",
    "sim/requests.h",
    "sim/streams.h",
    "bench/load.h",
    "graph/graph.h",
    "graph/steiner.h",
    "graph/segments.h",
    "graph/oktopus.h",
    "graph/online.h",
    "graph/aggregate.h",
    "graph/placement.h",
    "meter/meter.h",
]
STEP_TYPE = r"(\*|\b(void|bool|int|unsigned|size_t|u?int\d+_t|dp_function))\s*$"


def declarations(header: str) -> str:
    text = (ROOT / header).read_text().partition("/* C only. */")[0]
    return re.sub(r"^#.*$", "", text, flags=re.MULTILINE)


def step_functions(declared: str) -> str:
    """C for `dp_step_functions`: see core/steps.h."""
    source, rows = [], []
    prototypes = re.findall(r"^(\w[\w *]*?)(dp_\w+)\(([^()]*)\);", declared, re.MULTILINE)
    for result, name, listed in prototypes:
        kinds = [
            re.sub(r"\w+(\[\w*\])?$", lambda last: "*" if last[1] else "", one.strip())
            for one in listed.split(",")
        ]
        if len(kinds) > 6 or not all(re.search(STEP_TYPE, one) for one in (result, *kinds)):
            continue
        call = f"{name}({', '.join(f'({kind})a[{n}]' for n, kind in enumerate(kinds))})"
        body = f"{call}; return 0;" if result.strip() == "void" else f"return (uint64_t){call};"
        source.append(f"static uint64_t step_{name}(const uint64_t *a) {{ {body} }}")
        rows.append(f'{{"{name}", step_{name}}}')
    table = f"const struct dp_step_function dp_step_functions[] = {{{', '.join(rows)}}};"
    return "\n".join([*source, table])


DECLARED = "\n".join(declarations(header) for header in HEADERS)
ffi = FFI()
ffi.cdef(DECLARED)
ffi.cdef("extern const struct dp_step_function dp_step_functions[...];")
ffi.cdef('extern "Python" void dp_python_call(void *handle, struct dp_batch *batch);')
ffi.set_source(
    "dataplane.engine._native",
    "\n".join(f'#include "{header}"' for header in HEADERS) + "\n" + step_functions(DECLARED),
    sources=sorted(str(path) for path in ROOT.rglob("*.c")),
    depends=sorted(str(path) for path in ROOT.rglob("*.h")),
    include_dirs=[str(ROOT)],
    libraries=["m", "pthread"],
    define_macros=[("_GNU_SOURCE", "1")],
    # Symbols stay visible for C plugins, but the engine's own calls are direct.
    extra_compile_args=["-std=c11", OPTIMISE, "-fno-semantic-interposition"],
    extra_link_args=["-Wl,-Bsymbolic"],
)
