"""Compiles segments to an insertion or a tunnel, and prepares for the errors that they earn."""

import socket
import struct
from ipaddress import ip_network

from dataplane.engine.native import CData, Key, ffi, lib
from dataplane.engine.plugins.cfunction import CFunction
from dataplane.engine.plugins.declarations import Action, behaviour
from dataplane.engine.rib import ip
from dataplane.engine.rib.feature import Feature
from dataplane.engine.rib.prefixes import Votes
from dataplane.engine.rib.setup import Setup
from dataplane.inputs import InputError, IPAddress
from dataplane.srv6.settings import source_of
from dataplane.srv6.srh import Srh

_LEAST_MTU = 1280
_HOP_LIMIT = 64
_ANY = Key(6, 0, 0, 0)


@behaviour("passing-error", function=CFunction("dp_srv6_passing_error", parallel=True))
class _PassingError(Action):
    pass


@behaviour("tunnel-error", function=CFunction("dp_srv6_tunnel_error", parallel=True))
class _TunnelError(Action):
    def prepare(self, setup: Setup) -> CData:
        fields = list(source_of(setup).packed), setup.feature(_Origins).votes.table.lpm
        return setup.new("struct dp_origins *", fields)


class _Origins(Feature):
    """By last segment, where the packets in the router's tunnels come from."""

    name = "tunnels"
    votes: Votes

    def start(self, setup: Setup) -> None:
        table = setup.tables.new_table(6, ffi.new("struct dp_lpm *"))
        self.votes = Votes(table, lambda all: min(all) if len(all) == 1 else lib.DP_SEVERAL_ORIGINS)


def own_source(setup: Setup) -> None:
    """Lets the router hear what is sent back to `srv6.source`, if no route says otherwise."""
    setup.include("source", lambda own: own.add_default(ip_network(source_of(own)), ip.Local()))


def _hear_tunnel_errors(setup: Setup) -> None:
    own_source(setup)
    setup.listen(socket.IPPROTO_ICMPV6, _TunnelError())


def aim(target: CData, first: IPAddress, size: int, setup: Setup, table: int = 0) -> None:
    """Sets `target.onward` to the action of a first segment, behind `size` more bytes of header."""
    tables, entry = setup.tables, setup.entry
    entry.overhead = max(entry.overhead, size)
    target.onward = action = setup.look_up(first, table)
    setup.lead_to(action)

    def check() -> None:
        if setup.unit in tables.behind(action):
            raise InputError(
                f"its first segment {first} matches this very route, so packets would loop; "
                "add a route for that segment"
            )
        if (port := tables.entry(action).port) != lib.DP_NO_PORT:
            name = tables.ports.subject.name_at(port)
            if first.version == 6 and tables.ports.subject.attachment(name).mtu - size < _LEAST_MTU:
                setup.warn(
                    f"an SRH leaves less than IPv6's least MTU, 1280, on {name}; raise its mtu"
                )

    setup.check(action, check)


def watch_errors(setup: Setup) -> None:
    """For an action that inserts SRHs."""
    if not setup.entry.flags & lib.DP_INSERTS:
        setup.entry.flags |= lib.DP_INSERTS
        setup.include("passing errors", lambda own: own.listen("passing_errors", _PassingError()))


def fill_insertion(insertion: CData, srh: Srh, setup: Setup) -> None:
    """Makes a `struct dp_insertion` visit the segments and then the packet's own destination."""
    header = srh.for_insertion()
    insertion.srh, insertion.size = setup.new("uint8_t[]", header), len(header)
    insertion.has_tlvs, insertion.key = srh.has_tlvs, srh.key
    aim(insertion, srh.segments[0], len(header), setup, setup.site.table)
    watch_errors(setup)


def fill_tunnel(tunnel: CData, srh: Srh, setup: Setup, reduced: bool = False) -> None:
    source, first = source_of(setup), srh.segments[0]
    fixed = struct.pack("!IHBB", 6 << 28, 0, socket.IPPROTO_ROUTING, _HOP_LIMIT)
    header = fixed + source.packed + first.packed + srh.for_tunnel(source, reduced)
    tunnel.header, tunnel.size = setup.new("uint8_t[]", header), len(header)
    aim(tunnel, first, len(header), setup)
    site = setup.site
    port = setup.port_index(site.dev) if site.hook and site.dev else lib.DP_MAX_PORTS
    origin = lib.DP_FIRST_ORIGIN + site.table * lib.DP_ORIGIN_PORTS + port
    setup.include("tunnel errors", _hear_tunnel_errors)
    # Compressed SIDs change on the way, so a quote may not show the last segment.
    for key in (Key.of(srh.segments[-1]), _ANY):
        setup.claim(setup.feature(_Origins).votes, key, origin)
