"""Compiles segments to an insertion or a tunnel, and prepares for the errors that they earn."""

import socket
import struct
from ipaddress import IPv6Address, IPv6Network, ip_network

from dataplane.engine import ip
from dataplane.engine.cfunction import CFunction
from dataplane.engine.native import CData, build_lpm, lib
from dataplane.engine.plugins import Action, behaviour
from dataplane.engine.setup import Setup
from dataplane.inputs import InputError, IPNetwork
from dataplane.srv6.settings import source_of
from dataplane.srv6.srh import Srh

_LEAST_MTU = 1280
_HOP_LIMIT = 64
Origin = tuple[int, int]  # a `struct dp_origin`


@behaviour("passing-error", function=CFunction("dp_srv6_passing_error", parallel=True))
class _PassingError(Action):
    pass


@behaviour("tunnel-error", function=CFunction("dp_srv6_tunnel_error", parallel=True))
class _TunnelError(Action):
    def prepare(self, setup: Setup) -> CData:
        tables = setup.tables
        origins = _origins(setup)
        distinct = sorted(set().union(*origins.values()))
        places = {origin: place for place, origin in enumerate(distinct, 1)}
        by_last: dict[IPNetwork, int] = {
            IPv6Network(int(last)): places[min(found)] if len(found) == 1 else 0
            for last, found in origins.items()
        }
        # Compressed SIDs change on the way, so a quote may not show the last segment.
        by_last[ip_network("::/0")] = 1 if len(distinct) == 1 else 0
        lpm = tables.keep(build_lpm(by_last, 6))
        rows = tables.new("struct dp_origin[]", distinct)
        return tables.new("struct dp_origins *", (list(source_of(setup).packed), lpm[0], rows))


def own_source(setup: Setup) -> None:
    """Lets the router hear what is sent back to `srv6.source`, if no route says otherwise."""
    setup.routing.add_default(ip_network(source_of(setup)), ip.Local())


def _origins(setup: Setup) -> dict[IPv6Address, set[Origin]]:
    """By last segment, where the packets in the router's tunnels come from."""

    def listen() -> None:
        setup.tables.listeners[socket.IPPROTO_ICMPV6] = setup.compile(_TunnelError())

    def start() -> dict[IPv6Address, set[Origin]]:
        own_source(setup)
        setup.when_compiled.append(listen)
        return {}

    return setup.tables.shared("origins", start)


def aim(target: CData, first: IPv6Address, size: int, setup: Setup, table: int = 0) -> None:
    """Sets `target.onward` to the action of a first segment, behind `size` more bytes of header."""
    tables, entry = setup.tables, setup.entry
    entry.overhead = max(entry.overhead, size)

    def found(action: int) -> None:
        if any(later is entry for later in tables.behind(action)):
            raise InputError(
                f"its first segment {first} matches this very route, so packets would loop; "
                "add a route for that segment"
            )
        target.onward = action
        entry.leads_to.append(action)
        port = tables.entries[action].port
        if port != lib.DP_NO_PORT and tables.worker.c.ports[port].mtu - size < _LEAST_MTU:
            name = tables.worker.names[port]
            tables.warn(f"an SRH leaves less than IPv6's least MTU, 1280, on {name}; raise its mtu")

    tables.look_up_later(first, found, table)


def watch_errors(setup: Setup) -> None:
    """For an action that inserts SRHs."""
    setup.entry.flags |= lib.DP_INSERTS
    setup.tables.passing_errors = setup.compile(_PassingError())


def fill_insertion(insertion: CData, srh: Srh, setup: Setup) -> None:
    """Makes a `struct dp_insertion` visit the segments and then the packet's own destination."""
    header = srh.for_insertion()
    insertion.srh, insertion.size = setup.tables.new("uint8_t[]", header), len(header)
    insertion.has_tlvs, insertion.key = srh.has_tlvs, srh.key
    aim(insertion, srh.segments[0], len(header), setup, setup.site.table)
    watch_errors(setup)


def fill_tunnel(tunnel: CData, srh: Srh, setup: Setup, reduced: bool = False) -> None:
    source, first = source_of(setup), srh.segments[0]
    fixed = struct.pack("!IHBB", 6 << 28, 0, socket.IPPROTO_ROUTING, _HOP_LIMIT)
    header = fixed + source.packed + first.packed + srh.for_tunnel(source, reduced)
    tunnel.header, tunnel.size = setup.tables.new("uint8_t[]", header), len(header)
    aim(tunnel, first, len(header), setup)
    site = setup.site
    port = setup.tables.worker.port_index(site.dev) if site.hook and site.dev else lib.DP_NO_PORT
    _origins(setup).setdefault(srh.segments[-1], set()).add((site.table, port))
