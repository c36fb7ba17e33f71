"""What the compiler refuses, what makes a compiled function raise, and what stays text."""

import json
import textwrap

import pytest
from scapy.layers.inet import TCP, UDP
from scapy.layers.l2 import Ether
from scapy.packet import Raw

from dataplane import Drop, InputError, Map, Send, behaviour, section
from dataplane.compiler import install

from support import dataplane, ip4, ip6, router

ROUTES = ["::/0 action Tested", "0.0.0.0/0 action Tested"]
HEAD = """\
import random, time
from scapy.layers.inet import IP, TCP, UDP; from scapy.packet import Raw
from dataplane import Counter, Drop, Hold, Map, behaviour

table, seen = Map(2), []


@behaviour("Tested", compiled=True)
def tested(packet):
"""


@pytest.fixture
def plugin(tmp_path):
    def write(body, name="tested.py"):
        (path := tmp_path / name).write_text(HEAD + textwrap.indent(body, "    ") + "\n")
        return [path]

    return write


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("while packet.sport: pass", "for _ in range(N)"),
        ("try: pass\nexcept KeyError: pass", "test first"),
        ("print(packet)", "Counter"),
        ("seen.append(1)", "Map"),
        ("table[1] = time.time()", "packet.time"),
        ("table[1] = hash(packet.src)", "multiply and mask"),
        ("return Drop(f'port_{packet.sport}')", "constants"),
        ("return Hold(packet)", "leave out compiled=True"),
        ("return tested(packet)", "plain function"),
        ("table[1] = random.randrange(9)", "count in a Map"),
        ("packet[UDP].payload = b'text'", "Raw(...)"),
        ("for _ in range(packet[TCP].seq): table[1] = 1", "range(min(n, 100))"),
        ("table[1] = packet[TCP].dprot", "dport"),
        ("other = packet.copy()", "send the packet twice"),
        ("table[1] = packet.dport == '80'", "without quotes"),
        ("packet[TCP].options = []", "another number"),
        ("table[1] = missing", "define or import"),
        ("table[1] = b'bytes'", "numbers, addresses and tuples"),
        ("table[1] = packet.src == '2001:DB8::1'", "'2001:db8::1'"),
    ],
)
def test_code_outside_the_subset_is_refused_with_its_place(plugin, line, advice):
    (path,) = plugin(f"{line}\nreturn packet")
    with pytest.raises(InputError) as refusal:
        router(*ROUTES, plugins=[path])
    place, _, message = str(refusal.value).partition(f"{path}, line 10")
    assert place and advice in message


@pytest.mark.long
@pytest.mark.parametrize(
    "line",
    [
        "table[1] = packet[TCP].sport",
        "table[2] = 1; packet.sport = table[1]",
        "packet.sport = 7 // packet.dport",
        "table[1] = 7 / packet.dport",
        "packet.sport = (1, 2)[packet.dport + 2]",
        "packet.sport += 65535",
        "packet.sport = packet.dport - 1",
        "table[1] = packet.sport << 62",
        "for n in range(3): table[n] = n",
        "assert packet.dport",
    ],
)
def test_what_raises_in_python_drops_the_packet(plugin, compare_forms, line):
    out = compare_forms(
        ip4() / UDP(sport=9, dport=0), ROUTES, plugins=plugin(f"{line}\nreturn packet")
    )
    assert (out, out.drops) == ({}, {"Tested_raised": 1})


def test_an_integer_that_outgrows_128_bits_never_wraps(plugin, run_packets):
    body = (
        "x = 1\nfor _ in range(packet.dport & 255): x *= 3\npacket.sport = x % 1000\nreturn packet"
    )
    out = run_packets([ip4() / UDP(dport=n) for n in (79, 81)], ROUTES, plugins=plugin(body))
    assert [one.sport for one in out["out0"]] == [3**79 % 1000]
    assert out.drops == {"Tested_raised": 1}


def test_the_log_says_where_and_why_it_raised(plugin, run_packets, caplog):
    plugins = plugin("packet.sport = 7 // packet.dport\nreturn packet")
    run_packets(ip4() / UDP(dport=0), ROUTES, plugins=plugins).router.advance(2)
    assert "Tested raised in tested(), line 10" in caplog.text and "zero" in caplog.text


def test_names_and_strings_stay_text_in_c(plugin, compare_forms):
    nasty = '*/ "); abort(); /* %n ??/\\\n#error'
    body = f"""\
int = größe = frame = worker = packet.dport  # */ abort(); /* \\
if int == 1:
    raise ValueError({nasty!r})
packet[UDP].payload = Raw({nasty.encode()!r})
return packet if größe + frame + worker else Drop("dp_abort")"""
    plugins = plugin(body, 'a*"\\ %s\n#error.py')
    out = compare_forms([ip6() / UDP(sport=9, dport=n) for n in range(3)], ROUTES, plugins=plugins)
    assert out["out0"][0][Raw].load == nasty.encode()
    assert out.drops == {"Tested_raised": 1, "dp_abort": 1}


def test_the_helper_notices_a_difference(plugin, compare_forms):
    plugins = plugin("x = 1\nfor _ in range(packet.dport & 255): x *= 3\nreturn x and packet")
    with pytest.raises(AssertionError, match="frames differ after item 1"):
        compare_forms([ip4() / TCP(dport=n) for n in (1, 99)], ROUTES, plugins=plugins)
    with pytest.raises(ValueError, match="no behaviour has compiled=True"):
        compare_forms([ip4()])


@pytest.mark.long
def test_the_second_start_needs_no_c_compiler(plugin, tmp_path, monkeypatch):
    (file := tmp_path / "router.toml").write_text(
        f'version = 1\nplugins = ["tested.py"]\nroutes = {ROUTES}\n[ports.in0]\n'
    )
    plugin("packet.sport = 7\nreturn packet")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    (code,) = json.loads(dataplane("compile", file, "--json").stdout)["behaviours"]
    assert "packet.sport = 7" in code["c"]
    assert "Tested" in dataplane("compile", file, "Tsted", status=2).stderr
    monkeypatch.setenv("PATH", "")
    assert dataplane("compile", file, "Tested").stdout == code["c"]
    plugin("packet.sport = 8\nreturn packet")
    assert "no C compiler" in dataplane("check", file, status=2).stderr
    plugin("while True: pass")
    assert "tested.py, line 10" in dataplane("check", file, status=2).stderr


@behaviour("Rewrite", compiled=True)
def rewrite(packet, source: str, port: int, step: int = 1):
    packet.src, packet.sport = source, sum(range(0, port & 15, step)) + port
    return packet


@behaviour("Renumber", compiled=True)
def renumber(packet, source: str, port: int):
    packet.src, packet.sport = source, port
    return packet


def test_routes_share_code_and_keep_their_own_options(compare_forms, monkeypatch):
    translations, translate = [], install.translate
    monkeypatch.setattr(
        install, "translate", lambda *a, **k: translations.append(a) or translate(*a, **k)
    )
    routes = [
        f"10.0.0.{n} action Renumber source 192.0.2.{n} port {1000 + n}" for n in range(9, 49)
    ]
    packets = [ip4(f"10.0.0.{n}") / UDP() for n in (9, 48)]
    out = compare_forms(packets, routes, plugins=[renumber])["out0"]
    assert [(one.payload.src, one.sport) for one in out] == [
        ("192.0.2.9", 1009),
        ("192.0.2.48", 1048),
    ]
    assert len(translations) == 1
    # A range's step must be a constant, so each of these gets its own code.
    routes = [f"10.0.0.{n} action Rewrite source 192.0.2.9 port 15 step {n}" for n in (9, 48)]
    assert [one.sport for one in compare_forms(packets, routes, plugins=[rewrite])["out0"]] == [
        24,
        15,
    ]


@pytest.mark.long
@pytest.mark.parametrize(
    "body",
    [
        "tcp.options = [(k, min(v, 1200)) if k == 'MSS' else (k, v) for k, v in tcp.options]",
        "for n, (k, v) in enumerate(tcp.options):\n  if k == 'MSS' and v > 1200:\n"
        "    tcp.options[n] = k, 1200",
        "if dict(tcp.options).get('MSS', 0) > 1200:\n  tcp.options[-3] = 'MSS', 1200",
    ],
)
def test_mss_is_clamped_as_people_write_it(plugin, compare_forms, body):
    def syn(mss, *before):
        return ip4() / TCP(options=[*before, ("MSS", mss), ("WScale", 7), ("EOL", None)])

    packets = [syn(1460), syn(536), syn(9000, ("NOP", None), ("Timestamp", (1, 2))), ip6() / TCP()]
    out = compare_forms(
        packets, ROUTES, plugins=plugin(f"tcp = packet[TCP]\n{body}\nreturn packet")
    )
    wanted = [syn(1200), syn(536), syn(1200, ("NOP", None), ("Timestamp", (1, 2))), packets[3]]
    assert [bytes(one[TCP]) for one in out["out0"]] == [bytes(one[TCP]) for one in wanted]


stations = Map(16)


@behaviour("Switch", compiled=True)
def switch(frame, ports: tuple[str, ...]):
    stations[frame.src] = ports.index(frame.sniffed_on)
    if frame.dst not in stations:
        return Drop("unknown_station")
    return Send(frame, ports[stations[frame.dst]])


@section("switch")
def switch_on(setup, ports: tuple[str, ...]):
    for port in ports:
        setup.ingress(port, switch(ports=ports))


def test_a_learning_switch(compare_forms):
    a, b = "02:00:00:00:0a:0a", "02:00:00:00:0b:0b"
    there, back = ("in0", Ether(src=a, dst=b) / ip4()), ("out0", Ether(src=b, dst=a) / ip4())
    out = compare_forms([there, back, there], plugins=[switch_on], switch=["in0", "out0"])
    assert (out["in0"][0].dst, out["out0"][0].dst, out.drops) == (a, b, {"unknown_station": 1})
