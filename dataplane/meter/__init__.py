"""Counts the traffic that ports receive, by its source and destination address."""

from dataplane.meter.install import Meter, Traffic, read
from dataplane.meter.install import install as _section  # noqa: F401

__all__ = ["Meter", "Traffic", "read"]
