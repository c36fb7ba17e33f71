"""Keeps the tree of one group while its members join and leave."""

from dataplane.planning.online.controller import Controller, Costs
from dataplane.planning.online.trace import Slot, Trace, sample

__all__ = ["Controller", "Costs", "Slot", "Trace", "sample"]
