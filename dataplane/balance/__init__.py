"""Load balancing behind a virtual address."""

from dataplane.balance.agent import install as _agents  # noqa: F401
from dataplane.balance.install import install as _services  # noqa: F401
from dataplane.balance.install import install_flows as _flows  # noqa: F401
from dataplane.balance.queries import AgentState, Placement, ServerState, agents, servers, where
from dataplane.balance.settings import Agent, Backend, Flows, Health, Scale, Service
from dataplane.balance.signals import LoadCounter

__all__ = [
    "Agent",
    "AgentState",
    "Backend",
    "Flows",
    "Health",
    "LoadCounter",
    "Placement",
    "Scale",
    "ServerState",
    "Service",
    "agents",
    "servers",
    "where",
]
