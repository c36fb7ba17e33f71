"""Gives real ports the rate, delay and loss of worse links."""

from dataplane.impair.install import Impairment
from dataplane.impair.install import install as _section  # noqa: F401

__all__ = ["Impairment"]
