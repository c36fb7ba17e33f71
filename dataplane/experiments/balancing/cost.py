"""Figure 7.25: what 6LB's packets cost beside Maglev's."""

import json
import subprocess
import sys

from dataplane.experiments.figure import Figure, Panel


def balancer_cost(seed: int, rounds: int = 15) -> Figure:
    command = [sys.executable, "-m", "dataplane", "bench", "--json", "--no-peers"]
    options = ["--only", "6lb-*-over-maglev", "--rounds", str(rounds)]
    done = subprocess.run([*command, *options], capture_output=True, text=True, check=False)
    if done.returncode:
        raise OSError(f"the benchmark has failed: {done.stderr.strip()}")
    rows = json.loads(done.stdout)["results"]
    curves = {
        name: [round(1000 / row[key], 1) for row in rows]
        for name, key in (("Maglev", "peer_ns_per_packet"), ("6LB", "ns_per_packet"))
    }
    return Figure(
        "Figure 7.25: packets of established flows, on one core",
        {"overhead_percent": round(100 / min(row["speedup"] for row in rows) - 100, 1)},
        "These are rows of `dataplane bench`, on memory ports. Both sides insert an SRH, where the "
        "thesis's Maglev encapsulates in GRE.",
        [Panel("", "million packets a second", ["1,000 flows", "a million flows"], curves)],
    )
