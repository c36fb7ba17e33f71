"""The hash and the tables as docs/reference/balance-formats.md defines them, in plain Python."""

import hashlib
import math
import struct
from fractions import Fraction
from ipaddress import IPv6Address

GOLDEN = 0x9E3779B97F4A7C15


def mix(a, b):
    return (a * b >> 64) ^ (a * b % 2**64)


def seeds(sid, key):
    digest = hashlib.blake2b(IPv6Address(sid).packed + key.encode(), digest_size=16).digest()
    return struct.unpack("<2Q", digest)


def flow_hash(key, source, destination, protocol, source_port, destination_port):
    k = struct.unpack("<6Q", hashlib.blake2b(key.encode(), digest_size=48).digest())
    s, d = (struct.unpack("<2Q", IPv6Address(one).packed) for one in (source, destination))
    rest = protocol << 32 | source_port << 16 | destination_port
    inner = mix(mix(s[0] ^ k[0], s[1] ^ k[1]) ^ k[4], mix(d[0] ^ k[2], d[1] ^ k[3]) ^ rest ^ k[5])
    return mix(inner, GOLDEN)


def walk(sid, key, buckets):
    offset, skip = seeds(sid, key)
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


def by_turns(rows, width, walks, shares):
    """Algorithm 9: each server in its turn joins the next bucket with room that lacks it."""
    shares, credit = dict(shares), {}
    while any(len(row) < width for row in rows):
        most = max(shares.values())
        credit = credit or dict.fromkeys(shares, most - 1)
        exhausted = False
        for sid in shares:
            credit[sid] += shares[sid]
            if credit[sid] >= most:
                credit[sid] -= most
                free = (at for at in walks[sid] if len(rows[at]) < width and sid not in rows[at])
                if (at := next(free, None)) is None:
                    shares[sid], exhausted = 0, True
                else:
                    rows[at].append(sid)
        credit = {} if exhausted else credit
    return rows


def candidates(weights, buckets, count, key="dataplane"):
    weights = {sid: weights[sid] for sid in sorted(weights, key=IPv6Address)}
    alike = len(set(weights.values())) == 1
    rows = [[] if alike else [sid] for sid in table(weights, buckets, key)]
    walks = {sid: walk(sid, key, buckets) for sid in weights}
    return by_turns(rows, min(count, len(weights)), walks, weights)


def rendezvous(weights, buckets, count, key="dataplane"):
    def cost(sid, bucket):
        first, second = seeds(sid, key)
        draw = mix(mix(bucket ^ first, GOLDEN) ^ second, GOLDEN) | 1
        exponent = draw.bit_length() - 1
        step, rest = divmod((draw << 40 >> exponent) % 2**40, 2**32)
        low, high = (math.floor(math.log2(1 + n / 256) * 2**32) for n in (step, step + 1))
        return Fraction((64 - exponent << 32) - low - ((high - low) * rest >> 32), weights[sid])

    sids = sorted(weights, key=IPv6Address)
    return [sorted(sids, key=lambda sid, at=at: cost(sid, at))[:count] for at in range(buckets)]
