"""The entries of the SHELL balancer, read from the engine's own history matrix."""

import hashlib
from dataclasses import replace
from ipaddress import IPv6Address

from dataplane.balance.install import Balancer
from dataplane.balance.pool import Compiled
from dataplane.balance.settings import Service
from dataplane.balance.table import Layout, lay_out
from dataplane.engine.native import ffi, lib
from dataplane.inputs import InputError
from dataplane.p4.board import Board
from dataplane.p4.design import Design
from dataplane.p4.numbering import former_sids, number_sids, pack, renumber, unpack
from dataplane.p4.tables import Row, tables_of
from dataplane.p4.targets import ID_BITS, LIST_LENGTH, MAX_SERVICES

_GONE = lib.DP_NO_SERVER - 1  # an id that no listed server has


def _limit(service: Service, first: Service) -> tuple[str, str] | None:
    if service.mode != "shell":
        return f"the board has no flow table, which {service.mode} needs", 'use mode = "shell"'
    for key, usual in (("encap", "srv6"), ("policy", "threshold"), ("secret", None)):
        if getattr(service, key) != usual:
            return f"the board has no `{key}`", "remove it"
    if not isinstance(service.port, int):
        return "the board has no ranges or lists of ports", "make a service for each port"
    if service.vip.version != 6:
        return "the board balances IPv6 only", "remove it"
    if service.hash != "xor":
        return (
            "the board's only hash is the XOR fold",
            'set hash = "xor" here and in every balancer of its ECMP group',
        )
    for key in ("candidates", "history"):
        if getattr(service, key) > LIST_LENGTH:
            return (
                f"{key} is {getattr(service, key)}, and the board's limit is {LIST_LENGTH}",
                "lower it",
            )
    if service.buckets != first.buckets:
        return (
            f"the board has one width of hash, and {first} has {first.buckets} buckets",
            "give all services as many",
        )
    return None


def _fitting(board: Board) -> list[Compiled]:
    state, fitting = board.tables.context.feature(Balancer), list[Compiled]()
    for pool in state.pools.values() if state else ():
        assert pool.running
        service = pool.running.service
        if limit := _limit(service, fitting[0].service if fitting else service):
            board.leave(f"services: {service}", *limit)
        else:
            fitting.append(pool.running)
    return fitting


def _key(service: Service) -> Row:
    return int(service.vip), int(service.port)


def _digest(service: Service) -> str:
    return hashlib.sha256(service.key.encode()).hexdigest()[:16]


def _following(running: Compiled, number: int, former: Design) -> Layout:
    """What a balancer has that ran the former servers, and was then given these."""
    service, layout = running.service, running.layout
    same_key = former.key_digests.get(str(service)) in (None, _digest(service))
    if not same_key or former.services.get(str(service)) != (service.candidates, service.history):
        raise InputError(
            f"services: {service}: with a change of key, candidates or history, its connections "
            "could not be found; undo that, or export a new project"
        )
    ids = {one: running.ids.get(sid, _GONE) for sid, one in former_sids(former).items()}
    rows, history = former.entries["history"], list[int]()
    for bucket in range(layout.buckets):
        for column in range(layout.columns):
            (packed,) = rows.get((number, bucket, column), (0,))
            cell = [ids.get(one, _GONE) for one in unpack(packed)]
            history += (cell + [lib.DP_NO_SERVER] * layout.depth)[: layout.depth]
    before = replace(layout, history=ffi.new("uint16_t[]", history))
    return lay_out(service, running.ids, layout.weights, before)


def _add_lists(design: Design, number: int, layout: Layout, ids: dict[int, int]) -> None:
    import numpy as np

    ours = np.zeros(lib.DP_NO_SERVER + 1, np.int64)
    ours[list(ids)] = list(ids.values())
    matrix = ours[np.frombuffer(ffi.buffer(layout.history), np.uint16)]
    matrix = matrix.reshape(layout.buckets, layout.columns, layout.depth)
    places = np.array([pack([0] * place + [1]) for place in range(LIST_LENGTH)])
    offers = matrix[:, : layout.width, 0] @ places[: layout.width]
    for bucket, offer in enumerate(offers.tolist()):
        design.entries["candidates"][number, bucket] = (offer,)
    for bucket, cells in enumerate((matrix @ places[: layout.depth]).tolist()):
        for column, cell in enumerate(cells):
            design.entries["history"][number, bucket, column] = (cell,)


def _settle(design: Design, services: list[Service], former: Design | None) -> None:
    before = former.settings if former else {"BUCKET_BITS": 16}
    bits = services[0].buckets.bit_length() - 1 if services else before["BUCKET_BITS"]
    design.settings["BUCKET_BITS"] = bits
    for key in ("candidates", "history"):
        longest, name = (
            max((getattr(one, key) for one in services), default=1),
            f"{key.upper()}_BITS",
        )
        design.settings[name] = max(ID_BITS * longest, before.get(name, 0))
    tables = tables_of(design.program, design.target, design.settings)
    most = next(table.most for table in tables if table.name == "history")
    if (cells := sum(one.buckets * one.candidates for one in services)) > most:
        raise InputError(
            f"services: buckets times candidates come to {cells}, and a table holds {most}; "
            "lower `buckets`"
        )


def fill(design: Design, board: Board, former: Design | None) -> None:
    fitting = _fitting(board)
    services = [one.service for one in fitting]
    _settle(design, services, former)
    known = {key: row[0] for key, row in former.live("services").items()} if former else {}
    numbers = renumber(map(_key, services), known, MAX_SERVICES, "services")
    sids = number_sids(design, {IPv6Address(sid) for one in fitting for sid in one.ids}, former)
    for sid in sids:
        board.check_first_segment(sid)
    design.entries |= {"services": {}, "candidates": {}, "history": {}}
    for running in fitting:
        service, c = running.service, running.c
        number = numbers[_key(service)]
        design.services[str(service)] = service.candidates, service.history
        design.key_digests[str(service)] = _digest(service)
        if service.health is not False:
            board.note(
                f"services: {service}: the board does not follow the host's probes, so the two "
                "differ while a server is down; set health = false"
            )
        layout = running.layout
        if former and _key(service) in known:
            layout = _following(running, number, former)
        _add_lists(
            design,
            number,
            layout,
            {one: sids[IPv6Address(sid)] for sid, one in running.ids.items()},
        )
        design.entries["services"][_key(service)] = (
            number,
            (1 << c.label_bits) - 1,
            lib.DP_OFFER_SHELL << 8 | c.label_bits,
            int.from_bytes(bytes(c.probing.source)),
        )
