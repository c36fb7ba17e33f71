"""Routes many flows over few links, each within its delay bound."""

from dataplane.planning.aggregation.flows import Flow, read_flows, sample
from dataplane.planning.aggregation.planner import Aggregation, Late, Path, Rules, aggregate

__all__ = ["Aggregation", "Flow", "Late", "Path", "Rules", "aggregate", "read_flows", "sample"]
