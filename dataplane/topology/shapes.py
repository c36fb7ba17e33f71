"""Networks that are generated. Trees have the hosts `source` and `h1`, `h2` and so on."""

import math
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from dataplane.inputs import InputError, Lower, Model, Whole
from dataplane.topology.generators import SIZED, generate

MAX_HOSTS = 16384
Pairs = Iterator[tuple[str, str]]


class Shape(Model):
    """`link` and `host` hold keys for every link and every host."""

    name: Annotated[
        Literal[
            "datacentre", "tree", "fat-tree", "europe", "grid", "random", "scale-free", "waxman"
        ],
        Lower,
    ]
    fanouts: Annotated[
        tuple[Annotated[Whole, Field(ge=1, le=1000)], ...], Field(max_length=32)
    ] = ()
    k: Annotated[Whole, Field(ge=2, le=32, multiple_of=2)] | None = None
    nodes: Annotated[Whole, Field(ge=2, le=50_000)] | None = None
    degree: Annotated[Whole, Field(ge=2, le=32)] = 4
    seed: Annotated[Whole, Field(ge=0)] = 1
    link: dict[str, Any] = Field(default_factory=dict)
    host: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if (bool(self.fanouts), bool(self.k)) != (self.name == "tree", self.name == "fat-tree"):
            raise InputError("a tree takes `fanouts`, a fat tree `k`, and the datacentre neither")
        if bool(self.nodes) != (self.name in SIZED):
            raise InputError(f"`nodes` belongs to the shapes {', '.join(SIZED)}, which need it")
        if math.prod(self.fanouts) > MAX_HOSTS:
            raise InputError(f"fanouts: that is over {MAX_HOSTS} hosts; use fewer")
        return self

    def _expand(self) -> dict[str, Any]:
        if self.nodes or self.name == "europe":
            keys = generate(self.name, self.nodes or 0, self.degree, self.seed)
            return {"routers": keys["routers"], "links": [one | self.link for one in keys["links"]]}
        pairs = [*(_fat_tree(self.k) if self.k else _tree(self.fanouts or (2, 2, 10)))]
        names = dict.fromkeys(name for pair in pairs for name in pair)
        hosts = {name: self.host for name in names if name[0] in "sh"}
        return {
            "hosts": hosts,
            "routers": {name: {} for name in names if name not in hosts},
            "links": [self.link | {"ends": pair} for pair in pairs],
        }


def _tree(fanouts: tuple[int, ...]) -> Pairs:
    """Below `core`, the routers at depth 1 are `r1-1`, `r1-2` and so on."""
    yield "source", "core"
    parents = ["core"]
    for depth, fanout in enumerate(fanouts, 1):
        prefix = "h" if depth == len(fanouts) else f"r{depth}-"
        children = [f"{prefix}{number + 1}" for number in range(len(parents) * fanout)]
        yield from ((parents[number // fanout], child) for number, child in enumerate(children))
        parents = children


def _fat_tree(k: int) -> Pairs:
    """Al-Fares et al., 2008: k pods. The source is at the first core."""
    half = k // 2
    yield "source", "core1"
    for pod in range(k):
        for first in range(half):
            aggregation, edge = (f"{kind}{pod * half + first + 1}" for kind in ("agg", "edge"))
            for second in range(half):
                yield f"core{first * half + second + 1}", aggregation
                yield aggregation, f"edge{pod * half + second + 1}"
                yield edge, f"h{(pod * half + first) * half + second + 1}"
