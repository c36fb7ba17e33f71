"""Random functions on Scapy packets, and packets for them."""

from scapy.layers.inet import ICMP, IP, TCP, UDP, IPOption_NOP, IPOption_Router_Alert
from scapy.layers.inet6 import (
    ICMPv6EchoRequest,
    ICMPv6PacketTooBig,
    IPv6ExtHdrDestOpt,
    IPv6ExtHdrFragment,
    IPv6ExtHdrHopByHop,
    IPv6ExtHdrSegmentRoutingTLV,
    IPv6ExtHdrSegmentRoutingTLVPadN,
)
from scapy.layers.l2 import ARP, GRE, Dot1Q

from dataplane.bier.layers import BIER

from support import CLIENT, CLIENT4, FAR, FAR4, SRH, arriving, ip4, ip6

PRELUDE = """\
import math
from ipaddress import ip_address, ip_network
from typing import NamedTuple

from scapy.fields import *
from scapy.layers.inet import ICMP, IP, TCP, UDP, IPerror
from scapy.layers.inet6 import *
from scapy.layers.l2 import Dot1Q, Ether
from scapy.packet import Packet, Raw, bind_layers

from dataplane import Counter, Drop, Map, Send, behaviour, section
from dataplane.bier.layers import BIER

SRH, TLV = IPv6ExtHdrSegmentRouting, IPv6ExtHdrSegmentRoutingTLV
ints, floats, bools = (Map(64, key=int, value=kind) for kind in (int, float, bool))
hosts, table = Map(64, key=int), Map(3, timeout=2.5)
hits = Counter("hits")
PRIMES, WEIGHTS = (2, 3, 5, 7, 11), {0: 4, 6: -1, 17: 2**40}
PORTS = ["out0", "in0", "lacking"]
NET4, NET6 = ip_network("192.0.2.0/25"), ip_network("2001:db8::/32")


class Tag(Packet):
    fields_desc = [
        BitField("kind", 1, 3),
        FlagsField("marks", 0, 5, "ABCDE"),
        BitField("wide", 0, 12),
        BitField("narrow", 0, 4),
        LEShortField("little", 0),
        SignedByteField("signed", 0),
        LongField("long", 0),
        IPField("host", "0.0.0.0"),
    ]


bind_layers(UDP, Tag, dport=7777)


class Pair(NamedTuple):
    first: int
    second: int


def clamp(value, low=0, high=255):
    if value < low:
        return low
    return high if value > high else value


def transport(packet):
    for kind in (TCP, UDP):
        if packet.haslayer(kind):
            return packet[kind]
    return None


@section("hook")
def hook(setup, port: str):
    setup.ingress(port, generated())


@behaviour("Generated", compiled=True)
def generated(packet, number: int = 77, real: float = 0.25, inside: str = "in0"):
    case, a, b, x = int(packet.time), 3, -7, 1.5
"""
NUMBERS = [0, 1, 2, 3, 7, 8, 17, 64, 80, 255, 256, 1000, 65535, 65536, 2**31, 2**32 - 1, 2**63]
NUMBERS += [-1, -2, -128, -(2**31), 2**64 - 1]
FIELDS = {
    "IP": "tos id ttl frag proto len chksum ihl",
    "IPv6": "tc fl hlim nh plen",
    "TCP": "sport dport seq ack window urgptr dataofs chksum",
    "UDP": "sport dport len chksum",
    "ICMP": "type code chksum",
    "SRH": "segleft lastentry tag len",
    "ICMPv6EchoRequest": "id seq code cksum",
    "IPerror": "ttl id",
    "Tag": "kind wide narrow little signed long",
}
LINK_FIELDS = {"BIER": "bift_id ttl entropy bfir_id dscp", "Dot1Q": "vlan prio", "Ether": "type"}
KEPT_RIGHT = {"len", "plen", "chksum", "cksum", "ihl", "dataofs"}
IPV4 = [CLIENT4, FAR4, "192.0.2.200", "0.0.0.0"]
IPV6 = [CLIENT, FAR, "fd00::1", "::ffff:192.0.2.2", "::"]


class Writer:
    """Each method gives the source of something, by the random choices of `chance`."""

    def __init__(self, chance, link):
        self.pick, self.chance = chance.choice, chance
        self.fields = FIELDS | (LINK_FIELDS if link else {})
        self.link, self.depth, self.in_loop = link, 0, False

    def fill(self, *templates):
        """Chooses a template, and writes `<kind>` in it with that method. The first are flat."""
        self.depth += 1
        is_deep = self.depth > self.chance.randint(1, 4)
        first, *rest = self.pick(templates[:3] if is_deep else templates).split("<:")
        for part in rest:
            kind, _, text = part.partition(">")
            first += getattr(self, kind)() + text
        self.depth -= 1
        return first

    def literal(self):
        return f"({self.pick(NUMBERS)})"

    def small(self):
        return str(self.chance.randrange(-1, 5))

    def layer(self):
        return self.pick([*self.fields, "Raw", "IPv6ExtHdrHopByHop"])

    def field(self):
        layer = self.pick([*self.fields])
        name = self.pick(self.fields[layer].split())
        return self.pick(
            [f"(packet[{layer}].{name} if {layer} in packet else a)"] * 8
            + [f"packet[{layer}].{name}", "getattr(packet, 'dport', 5)", "len(packet)"]
        )

    def variable(self):
        return self.pick(["a", "b", "number"])

    def sign(self):
        return self.pick(["+", "-", "*", "//", "%", "&", "|", "^"])

    def order(self):
        return self.pick(["<", "<=", "==", "!=", ">", ">="])

    def int(self):
        return self.fill(
            *("<:literal>", "<:field>", "<:variable>"),
            *["(<:int> <:sign> <:int>)"] * 6,
            *("(<:int> << (<:int> & 31))", "(<:int> >> (<:int> % 70))", "(-<:int>)", "(~<:int>)"),
            *("abs(<:int>)", "min(<:int>, <:int>)", "max(<:int>, <:int>, <:int>)", "int(<:float>)"),
            *("(<:int> if <:bool> else <:int>)", "(<:int> or <:int>)", "(<:bool> + <:int>)"),
            *("clamp(<:int>)", "clamp(<:int>, high=<:int>)", "PRIMES[<:int> % 6 - 1]"),
            *("WEIGHTS.get(<:int>, 9)", "round(<:float>)", "math.floor(<:float>)", "len(<:bytes>)"),
            *("divmod(<:int>, <:int>)[1]", "Pair(<:int>, <:int>).second", "(<:int>).bit_length()"),
            *("sum(one * <:int> for one in range(<:int> % 12) if one % 2)", "hits.value"),
            *("table.get((<:address>, <:small>), 0)", "len(table)", "int(ip_address(<:address>))"),
            *("int.from_bytes(<:bytes>[:5], 'little')", "(<:int> ** 2)", "(<:bytes> + b'x')[0]"),
            "(<:int> * 0x9E3779B97F4A7C15 + <:int> & 2**64 - 1)",
            "(int(packet[TCP].flags) if TCP in packet else 0)",
            "(len(packet[SRH].addresses) + len(packet[SRH].tlv_objects) if SRH in packet else 0)",
            "(len(packet[TCP].options) + dict(packet[TCP].options).get('MSS', "
            "7) if TCP in packet else 0)",
            "sum(value[1] for name, value in packet[TCP].options if name == 'Timestamp')",
            "PORTS.index(packet.sniffed_on)",
            "PRIMES.index(<:int> % 8)",
            "ip_address(<:address>).packed[<:small>]",
            "(transport(packet).sport if transport(packet) else 0)",
            "(len(packet[<:layer>].payload) if <:bool> else 0)",
        )

    def float(self):
        return self.fill(
            *("x", "real", "packet.time", "-0.1", "1e18", "float(<:int>)", "(<:int> / <:int>)"),
            *("(<:float> + <:int>)", "(<:float> * <:float>)", "(<:int> - <:float>)"),
            *("(<:float> // <:float>)", "(<:float> % <:int>)", "(<:float> / <:float>)"),
            *("min(<:float>, <:int>)", "abs(<:float>)", "math.sqrt(<:float>)"),
        )

    def bool(self):
        return self.fill(
            *("(<:layer> in packet)", "(<:field> <:order> <:literal>)", "(a <:order> b)"),
            *("(<:int> <:order> <:int>)", "(<:int> <:order> <:int> <:order> <:int>)"),
            *("(<:float> <:order> <:int>)", "(not <:int>)", "(<:bool> and <:bool>)"),
            *("(<:bool> or <:bool>)", "(<:int> in PRIMES)", "(<:int> in range(2, 900, 3))"),
            *("(<:address> == <:address>)", "(ip_address(<:address>) in NET4)"),
            *("(ip_address(<:address>) in NET6)", "(packet.sniffed_on == inside)"),
            *("((<:address>, <:small>) in table)", "(<:bytes> == <:bytes>)", "(b'ab' in <:bytes>)"),
            *("(TCP in packet and packet[TCP].flags & 'SA' == 'S')", "<:bytes>.startswith(b'a')"),
            *("(TCP in packet and packet[TCP].flags.A)", "(packet.getlayer(<:layer>) is None)"),
            *("((<:int>, <:int>) <:order> (<:int>, <:int>))", "isinstance(packet.payload, TCP)"),
            "(SRH in packet and any(one == 'fd00::1' for one in packet[SRH].addresses))",
            "(Tag in packet and packet[Tag].marks.B)",
            "(PORTS[<:int> % 3] == packet.sniffed_on)",
            "(TCP in packet and 'SAckOK' in dict(packet[TCP].options))",
        )

    def ipv4(self):
        own = "(packet[IP].src if IP in packet else '10.0.0.1')"
        return self.pick([own, "str(NET4[a % 128])", *map(repr, IPV4)])

    def ipv6(self):
        own = "(packet[IPv6].dst if IPv6 in packet else '::1')"
        segment = "(packet[SRH].addresses[-1] if SRH in packet else 'fd00::5')"
        return self.pick([own, segment, *map(repr, IPV6)])

    def address(self):
        return self.pick([self.ipv4, self.ipv6])()

    def bytes(self):
        return self.fill(
            *("(packet[Raw].load[:40] if Raw in packet else b'')", "b'abc'", "bytes(packet)[8:30]"),
            *("<:bytes>[<:small>:<:small>]", "<:bytes>[<:int> % 9:]", "(<:bytes> + <:bytes>)"),
            "(<:int> & 0xffff).to_bytes(2, 'big')",
        )

    def write(self):
        layer = self.pick([*self.fields])
        names = [name for name in self.fields[layer].split() if name not in KEPT_RIGHT]
        value = self.fill("<:int> & 7", "<:int> & 255", "<:int>")
        sign = self.pick(["=", "=", "=", "+=", "^="])
        return f"if {layer} in packet:\n    packet[{layer}].{self.pick(names)} {sign} {value}"

    def change(self):
        templates = [
            ("IP", "packet[IP].src = <:ipv4>", "packet[IP].dst = <:ipv4>", "del packet[IP].chksum"),
            ("IPv6", "packet[IPv6].src = <:ipv6>", "packet[IPv6].dst = <:ipv6>"),
            ("TCP", "packet[TCP].flags = 'RA'", "packet[TCP].flags |= 8", "del packet[TCP].chksum"),
            ("UDP", "packet.sport, packet.dport = packet.dport, 9", "packet[UDP].chksum = 0"),
            ("UDP", "packet[UDP].payload = Tag(long=a & 255) / Raw(<:bytes>)"),
            ("UDP", "packet[UDP].remove_payload()"),
            (
                "TCP",
                "packet[TCP].options = [(a, min(b, <:int>) if a == 'MSS' else b) for a, "
                "b in packet[TCP].options]",
            ),
            (
                "TCP",
                "for n, one in enumerate(packet[TCP].options): "
                "packet[TCP].options[n] = ('WScale', <:int> & 15) if one[0] == 'WScale' else one",
            ),
            ("Raw", "packet[Raw].load = <:bytes>", "packet[Raw].load = packet[Raw].load[1:]"),
            ("IPerror", "packet[IPerror].src = <:ipv4>", "packet[IPerror].sport = 99"),
            ("Tag", "packet[Tag].host = <:ipv4>", "packet[Tag].marks = 'AC'"),
            ("SRH", "packet[SRH].addresses[0] = <:ipv6>", "packet[SRH].addresses.append(<:ipv6>)"),
            ("SRH", "packet[SRH].addresses.pop()", "packet[SRH].addresses.insert(1, <:ipv6>)"),
            ("SRH", "packet[SRH].addresses = [<:ipv6>] + packet[SRH].addresses[1:]"),
            ("SRH", "packet[SRH].tlv_objects.append(TLV(type=200, value=b'abc'))"),
            ("SRH", "packet[SRH].tlv_objects = []", "del packet[SRH].tlv_objects[0]"),
            ("SRH", "for tlv in packet[SRH].tlv_objects: a += getattr(tlv, 'type', 0)"),
            ("SRH", "packet[IPv6].nh = packet[SRH].nh; packet[IPv6].payload = packet[SRH].payload"),
            ("IPv6", "packet[IPv6].payload = SRH(addresses=[<:ipv6>]) / packet[IPv6].payload"),
        ]
        templates += [("Ether", "packet.src, packet.dst = packet.dst, packet.src")] * self.link
        layer, *lines = self.pick(templates)
        return f"if {layer} in packet:\n    {self.fill(self.pick(lines))}"

    def key(self):
        return str(self.chance.randrange(60))

    def body(self):
        lines = "\n".join(self.statement() for _ in range(self.chance.randint(1, 2)))
        return "".join(f"\n    {line}" for line in lines.split("\n"))

    def rounds(self):
        former, self.in_loop = self.in_loop, True
        body, self.in_loop = self.body(), former
        return body

    def leave(self):
        return self.pick(["break", "continue"]) if self.in_loop else f"return {self.verdict()}"

    def statement(self):
        self.depth, former = min(self.depth, 2), self.depth
        text = self.fill(
            *("ints[<:key>] = <:int> % 2**63", "a = <:int>", "bools[<:key>] = bool(<:bool>)"),
            *("ints[<:key>] = <:int>", "floats[<:key>] = <:float>", "hosts[<:key>] = <:address>"),
            *("b += <:int>", "a, b = b, <:int>", "x = <:float>", "hits.add(<:int> & 7)"),
            *["<:write>", "<:change>"] * 4,
            *(
                "if <:bool>:<:body>",
                "if <:bool>:<:body>\nelse:<:body>",
                "if <:bool>:\n    <:leave>",
            ),
            *("for b in range(<:int> % 11):<:rounds>", "for a in (1, 80):<:rounds>\nelse:<:body>"),
            *("table[<:address>, <:small>] = <:int> % 99", "table.pop((<:address>, 1), 0)"),
            *("del table[<:address>, <:small>]", "a = table.setdefault((<:address>, 1), 4)"),
        )
        self.depth = former
        return text

    def verdict(self):
        inner = "packet[IPv6]" if self.link else "packet"
        return self.fill(
            *["packet"] * 12,
            *("None", "Drop('no')", "packet if <:bool> else Drop('other')", "[packet, packet]"),
            *("Send(packet, PORTS[<:int> % 3])", "[Send(packet, packet.sniffed_on), packet]"),
            f"IPv6(src='fd00::7', dst=<:ipv6>, tc=a & 255) / {inner}",
            f"IPv6(src='fd00::7', dst='fd00::8') / SRH(addresses=['fd00::9', <:ipv6>]) / {inner}",
            "IP(src=<:ipv4>, dst=<:ipv4>) / UDP(sport=b & 1023, dport=5) / <:bytes>",
            "IPv6(src=<:ipv6>, dst=<:ipv6>) / ICMPv6EchoReply(id=a & 255, data=<:bytes>)",
            "packet[IP] if IP in packet else packet",
            "packet.getlayer(IPv6, 2)",
        )

    def case(self):
        statements = [self.statement() for _ in range(self.chance.randint(1, 4))]
        ending = ["ints[60], ints[61] = a % 2**63, b % 2**63", f"return {self.verdict()}"]
        return "\n".join(statements + ending)


def source_of(cases):
    """A plugin that runs case n in the n-th second."""
    text = "".join(
        f"if case == {number}:\n    " + case.replace("\n", "\n    ") + "\n"
        for number, case in enumerate(cases)
    )
    return PRELUDE + "".join(f"    {line}\n" for line in text.splitlines())


def _frames():
    stamps = [("NOP", None), ("NOP", None), ("Timestamp", (1, 2))]
    opening = [("NOP", None), ("MSS", 1460), ("SAckOK", b""), ("WScale", 7), ("EOL", None)]
    tlvs = [
        IPv6ExtHdrSegmentRoutingTLV(type=200, value=b"ab"),
        IPv6ExtHdrSegmentRoutingTLVPadN(padding=b"\0\0"),
    ]
    tag = UDP(sport=9, dport=7777) / bytes(range(0xA2, 0xB8))
    transports = [
        TCP(dport=80, seq=2**32 - 1, options=opening),
        TCP(flags="PA", options=stamps) / b"abcde",
        tag,
    ]
    transports += [UDP(sport=1000, dport=2000) / b"abc", UDP(sport=7, dport=8, chksum=0)]
    networks = [ip4(), ip4(ttl=1), ip4(options=[IPOption_NOP(), IPOption_Router_Alert()]), ip6()]
    networks += [ip4(flags="MF"), ip4(frag=3), ip6() / IPv6ExtHdrFragment(m=1, id=1), ip6() / ip4()]
    networks += [ip6() / IPv6ExtHdrHopByHop() / IPv6ExtHdrDestOpt(), ip4() / GRE() / ip6()]
    networks += [ip6() / SRH(addresses=["fd00::1", FAR]), ip6() / SRH(addresses=[FAR]) / ip6()]
    networks += [ip6() / SRH(addresses=["fd00::1", "fd00::2", FAR], tlv_objects=tlvs)] * 2
    packets = [network / transport for network in networks for transport in transports]
    quoted = IP(src=FAR4, dst=CLIENT4) / TCP(sport=80)
    errors = [quoted, bytes(quoted)[:28], quoted / bytes(range(200))]
    others = [ip4() / ICMP(id=3) / b"abc", ip6() / ICMPv6EchoRequest(data=b"abc")] * 2
    others += [ip4() / ICMP(type=3, code=4) / one for one in errors]
    others += [ip6() / ICMPv6PacketTooBig() / ip6() / transports[3], ip6()]
    linked = [Dot1Q(vlan=5) / ip4() / tag, ARP(hwsrc="02:00:00:00:00:02", psrc=CLIENT4)]
    linked += [BIER.to([1, 9]) / ip6() / transports[3]] * 2
    frames = [bytes(arriving(one)) for one in (*packets, *others * 3)]
    return frames, frames + [bytes(arriving(one)) for one in linked * 3] + [frames[0] + bytes(6)]


ROUTED_FRAMES, LINK_FRAMES = _frames()
