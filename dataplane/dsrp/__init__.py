"""DSRP: controllers that route connections through services, across autonomous systems."""

from dataplane.dsrp.client import Client, Connection, RefusedError
from dataplane.dsrp.node import Node
from dataplane.dsrp.settings import ControllerSettings, NodeSettings

__all__ = ["Client", "Connection", "ControllerSettings", "Node", "NodeSettings", "RefusedError"]
