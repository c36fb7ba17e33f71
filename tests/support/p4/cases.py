"""Configurations that change step by step, each with a seeded source of frames.

A source yields a port, a frame, and whether the board must handle that frame itself.
"""

import random
import struct
from dataclasses import dataclass, field
from ipaddress import IPv6Address

MACS = {"in0": "02:00:00:00:00:01", "out0": "02:00:00:00:01:01", "out1": "02:00:00:00:02:01"}
MACS |= {"hosts": "02:00:00:00:03:01"}
VIPS = [("2001:db8:f::1", 80), ("2001:db8:f::1", 443), ("fc00:f::2", 8080)]
ROUTES = [
    "default via 2001:db8:a::2",
    "fc00:1::/32 via 2001:db8:b::2",
    "fc00:2::/32 via fe80::2 dev out1",
    "2001:db8:7::/48 via 2001:db8:b::2",
    "2001:db8:7:8000::/49 via 2001:db8:b::99",  # whose MAC address is not given
    "blackhole 2001:db8:7:1::/64",
    "0.0.0.0/0 via 198.51.100.2",
]
NEAR = ["2001:db8:7::9", "2001:db8:b::11", "2001:db8:99::1"]  # from any port, on the board
INSIDE = ["fc00:1::5", "fc00:2::5"]
OTHERS = ["2001:db8:7:8000::1", "2001:db8:7:1::1", "2001:db8:b::1", "2001:db8:b::77", "fe80::1"]
OTHERS += ["ff02::1", "ff3e::1", "::1", "::ffff:1.2.3.4", "2001:db8:b::12", *dict(VIPS)]
NOPS = b"\1\1"


def base(on_link=(0x11, 0x12), routes=()):
    servers = {f"2001:db8:b::{n:x}": f"02:00:00:00:01:{n:02x}" for n in on_link}
    ports = {
        "in0": {
            "addresses": ["2001:db8:a::1/64"],
            "external": True,
            "neighbours": {"2001:db8:a::2": "02:00:00:00:00:02"},
        },
        "out0": {
            "addresses": ["2001:db8:b::1/64", "198.51.100.1/24"],
            "neighbours": {"2001:db8:b::2": "02:00:00:00:01:02", **servers}
            | {"198.51.100.2": "02:00:00:00:01:04"},
        },
        "out1": {"mtu": 1400, "neighbours": {"fe80::2": "02:00:00:00:02:02"}},
        "hosts": {},
    }
    return {
        "routes": [*ROUTES, *routes],
        "ports": {name: port | {"mac": MACS[name]} for name, port in ports.items()},
        "srv6": {"domain": ["fc00::/16"]},
    }


def ethernet(port, ethertype, payload):
    return bytes.fromhex(MACS[port].replace(":", "")) + bytes(6) + ethertype.to_bytes(2) + payload


def ipv6(rng, port, destination, protocol, payload):
    source = rng.choice([b"\x20\x01", b"\xfd\x00", b"\x26\x00"]) + rng.randbytes(14)
    first = 6 << 28 | rng.getrandbits(8) << 20
    header = struct.pack("!IHBB", first, len(payload), protocol, rng.choice([2, 64, 255]))
    return ethernet(port, 0x86DD, header + source + IPv6Address(destination).packed + payload)


def payload(rng):
    return rng.randbytes(rng.choice([0, 0, 1, 7, 20, 33]))


def srh(segments, left, protocol=17, tlvs=b""):
    body = b"".join(IPv6Address(one).packed for one in segments) + tlvs
    return (
        struct.pack("!BBBBBBH", protocol, len(body) // 8, 4, left, len(segments) - 1, 0, 7) + body
    )


def grown(frame, size):
    """An IPv6 frame with so many bytes."""
    frame = frame.ljust(size, b"\xa5")
    return frame[:18] + (len(frame) - 54).to_bytes(2) + frame[20:]


def spoilt(rng, frame, headers):
    """With a fault, or an oddity, in its first bytes or its length."""
    kind, data = rng.randrange(6), bytearray(frame)
    if kind == 0:
        return frame[: rng.randrange(18, len(frame))]
    if kind == 1:
        return frame + bytes(rng.randrange(1, 9))
    at = rng.choice(
        [*range(6), *range(12, min(headers, len(frame))), *[14, 17, 19, 20, 21, 22] * 3]
    )
    data[at] = rng.choice([0, 1, 0xFE, 0xFF, 43, 58, data[at] ^ 1 << rng.randrange(8)])
    return bytes(data)


def plain(rng):
    port = rng.choice(["in0", "out0", "out1"])
    destination = rng.choice([*NEAR * 3, *INSIDE, *OTHERS])
    protocol = rng.choice([17, 17, 17, 41, 4, 47, 50, 132, 0, 44, 51, 58, 60])
    body = bytes([17, 0]) + rng.randbytes(18)
    if rng.random() < 0.1:
        return port, ethernet(port, rng.choice([0x0800, 0x0806, 0x8100, 0x88CC]), body * 3), False
    is_simple = protocol not in (0, 44, 51, 58, 60)
    if rng.random() < 0.3:
        body = (
            srh([rng.choice(NEAR + INSIDE)] * rng.randint(1, 3), rng.randint(0, 1), protocol) + body
        )
        protocol, is_simple = 43, is_simple and port != "in0"
    # 2001:db8:b::11 is a server in some cases, and is then guarded.
    is_open = destination in NEAR[::2] or (destination in NEAR + INSIDE and port != "in0")
    return port, ipv6(rng, port, destination, protocol, body), is_simple and is_open


def tcp_layouts(rng):
    """Options, and the least limit at which the board reads them."""
    stamps = b"\x08\x0a" + rng.randbytes(8)
    layouts = [(NOPS + stamps, 8), (b"", 99), (stamps + NOPS, 99), (stamps + b"\0\0", 99)]
    for blocks, offset in enumerate((11, 13, 15), 1):
        sack = NOPS + bytes([5, 2 + 8 * blocks]) + rng.randbytes(8 * blocks)
        layouts += [(NOPS + stamps + sack, offset), (sack + NOPS + stamps, offset)] * 2
        layouts += [
            (sack, 99),
            (sack + NOPS * 6, 99),
            (NOPS * 2 + sack[2:] + stamps + NOPS * 3, 99),
        ]
    md5 = NOPS + b"\x13\x12" + rng.randbytes(16)
    layouts += [(NOPS + stamps, 8)] * 5 + [(md5 + NOPS + stamps, 99), (NOPS + stamps + md5, 13)]
    layouts += [(NOPS + stamps + NOPS * 2, 99), (rng.randbytes(4 * rng.randint(1, 10)), 99)]
    return [(options, limit) for options, limit in layouts if len(options) <= 40]


@dataclass
class Case:
    program: str
    steps: list
    options: tuple = ()
    facts: dict = field(default_factory=dict)

    def frames(self, step, count):
        rng = random.Random(f"{self.program} {step}")
        for serial in range(count):
            port, frame, must = plain(rng) if rng.random() < 0.15 else self.draw(rng, step)
            if rng.random() < 0.2:
                frame, must = spoilt(rng, frame, 130), False
            yield port, numbered(frame, serial), must


def _label_at(frame):
    return {b"\x86\xdd": 16, b"\xab\x37": 20}.get(frame[12:14])


def numbered(frame, serial):
    """The number is in the source MAC address, and in the flow label or the entropy."""
    data, at = bytearray(frame), _label_at(frame)
    data[6:12] = b"\x06\0\0\0" + serial.to_bytes(2)
    if at and at + 2 <= len(data):
        data[at : at + 2] = serial.to_bytes(2)
    # Linux drops a frame that ends with its VLAN tag, so bmv2 would never see it.
    return bytes(data.ljust(20, b"\0") if data[12:14] == b"\x81\0" else data)


def serial_of(frame):
    at = 10 if frame[6] == 6 else _label_at(frame)
    return int.from_bytes(frame[at : at + 2])


class Shell(Case):
    def draw(self, rng, step):
        port, (vip, vip_port) = rng.choice(["in0", "in0", "out0"]), rng.choice(VIPS)
        options, limit = rng.choice(tcp_layouts(rng))
        flags = rng.choice([0x02, 0x02, 0xC2, 0x12, *[0x10] * 6, 0x18, 0x11, 0x14, 0x04, 0x01, 0])
        ports = struct.pack("!HH", rng.getrandbits(16), vip_port)
        fixed = ports + rng.randbytes(8) + bytes([5 + len(options) // 4 << 4, flags])
        frame = ipv6(rng, port, vip, 6, fixed + rng.randbytes(6) + options + payload(rng))
        # Of three candidates, the label 3 names none; and with one server, no label but 0 does.
        is_found = vip_port != 443 and step != 4 and flags & 0x10 and limit <= self.facts["limit"]
        must = bool(flags & 0x02 or is_found) and step != 5
        if rng.random() < 0.02:
            return port, grown(frame, rng.choice([1414, 1514]) - rng.randrange(38, 92)), False
        if rng.random() < 0.02:
            return port, frame[:22] + IPv6Address("2001:db8:b::1").packed + frame[38:], False
        return port, frame, must


def shell(limit=15, buckets=1024):
    """Servers come, drain, go and return; near the end there is one, and then none."""
    far = [f"fc00:{1 + n % 2}::{n:x}" for n in range(12)][: 12 if buckets > 16 else 0]
    near = [f"2001:db8:b::{n:x}" for n in (0x11, 0x12, 0x13)]
    lists = [
        dict.fromkeys(far[:6] + near[:2], 1),
        dict.fromkeys(far[:9] + near[:2], 1),
        dict.fromkeys(far[2:11] + near[1:], 1) | dict.fromkeys(far[4:5], 0),
        dict.fromkeys(far[:12:2] + near[::2], 1) | dict.fromkeys(far[2:3], 3),
        {near[2]: 1},
        {},
        dict.fromkeys(far + near[:2], 1),
    ]
    shapes = [{}, {"candidates": 3, "history": 2, "key": "other"}]
    shapes += [{"candidates": 4 if buckets > 16 else 1, "history": 3, "table": "rendezvous"}]
    steps = []
    for weights in lists:
        common = {"mode": "shell", "hash": "xor", "buckets": buckets}
        common["backends"] = [{"sid": sid, "weight": weight} for sid, weight in weights.items()]
        services = [
            common | shape | {"vip": vip, "port": port}
            for (vip, port), shape in zip(VIPS, shapes, strict=True)
        ]
        on_link = {0x11, *(int(sid[-2:], 16) for sid in weights if sid in near)}
        steps.append(base(sorted(on_link)) | {"services": services})
    return Shell("shell", steps, ("--data-offset-limit", limit), {"limit": limit})


ENDS = ["fc00:9::e", "fc00:9:1::77"]
POLICIES = [f"fd00:{n}::1" for n in range(1, 5)]


class Srv6(Case):
    def draw(self, rng, step):
        port, body = rng.choice(["in0", "out0", "out0", "out1"]), rng.randbytes(8) + payload(rng)
        left = rng.choice([*range(11), 1, 1, 2])
        segments = [rng.choice(NEAR + INSIDE) for _ in range(max(1, left + rng.randint(0, 2)))]
        if rng.random() < 0.4:
            destination = rng.choice(
                [*POLICIES * 3, "fd00:1:0:0:8000::1", "fd00:5::1", "fd00:6::1"]
            )
            has_srh = rng.random() < 0.2
            protocol, body = (43, srh(segments, left) + body) if has_srh else (17, body)
            frame = ipv6(rng, port, destination, protocol, body)
            must = destination in POLICIES and not (has_srh and port == "in0")
        else:
            odd = rng.random() < 0.25
            if odd and left:
                segments[left - 1] = rng.choice(OTHERS + ENDS + POLICIES)
            tlvs = b"\4\6" + bytes(6) if odd and rng.random() < 0.3 else b""
            frame = ipv6(rng, port, rng.choice(ENDS), 43, srh(segments, left, 17, tlvs) + body)
            must = not odd and 1 <= left <= 8 and port != "in0"
        if rng.random() < 0.02:
            return port, grown(frame, rng.choice([1414, 1514]) - rng.randrange(-2, 92)), False
        return port, frame, must


def srv6():
    sids = ["fc00:1::a", "2001:db8:b::11", "fc00:2::b", "fc00:1::c", "fc00:2::d", "fc00:1::f"]
    steps = []
    for step in range(3):
        lists = [(sids * 2)[n + step :][:n] for n in range(1, 5)]
        routes = [
            f"fd00:{n}::/64 encap seg6 mode inline segs {','.join(some)}"
            for n, some in enumerate(lists, 1)
        ]
        routes += [
            "fd00:1:0:0:8000::/65 via 2001:db8:b::2",
            "fd00:5::/64 encap seg6 mode inline segs 2001:db8:7:8000::1",
            "fd00:6::/64 encap seg6 mode inline segs fc00:9::e,fc00:1::a",
            "fc00:9::e/128 encap seg6local action End",
            f"fc00:9:1::/{48 + step} encap seg6local action End",
        ]
        steps.append(base(routes=routes))
    return Srv6("srv6", steps)


class Bier(Case):
    def draw(self, rng, step):
        port, length = rng.choice(["in0", *["out0", "out1"] * 8]), self.facts["length"]
        number = rng.randrange(2)
        groups = [[one - 1 for one in ids] for ids in self.facts["behind"][step]]
        groups = [[one % length for one in ids if one // length == number] for ids in groups]
        chosen = rng.sample(groups, rng.choice([1, 1, 2, 3, 4]))
        bits = {one for ids in chosen for one in rng.sample(ids, rng.randint(1, len(ids)))}
        odd = rng.random() < 0.25
        bits |= {rng.choice([0, 0, length - 1])} if odd else set()  # its own, or nobody's
        strings = rng.choice([0, 1, 2, 2, 3])
        shim = bytes([rng.choice([0x10, 0x10, 0x10, 0x11]), strings]) + rng.randbytes(30)
        shim += rng.randbytes(length // 8 * rng.choice([strings, strings, strings, 1]))
        inner = ipv6(rng, port, "ff3e::1", 17, rng.randbytes(8))[14:]
        protocol, body = rng.choice([(62, shim), (62, shim), (6, inner), (4, shim)])
        ttl = rng.choice([64, 64, 64, 255, 2, 2, 1, 0])
        first = 7 + number << 12 | rng.getrandbits(4) << 8 | ttl
        second = rng.choice([0, 5]) << 28 | length.bit_length() - 6 << 20
        header = struct.pack("!IIHH", first, second, rng.getrandbits(10) << 6 | protocol, 9)
        string = sum(1 << one for one in bits).to_bytes(length // 8)
        frame = ethernet(port, 0xAB37, header + string + body + payload(rng))
        if rng.random() < 0.02:
            return port, frame.ljust(rng.choice([1414, 1514]) + rng.randint(-1, 1), b"\0"), False
        is_known = not odd or (number == 0 and length - 1 not in bits)
        return port, frame, is_known and ttl > 1 and port != "in0" and len(frame) <= 1414


def bier(length=256):
    """Two sets, and four neighbours on two ports. The router is id 1."""
    hops = [("2001:db8:b::2", "out0"), ("2001:db8:b::11", "out0"), ("198.51.100.2", "out0")]
    hops += [("fe80::2", "out1")]
    steps, behind = [], []
    for step in range(3):
        rng = random.Random(step)
        sets = [rng.sample(range(first + 2, first + length), 40) for first in (0, length)]
        behind.append([[one for ids in sets for one in ids[n::4]] for n in range(4)])
        neighbours = [
            {"via": via, "dev": dev, "ids": ids}
            for (via, dev), ids in zip(hops, behind[-1], strict=True)
        ]
        keys = {"id": 1, "bift_id": 7, "bitstring_length": length, "neighbours": neighbours}
        steps.append(base() | {"bier": keys})
    return Bier("bier", steps, facts={"length": length, "behind": behind})
