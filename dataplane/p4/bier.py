"""The entries of BIER."""

from collections import Counter, defaultdict

from dataplane.bier.bift import split_by_set
from dataplane.bier.settings import MAX_BIFT_ID, Bier
from dataplane.engine.rib.settings import section_of
from dataplane.inputs import InputError, IPAddress
from dataplane.p4.board import Board, address_number, mac_number
from dataplane.p4.design import Design

_Neighbours = dict[tuple[str, IPAddress], set[int]]  # by port and address, the ids behind each


def _neighbours(board: Board, settings: Bier) -> _Neighbours:
    """Those that the board can send to, with the ids that only they lead to."""
    behind: _Neighbours = defaultdict(set)
    for one in settings.neighbours:
        port = board.tables.ports.subject.towards(one.via, one.dev)
        behind[port, one.via].update(one.ids)
        board.check_neighbour(port, one.via)
    counts = Counter(one for ids in behind.values() for one in ids)
    shared = {one for one, count in counts.items() if count > 1}
    if settings.prefixes:
        board.leave(
            "bier.prefixes",
            "the board's BIFT does not follow routes",
            "list those ids in `neighbours`",
        )
    if shared:
        board.leave(
            f"bier.neighbours: id {min(shared)}"
            + f" and {len(shared) - 1} more" * (len(shared) > 1),
            "the board cannot choose between neighbours as the engine's ECMP does",
            "list an id behind one only",
        )
    return {hop: ids - shared for hop, ids in behind.items() if board.knows(*hop)}


def _add_copies(design: Design, board: Board, settings: Bier, neighbours: _Neighbours) -> None:
    length = settings.bitstring_length
    copies, sets = (design.entries.setdefault(name, {}) for name in ("copies", "sets"))
    for number, bit in split_by_set([settings.id] if settings.id else [], length).items():
        copies[settings.bift_id + number, 0] = (bit, 0, 0)
        sets[settings.bift_id + number,] = (bit, 0xFFFF)
    for copy, ((port, via), ids) in enumerate(neighbours.items(), 1):
        design.replicas.append(board.numbers[port])
        macs = board.mac(port), mac_number(board.ports[port].neighbours[via])
        for number, mask in split_by_set(ids, length).items():
            bift_id = settings.bift_id + number
            known, largest = sets.get((bift_id,), (0, 0xFFFF))
            copies[bift_id, copy] = (mask, *macs)
            sets[bift_id,] = (known | mask, min(largest, board.largest_frame(port)))


def fill(design: Design, board: Board, former: Design | None) -> None:
    settings: Bier = section_of(board.config, "bier") or Bier()
    length, target = settings.bitstring_length, design.target
    if length > target.longest_bitstring:
        raise InputError(
            f"bier.bitstring_length: it is {length}, and the limit of {target.title} is "
            f"{target.longest_bitstring}; lower it, and the ids spread over more sets"
        )
    design.settings |= {"BITSTRING_LENGTH": length, "LENGTH_CODE": length.bit_length() - 6}
    neighbours, everyone = _neighbours(board, settings), (1 << length) - 1
    design.entries["one_neighbour"] = {
        (settings.bift_id + number, MAX_BIFT_ID, 0, everyone ^ mask): (
            board.wire(port),
            address_number(via),
        )
        for (port, via), ids in neighbours.items()
        for number, mask in split_by_set(ids, length).items()
    }
    if target.replicates:
        _add_copies(design, board, settings, neighbours)
