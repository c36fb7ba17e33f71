"""Turns the engine's actions into the records of csrc/ebpf/records.h.

It reads the structures that the workers read, so it knows nothing of how they were configured.
"""

import weakref
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from dataplane.ebpf.arena import Arena, Block
from dataplane.ebpf.maps import Maps
from dataplane.engine.native import CData, ffi, lib, packed
from dataplane.engine.plugins.cfunction import CFunction, address_of
from dataplane.engine.rib.entry import Entry
from dataplane.engine.rib.tables import Tables

_PORT_BITS = 65536
Fields = dict[str, Any]
Translation = tuple[Fields, bytes, list[Block]] | None  # with what follows it, and what that names


def _address(pointer: CData) -> int:
    return int(ffi.cast("uintptr_t", pointer))


def _bytes(kind: str, value: object) -> bytes:
    return bytes(ffi.buffer(ffi.new(kind, value)))


def _forget_targets(c: CData, start: int, count: int) -> None:
    for target in c.targets[start : start + count]:
        target.server, target.route = ffi.NULL, 0


def _insertion(insertion: CData) -> Translation:
    if insertion.has_tlvs or insertion.key or insertion.size > lib.DP_EBPF_MAX_HEADER:
        return None
    fields = {"kind": lib.DP_RECORD_INSERT, "size": insertion.size, "action": insertion.onward}
    return fields, ffi.buffer(insertion.srh, insertion.size)[:], []


def _tunnel(kind: int, tunnel: CData) -> Translation:
    if tunnel.size > lib.DP_EBPF_MAX_HEADER:
        return None
    fields = {"kind": kind, "size": tunnel.size, "action": tunnel.onward}
    return fields, ffi.buffer(tunnel.header, tunnel.size)[:], []


def _endpoint(kind: int, endpoint: CData) -> Translation:
    if endpoint.keyring.count or endpoint.way == lib.DP_BY_TUNNEL:
        return None
    names = "flavours", "way", "payloads", "block_size", "csid_size", "table"
    fields = {name: getattr(endpoint, name) for name in names}
    return fields | {"kind": kind, "action": endpoint.adjacency}, b"", []


def _on_link(link: CData) -> Translation:
    return {"kind": lib.DP_RECORD_ON_LINK, "neighbour": {"port": link.port}}, b"", []


def _limit(limit: CData) -> Translation:
    return {"kind": lib.DP_RECORD_LIMIT, "size": limit.mtu, "action": limit.action}, b"", []


def _multipath(paths: CData) -> Translation:
    actions = [paths.paths[index].action for index in range(paths.count)]
    fields = {"kind": lib.DP_RECORD_MULTIPATH, "size": paths.count}
    return (fields, _bytes("uint32_t[]", actions), []) if actions else None


def _delivery(service: CData, server: CData) -> Translation:
    """None where the engine must look at each packet. Datagrams leave a server that is down."""
    is_left = server.closed and server.health != lib.DP_SERVING and service.protocol != 6
    if not server.listed or is_left or service.delivery == lib.DP_BY_SIGNED_MESSAGE:
        return None
    if service.delivery == lib.DP_BY_INSERTION:
        return _insertion(server.insertion)
    is_srv6 = service.delivery == lib.DP_BY_SRV6_TUNNEL
    return _tunnel(lib.DP_RECORD_ENCAP if is_srv6 else lib.DP_RECORD_WRAP, server.tunnel)


class Records:
    """Its methods raise FullError if the arena or the counters have run out."""

    def __init__(self, maps: Maps, tables: Tables) -> None:
        self._maps, self._tables, self._memory = maps, tables, maps.memory
        self._arena = Arena(lib.DP_EBPF_ARENA_SLACK, lib.DP_EBPF_ARENA, 8)
        self._counters = Arena(
            lib.DP_EBPF_FREE_COUNTERS, lib.DP_EBPF_COUNTERS, 1, partial(_forget_targets, maps.c)
        )
        # By a service's address, the place that holds the offset of its record.
        self._services = weakref.WeakValueDictionary[int, Block]()
        translators: dict[str, tuple[str, Callable[[CData], Translation]]] = {
            "dp_ip_on_link": ("link", _on_link),
            "dp_ip_limit": ("limit", _limit),
            "dp_ip_multipath": ("multipath", _multipath),
            "dp_srv6_insert": ("insertion", _insertion),
            "dp_srv6_encap": ("tunnel", partial(_tunnel, lib.DP_RECORD_ENCAP)),
            "dp_srv6_end": ("endpoint", partial(_endpoint, lib.DP_RECORD_END)),
            "dp_srv6_decap": ("endpoint", partial(_endpoint, lib.DP_RECORD_DECAP)),
            "dp_balance": ("vip", self._vip),
            "dp_bier_forward": ("bier", self._bier),
        }
        self._by_function = {
            address_of(CFunction(name)): (f"struct dp_{kind} *", translate)
            for name, (kind, translate) in translators.items()
        }

    def of_action(self, entry: Entry) -> Block | None:
        """None if only the engine can apply it."""
        if entry.next_hop:
            neighbour = self._neighbour(entry.next_hop)
            return self._record(({"kind": lib.DP_RECORD_NEXT_HOP, "neighbour": neighbour}, b"", []))
        function = _address(self._tables.workers.first.behaviours[entry.behaviour].function)
        if function not in self._by_function or not entry.argument:
            return None
        kind, translate = self._by_function[function]
        if not (translation := translate(ffi.cast(kind, entry.argument))):
            return None
        fields, _, parts = translation
        fields["behaviour"] = lib.DP_EBPF_BEHAVIOURS + entry.behaviour
        if entry.counter:
            parts.append(counter := self._take_counters(1))
            fields["counter"] = counter.start
            self._maps.c.targets[counter.start].route = entry.counter
        return self._record(translation)

    def withdraw_service(self, service: CData) -> bool:
        """Leaves its packets to the engine. False if the kernel does not know it."""
        if place := self._services.get(_address(service)):
            self._word(place)[0] = 0
        return bool(place)

    def publish_service(self, service: CData) -> None:
        if place := self._services.get(_address(service)):
            self._fill(place, service)

    def _neighbour(self, next_hop: int) -> tuple[int, bytes]:
        address, port = self._tables.neighbour_of(next_hop)
        return self._tables.workers.indexes[port], packed(address)

    def _take_counters(self, count: int) -> Block:
        block = self._counters.take(count)
        self._maps.c.counter_end = self._counters.used
        return block

    def _word(self, block: Block) -> CData:
        return ffi.cast("uint32_t *", self._memory.arena + block.start)

    def _write(self, data: bytes, parts: Iterable[object] = ()) -> Block:
        block = self._arena.take(len(data))
        ffi.memmove(self._memory.arena + block.start, data, len(data))
        block.parts += parts
        return block

    def _record(self, translation: Translation) -> Block:
        assert translation
        fields, data, parts = translation
        return self._write(_bytes("struct dp_action_record *", fields) + data, parts)

    def _vip(self, vip: CData) -> Translation:
        self._maps.share_flows(vip.flows, self._tables.workers)
        places = []
        for service in (vip.services + at for at in range(vip.service_count)):
            if not (place := self._services.get(_address(service))):
                self._fill(place := self._write(bytes(4)), service)
                self._services[_address(service)] = place
            places.append(place)
        fields = {"kind": lib.DP_RECORD_VIP, "size": len(places)}
        return fields, _bytes("uint32_t[]", [one.start for one in places]), places

    def _fill(self, place: Block, service: CData) -> None:
        place.parts.clear()
        if service.fold_bits:
            return
        counters, servers = self._take_counters(service.server_count), list[Block | None]()
        for number in range(service.server_count):
            if translation := _delivery(service, service.servers[number]):
                translation[0]["counter"] = counters.start + number
                self._maps.c.targets[counters.start + number].server = service.traffic + number
            servers.append(translation and self._record(translation))
        parts = {
            "servers": self._write(_bytes("uint32_t[]", [x.start if x else 0 for x in servers]))
        }
        if service.ports:
            parts["ports"] = self._write(ffi.buffer(service.ports, _PORT_BITS // 8)[:])
        if service.mode == lib.DP_SHELL:
            parts["cells"] = cells = self._arena.take(2 * service.buckets * service.sure_width)
            lib.dp_ebpf_write_cells(service, ffi.cast("uint16_t *", self._word(cells)))
        fields = {"service": service[0]} | {name: one.start for name, one in parts.items()}
        record = self._write(_bytes("struct dp_service_record *", fields))
        place.parts += [record, counters, servers, parts]
        self._word(place)[0] = record.start

    def _bier(self, bier: CData) -> Translation:
        if bier.words > lib.DP_EBPF_MAX_WORDS:
            return None
        sets = [
            self._list([self._bift(bier, at, one.bifts[n]) for n in range(one.count)])
            for at, one in enumerate(bier.sets[0 : bier.set_count])
        ]
        block, count = self._list(sets)
        fields = (block.start, count), bier.bift_id, bier.words, bier.length_code
        return {"kind": lib.DP_RECORD_BIER}, _bytes("struct dp_bier_record *", fields), [block]

    def _list(self, lists: list[tuple[Block, int]]) -> tuple[Block, int]:
        rows = [(block.start, count) for block, count in lists]
        return self._write(_bytes("struct dp_list_record[]", rows), lists), len(rows)

    def _bift(self, bier: CData, number: int, bift: CData) -> tuple[Block, int]:
        length, rows = 64 * bier.words, []
        own = 1 << (bier.id - 1) % length if bier.id and (bier.id - 1) // length == number else 0
        for row in (bift.rows[at] for at in {*ffi.unpack(bift.row_of, length)}):
            if row.next_hop:
                mask = int.from_bytes(ffi.buffer(row.mask, length // 8)) & ~own
                words = memoryview(mask.to_bytes(length // 8)).cast("Q").tolist()
                rows.append((self._neighbour(row.next_hop), words))
        return self._write(_bytes("struct dp_bift_record[]", rows)), len(rows)
