"""A topology in virtual time, with a real engine in every node."""

from dataplane.sim.simulation import Simulation

__all__ = ["Simulation"]
