"""Planners. They compute on a topology, and know nothing of ports."""
