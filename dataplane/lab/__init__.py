"""A described network, run in namespaces that end with it."""

from dataplane.lab.deployment import Deployment
from dataplane.lab.host import Host, Process
from dataplane.lab.lab import Lab
from dataplane.lab.namespaces import NamespaceError
from dataplane.topology import Topology

__all__ = ["Deployment", "Host", "Lab", "NamespaceError", "Process", "Topology"]
