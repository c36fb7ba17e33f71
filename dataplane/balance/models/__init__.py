"""Queueing models of the balancer's modes. Arrivals are Poisson, each server works off one
request at a time, service times are exponential, and their mean is the unit of time."""

from dataplane.balance.models.chain import Chain
from dataplane.balance.models.hunting import Hunting
from dataplane.balance.models.sizing import Size, size

__all__ = ["Chain", "Hunting", "Size", "size"]
