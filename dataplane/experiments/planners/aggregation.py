"""The slides' sweeps of flow aggregation: against the delay bound, and the number of flows."""

from collections.abc import Sequence

from dataplane.experiments.figure import Figure, Panel
from dataplane.experiments.parallel import on_all_cores
from dataplane.inputs import checked
from dataplane.planning.aggregation import aggregate, sample
from dataplane.topology import Topology

_ALGORITHMS = ("least-delay", "fewest-hops", "heuristic", "local-search")
_ALPHAS, _COUNTS = (1, 1.25, 1.5, 2, 3), (100, 300, 1000, 3000)
_USUAL_ALPHA, _USUAL_COUNT = 2, 1000


def _arcs(run: tuple[dict[str, object], int, float, int]) -> list[int]:
    shape, count, alpha, seed = run
    topology = checked(Topology, {"shape": shape | {"seed": seed}})
    flows = sample(topology, count, seed=seed)
    return [
        len(aggregate(topology, flows, algorithm=name, alpha=alpha, seed=seed).arcs)
        for name in _ALGORITHMS
    ]


def aggregation_sweeps(
    seed: int, large: int = 500, alphas: Sequence[float] = _ALPHAS, counts: Sequence[int] = _COUNTS
) -> Figure:
    shapes = {
        f"{kind}, {nodes} nodes": {"name": kind, "nodes": nodes, "degree": degree}
        for nodes, degrees in ((50, (4, 4)), (large, (30, 4)))
        for kind, degree in zip(("random", "scale-free"), degrees, strict=True)
    }
    points = [*((_USUAL_COUNT, one) for one in alphas), *((one, _USUAL_ALPHA) for one in counts)]
    arcs = on_all_cores(
        _arcs, {name: [(shape, *one, seed) for one in points] for name, shape in shapes.items()}
    )
    sweeps = (
        ("delay bound over the longest least delay", alphas, slice(len(alphas))),
        ("flows", counts, slice(len(alphas), None)),
    )
    panels = [
        Panel(
            label,
            f"arcs: {name}",
            x,
            dict(zip(_ALGORITHMS, zip(*rows[part], strict=True), strict=True)),
            logarithmic=x is counts,
        )
        for label, x, part in sweeps
        for name, rows in arcs.items()
    ]
    at = _ALGORITHMS.index("heuristic")
    usual = [rows[alphas.index(_USUAL_ALPHA)] for rows in arcs.values()]
    savings = (100 - 100 * row[at] / min(row[:at]) for row in usual)
    loosened = (100 - 100 * rows[len(alphas) - 1][at] / rows[0][at] for rows in arcs.values())
    return Figure(
        "Flow aggregation: the arcs that carry flows",
        {
            "least_saving_percent": round(min(savings), 1),
            "least_gain_of_loose_bound_percent": round(min(loosened), 1),
        },
        f"The upper four have {_USUAL_COUNT:,} flows, "
        f"and the lower four a bound of {_USUAL_ALPHA}. "
        "The slides' text gives no figures.",
        panels,
    )
