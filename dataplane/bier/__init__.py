"""BIER: RFC 8279 and RFC 8296. The Scapy layer is in `dataplane.bier.layers`."""

from dataplane.bier.install import install as _section  # noqa: F401
from dataplane.bier.settings import Bier, Egress, Ingress, Neighbour

__all__ = ["Bier", "Egress", "Ingress", "Neighbour"]
