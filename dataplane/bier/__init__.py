"""BIER (RFC 8279 and RFC 8296), and reliable multicast over it.

The Scapy layers are in `dataplane.bier.layers`, and the thesis's models in `dataplane.bier.models`.
"""

from dataplane.bier.install import install as _section  # noqa: F401
from dataplane.bier.reliable.outgoing import Receipt
from dataplane.bier.reliable.policies import Peers, peer_policy
from dataplane.bier.reliable.settings import Reliable
from dataplane.bier.reliable.sockets import Origin, Socket
from dataplane.bier.settings import Bier, Egress, Ingress, Neighbour

__all__ = [
    "Bier",
    "Egress",
    "Ingress",
    "Neighbour",
    "Origin",
    "Peers",
    "Receipt",
    "Reliable",
    "Socket",
    "peer_policy",
]
