"""Maglev as docs/balance.md defines it, in plain Python."""

import hashlib
import math
import struct
from fractions import Fraction
from ipaddress import IPv6Address


def flow_hash(key, source, destination, protocol, source_port, destination_port):
    def mix(a, b):
        return (a * b >> 64) ^ (a * b % 2**64)

    k = struct.unpack("<6Q", hashlib.blake2b(key.encode(), digest_size=48).digest())
    s, d = (struct.unpack("<2Q", IPv6Address(one).packed) for one in (source, destination))
    rest = protocol << 32 | source_port << 16 | destination_port
    inner = mix(mix(s[0] ^ k[0], s[1] ^ k[1]) ^ k[4], mix(d[0] ^ k[2], d[1] ^ k[3]) ^ rest ^ k[5])
    return mix(inner, 0x9E3779B97F4A7C15)


def walk(sid, key, buckets):
    digest = hashlib.blake2b(IPv6Address(sid).packed + key.encode(), digest_size=16).digest()
    offset, skip = struct.unpack("<2Q", digest)
    skip = next(n for n in range(skip % (buckets - 1) + 1, buckets) if math.gcd(n, buckets) == 1)
    return ((offset + step * skip) % buckets for step in range(buckets))


def table(weights, buckets, key="dataplane"):
    sids = sorted((sid for sid in weights if weights[sid]), key=IPv6Address)
    share = {sid: Fraction(weights[sid] * buckets, sum(weights.values())) for sid in sids}
    lucky = sorted(sids, key=lambda sid: -(share[sid] % 1))
    lucky = lucky[: buckets - sum(map(int, share.values()))]
    due = {sid: int(share[sid]) + (sid in lucky) for sid in sids}
    walks = {sid: walk(sid, key, buckets) for sid in sids}
    owners, most = [None] * buckets, max(due.values())
    credit = dict.fromkeys(sids, most - 1)
    for _ in range(most):
        for sid in sids:
            credit[sid] += due[sid]
            if credit[sid] >= most:
                credit[sid] -= most
                owners[next(at for at in walks[sid] if owners[at] is None)] = sid
    return owners
