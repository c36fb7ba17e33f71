"""Spreads an experiment's runs over the cores."""

import itertools
import multiprocessing
import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


def on_all_cores(measure: Callable[[T], R], runs: Mapping[str, Iterable[T]]) -> dict[str, list[R]]:
    """The outcomes, by the names of their curves."""
    listed = {name: list(some) for name, some in runs.items()}
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(len(os.sched_getaffinity(0)), context) as pool:
        outcomes = pool.map(measure, itertools.chain(*listed.values()))
        return {name: [next(outcomes) for _ in some] for name, some in listed.items()}
