"""The entries that all programs have: ports, routes, neighbours and the domain's edge."""

from collections.abc import Mapping
from ipaddress import IPv6Network

from dataplane.engine.rib.tables import EXPOSED
from dataplane.p4.board import Board, address_number, mac_number
from dataplane.p4.tables import Entries, Row

_EVERYWHERE = IPv6Network("::/0")


def prefix_rows(values: Mapping[IPv6Network, Row]) -> dict[Row, Row]:
    """The longest first, so that a table which is half loaded gives no wrong answer. What says no
    more than the prefix around it is left out."""
    by_length: dict[int, dict[int, Row]] = {}
    for prefix in sorted(values, key=lambda prefix: (prefix.prefixlen, prefix.network_address)):
        address, row = int(prefix.network_address), values[prefix]
        around = (
            rows.get(address >> 128 - length << 128 - length)
            for length, rows in reversed(by_length.items())
        )
        if row != next(filter(None, around), (0,) * len(row)):
            by_length.setdefault(prefix.prefixlen, {})[address] = row
    return {
        (address, length): row
        for length, rows in reversed(by_length.items())
        for address, row in rows.items()
    }


def _routes(board: Board) -> dict[Row, Row]:
    rows: dict[IPv6Network, Row] = dict.fromkeys(board.routes, (0, 0))
    for prefix, route in board.routes.items():
        hop = board.hop_of(route)
        if hop and hop.port in board.ports:
            rows[prefix] = board.wire(hop.port), address_number(hop.via) if hop.via else 0
            if hop.via:
                board.check_neighbour(hop.port, hop.via)
    return prefix_rows(rows)


def _edge(board: Board) -> Entries:
    has_edge = any(one.external for one in board.ports.values())
    claims = board.tables.internal.counts.items() if has_edge else ()
    inside = {key.network(): max(values) != EXPOSED for key, values in claims}
    prefixes: dict[IPv6Network, Row] = {_EVERYWHERE: (1,)}
    addresses: dict[Row, Row] = {}
    for prefix, guarded in inside.items():
        if guarded and prefix.prefixlen == 128:
            addresses[int(prefix.network_address),] = (1,)
        elif isinstance(prefix, IPv6Network):
            prefixes[prefix] = (int(not guarded),)
    return {"edge_prefixes": prefix_rows(prefixes), "edge_addresses": addresses}


def common_entries(board: Board) -> Entries:
    return _edge(board) | {
        "routes": _routes(board),
        "ports": {
            (board.wire(name),): (board.mac(name), int(port.external))
            for name, port in board.ports.items()
        },
        "neighbours": {
            (board.wire(name), address_number(address)): (
                board.mac(name),
                mac_number(mac),
                board.largest_frame(name),
            )
            for name, port in board.ports.items()
            for address, mac in port.neighbours.items()
        },
    }
