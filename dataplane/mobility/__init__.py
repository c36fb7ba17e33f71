"""Migration that loses no packet."""

from dataplane.mobility.host import EndBFW, EndFWP
from dataplane.mobility.install import install as _section  # noqa: F401
from dataplane.mobility.moves import Location, MoveError, abort, finish, locate, move
from dataplane.mobility.settings import Buffer, Host, Mobility, Workload

__all__ = [
    "Buffer",
    "EndBFW",
    "EndFWP",
    "Host",
    "Location",
    "Mobility",
    "MoveError",
    "Workload",
    "abort",
    "finish",
    "locate",
    "move",
]
