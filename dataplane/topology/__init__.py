"""The one description of a network, for labs, simulations and planners."""

from dataplane.topology.events import Event
from dataplane.topology.model import (
    Command,
    Group,
    HostNode,
    Link,
    Pool,
    RouterNode,
    Topology,
    Workload,
)
from dataplane.topology.traffic import Requests, Stream

__all__ = [
    "Command",
    "Event",
    "Group",
    "HostNode",
    "Link",
    "Pool",
    "Requests",
    "RouterNode",
    "Stream",
    "Topology",
    "Workload",
]
