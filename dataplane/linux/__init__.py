"""Living beside Linux: following its routes, and checking its settings."""

from dataplane.linux.follower import Follower

section = Follower.section()
