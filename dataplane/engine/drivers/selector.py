"""A shared port's `Division`, as a map for eBPF programs."""

import os
import struct
from ipaddress import ip_network

from dataplane.engine.drivers import bpf
from dataplane.engine.drivers.division import ARP, ETHERTYPES, Division
from dataplane.engine.native import mac_bytes


class Selector:
    """A trie of the frames to take, by their MAC address, ethertype and IP destination."""

    def __init__(self, is_used: bool) -> None:
        room = 1 << 20 if is_used else 1  # before Linux 5.11 it counts as locked memory
        self.fd = bpf.create_map(bpf.LPM_TRIE, 28, 1, room, bpf.NO_PREALLOCATION)
        self._entries: dict[bytes, bool] = {}

    def close(self) -> None:
        os.close(self.fd)
        self.fd, self._entries = -1, {}

    def set(self, division: Division | None, mac: str) -> None:
        def key(ethertype: int, address: bytes = b"", length: int = 0) -> bytes:
            start = mac_bytes(mac) + ethertype.to_bytes(2)
            return struct.pack("I24s", 64 + length, start + address)

        wanted = {}
        if division:
            addresses = ((ip_network(one), True) for one in division.addresses)
            for prefix, is_left in reversed([*addresses, *division.longest_first()]):
                wanted[
                    key(ETHERTYPES[prefix.version], prefix[0].packed, prefix.prefixlen)
                ] = not is_left
            for ethertype in {*ETHERTYPES.values(), *division.ethertypes} - {ARP}:
                wanted.setdefault(key(ethertype), True)
        # In this order no frame of the host's is taken meanwhile.
        for one, is_taken in sorted(
            wanted.items() - self._entries.items(), key=lambda item: item[1]
        ):
            bpf.update(self.fd, one, bytes([is_taken]))
        for one in sorted(
            self._entries.keys() - wanted.keys(), key=self._entries.__getitem__, reverse=True
        ):
            bpf.delete(self.fd, one)
        self._entries = wanted
