"""The entries of SRv6 insertion and End."""

from ipaddress import IPv6Network

from dataplane.engine.rib.settings import section_of
from dataplane.p4.board import Board
from dataplane.p4.design import Design
from dataplane.p4.forwarding import prefix_rows
from dataplane.p4.numbering import number_sids, pack
from dataplane.p4.tables import Row
from dataplane.p4.targets import LIST_LENGTH
from dataplane.srv6 import End, Insert
from dataplane.srv6.settings import Srv6


def is_ours(action: object) -> bool:
    return type(action) in (End, Insert)


def _limit(action: object, board: Board) -> str | None:
    if isinstance(action, Insert) and len(action.segments) > LIST_LENGTH:
        return f"it has {len(action.segments)} segments, and the board's limit is {LIST_LENGTH}"
    if isinstance(action, Insert) and (action.hmac or action.tlvs):
        return "the board writes no TLVs or HMAC"
    if isinstance(action, End) and action.flavors:
        return "the board's End has no flavours"
    if isinstance(action, End) and (section_of(board.config, "srv6") or Srv6()).require_hmac:
        return "the board checks no HMAC, which srv6.require_hmac asks for"
    return None


def fill(design: Design, board: Board, former: Design | None) -> None:
    rows: dict[IPv6Network, Row] = dict.fromkeys(board.routes, (0, 0, 0))
    inserts: dict[IPv6Network, Insert] = {}
    for prefix, route in board.routes.items():
        if not is_ours(route.action):
            continue
        if limit := _limit(route.action, board):
            board.leave(f"routes: {prefix}", limit, "change that")
        elif isinstance(route.action, Insert):
            inserts[prefix] = route.action
            board.check_first_segment(route.action.segments[0])
        else:
            rows[prefix] = (1, 0, 0)
    ids = number_sids(design, {sid for one in inserts.values() for sid in one.segments}, former)
    for prefix, insert in inserts.items():
        rows[prefix] = (0, pack(ids[sid] for sid in insert.segments), insert.tag)
    design.entries["policies"] = prefix_rows(rows)
