"""Steering packets into a list of segments."""

import struct
from collections.abc import Sequence
from ipaddress import IPv6Address
from typing import Annotated

from pydantic import Field

from dataplane.engine.cfunction import CFunction
from dataplane.engine.native import CData, lib
from dataplane.engine.plugins import Action, behaviour
from dataplane.engine.routes import Route
from dataplane.engine.setup import Setup
from dataplane.engine.tables import Tables
from dataplane.inputs import Address6, InputError

Segments = Annotated[tuple[Address6, ...], Field(min_length=1, max_length=lib.DP_MAX_SEGMENTS)]
_SRH_TYPE = 4
_LEAST_MTU = 1280


def fill_insertion(insertion: CData, segments: Sequence[IPv6Address], tables: Tables) -> None:
    """Makes a `struct dp_insertion` visit `segments` and then the packet's own destination."""
    count = len(segments)
    srh = struct.pack("!BBBBBBH", 0, 2 * (count + 1), _SRH_TYPE, count, count, 0, 0)
    srh += bytes(16) + b"".join(segment.packed for segment in reversed(segments))
    insertion.srh = tables.new("uint8_t[]", srh)
    insertion.size = len(srh)

    def found(action: int) -> None:
        if tables.entries[action].argument == insertion:
            raise InputError(
                f"its first segment {segments[0]} matches this very route, so packets would loop; "
                "add a route for that segment"
            )
        insertion.onward = action
        port = tables.entries[action].port
        if port != lib.DP_NO_PORT and tables.worker.c.ports[port].mtu - len(srh) < _LEAST_MTU:
            name = tables.worker.names[port]
            tables.warn(f"an SRH leaves less than IPv6's least MTU, 1280, on {name}; raise its mtu")

    tables.look_up_later(segments[0], found)


@behaviour("seg6.inline", function=CFunction("dp_srv6_insert"), offloads=True)
class Insert(Action):
    """`encap seg6 mode inline`: inserts an SRH, with the packet's destination as last segment."""

    segments: Segments = Field(validation_alias="segs")

    def _check_route(self, route: Route) -> None:
        if route.prefix.version != 6:
            raise InputError("an SRH can be inserted into IPv6 packets only; use an IPv6 prefix")

    def prepare(self, setup: Setup) -> CData:
        insertion = setup.tables.new("struct dp_insertion *")
        fill_insertion(insertion, self.segments, setup.tables)
        return insertion
