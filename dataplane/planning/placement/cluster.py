"""Machines, their tasks, and what those would send to each other."""

import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, model_validator

from dataplane.files.sheets import ENDS, Column, read_rows
from dataplane.inputs import (
    Finite,
    InputError,
    Model,
    Rate,
    Whole,
    check_known,
    explained,
    located,
    parse_rate,
    suggest,
)
from dataplane.planning.documents import Document
from dataplane.planning.graph import Id

MAX_MACHINES = 2000
Cpu = Annotated[Finite, Field(ge=0, le=1e15)]
_RATE = Column(("rate", "demand", "throughput", "bandwidth", "traffic"), numeric=True)


def check_machines(count: int) -> None:
    if not 1 <= count <= MAX_MACHINES:
        raise InputError(f"a cluster has 1 to {MAX_MACHINES} machines; keep to that")


def _rate_or_zero(value: Any) -> float:
    is_zero = re.fullmatch(r"0+(\.0*)? ?[kmgt]?(bit/s|bit|bps|b/s)?", str(value).strip().lower())
    return 0 if is_zero else parse_rate(value)


class Task(Model):
    """`size` is what moving it costs. One with no `machine` has just arrived."""

    id: Id
    cpu: Cpu = 1
    size: Annotated[Whole, Field(ge=1, le=10**12)] = 1
    machine: Id | None = None


class Demand(Model):
    """Bit/s from one task to another."""

    source: Id
    destination: Id
    rate: Annotated[float, PlainValidator(_rate_or_zero)]

    def _check(self, tasks: Collection[str]) -> None:
        for end in (self.source, self.destination):
            check_known("task", end, tasks)
        if self.source == self.destination:
            raise InputError(f"both ends are {self.source!r}; name two tasks")


class Cluster(Document):
    """`machines` are nodes of a topology, with their CPU capacities. `loopback` is the rate within
    each, and `link_capacity` that of links which have no lower `rate`."""

    machines: Mapping[Id, Cpu]
    tasks: tuple[Task, ...]
    demands: tuple[Demand, ...] = ()
    loopback: Rate | None = None
    link_capacity: Rate | None = None

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        check_machines(len(self.machines))
        ids: set[str] = set()
        for index, task in enumerate(self.tasks):
            if task.id in ids:
                raise InputError(f"tasks[{index}]: the id {task.id!r} is taken; choose another")
            if task.machine is not None and task.machine not in self.machines:
                fix = suggest(task.machine, self.machines)
                raise InputError(f"tasks[{index}]: there is no machine {task.machine!r}; {fix}")
            ids.add(task.id)
        for index, demand in enumerate(self.demands):
            with located(f"demands[{index}]"):
                demand._check(ids)
        return self


def read_demands(path: str | os.PathLike[str], cluster: Cluster) -> Cluster:
    """The cluster with the demands of a CSV or JSON file, in place of its own."""
    tasks, demands = {task.id for task in cluster.tasks}, []
    with located(path):
        for place, cells in read_rows(Path(path), "demands", (*ENDS, _RATE)):
            with located(place), explained():
                demands.append(Demand.model_validate(cells))
                demands[-1]._check(tasks)
    return cluster.model_copy(update={"demands": tuple(demands)})
