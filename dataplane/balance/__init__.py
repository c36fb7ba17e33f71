"""Load balancing behind a virtual address."""

from dataplane.balance.maglev import install as _services  # noqa: F401
from dataplane.balance.maglev import install_flows as _flows  # noqa: F401
from dataplane.balance.settings import Backend, Flows, Service

__all__ = ["Backend", "Flows", "Service"]
