"""What forwards some of a router's frames in the engine's place, such as eBPF programs."""

from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from typing import Any

from dataplane.engine.native import CData
from dataplane.engine.port import Port
from dataplane.engine.rib.graph import Unit
from dataplane.engine.rib.prefixes import PrefixTable
from dataplane.engine.workers.steps import Steps


class Accelerator:
    """This one stands for none, and is false. Except for `stop`, hold the router's lock."""

    def __bool__(self) -> bool:
        return type(self) is not Accelerator

    def load(self, port: Port, index: int) -> AbstractContextManager[Any]:
        """The programs for a port's driver to attach."""
        raise NotImplementedError

    def begin(self, units: Iterable[Unit], has_new_ports: bool) -> None:
        """A transaction is about to change these units."""

    def follow(self, tables: Iterable[PrefixTable], had_steps: bool) -> None:
        """It is in force now, and its tables still tell what has changed."""

    def revise(self, service: CData, steps: Steps) -> None:
        """The steps will change a `struct dp_service` outside any transaction."""

    def follow_links(self) -> None:
        """An interface may have changed."""

    def count(self) -> int:
        """Adds its news to the workers' counters. Returns how many frames it has in hand."""
        return 0

    def gauges(self) -> Mapping[str, int]:
        return {}

    def stop(self) -> None:
        """Leaves all frames to the engine from now on."""

    def close(self) -> None:
        """Once the workers have ended."""
