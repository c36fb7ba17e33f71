"""Places tasks on machines, for throughput and at a low cost of migration."""

from dataplane.planning.placement.cluster import Cluster, Demand, Task, read_demands
from dataplane.planning.placement.front import Front, Placement
from dataplane.planning.placement.planner import place
from dataplane.planning.placement.sampling import sample

__all__ = ["Cluster", "Demand", "Front", "Placement", "Task", "place", "read_demands", "sample"]
