"""Plans multicast sessions whose traffic must pass a chain of services."""

from dataplane.planning.multicast.checker import check
from dataplane.planning.multicast.ledger import LinkLoad, ServiceLoad
from dataplane.planning.multicast.plan import Hop, Plan, Tree, Visit
from dataplane.planning.multicast.planner import Planner
from dataplane.planning.multicast.sampling import sample
from dataplane.planning.multicast.workload import Service, Session, Workload

__all__ = [
    "Hop",
    "LinkLoad",
    "Plan",
    "Planner",
    "Service",
    "ServiceLoad",
    "Session",
    "Tree",
    "Visit",
    "Workload",
    "check",
    "sample",
]
