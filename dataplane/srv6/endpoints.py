"""What a SID does: `encap seg6local`."""

from dataplane.engine.cfunction import CFunction
from dataplane.engine.plugins import Action, behaviour


@behaviour("End", function=CFunction("dp_srv6_end"), offloads=True, sid=True)
class End(Action):
    """Moves on to the next segment (RFC 8986 section 4.1)."""
