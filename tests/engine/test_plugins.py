import dataclasses
import sys

import pytest
from scapy.layers.inet import IP, TCP, UDP, fragment
from scapy.layers.inet6 import (
    ICMPv6EchoRequest,
    ICMPv6PacketTooBig,
    IPv6,
    IPv6ExtHdrHopByHop,
    RouterAlert,
)
from scapy.layers.inet6 import IPv6ExtHdrSegmentRoutingTLV as TLV
from scapy.layers.l2 import Ether
from scapy.layers.vxlan import VXLAN

from dataplane import (
    Action,
    Batch,
    CFunction,
    Drop,
    Hold,
    InputError,
    Route,
    Send,
    behaviour,
    section,
)

from support import (
    CLIENT,
    FAR,
    FAR4,
    IN_MAC,
    SRH,
    arriving,
    config,
    drops,
    ip4,
    ip6,
    leaving,
    only,
    router,
)
from support.virtio import offloaded, process_offloaded


@behaviour("Mark")
def mark(packet, dscp: int = 46):
    packet[IPv6].tc = dscp << 2
    return packet


def run(function, packets, prefix="fd00::/8", **keys):
    plugin = behaviour("Test")(function)
    tested = router(Route(prefix, action=plugin()), **keys)
    return tested.process("in0", packets), tested


def test_each_route_gives_the_behaviour_its_own_options(run_packets):
    routes = ["fd01::/16 action Mark dscp 1", Route("fd02::/16", action=mark(dscp=2))]
    packets = [ip6("fd01::1"), ip6("fd02::1"), ip6("fd01::1"), ip6("fd03::1")]
    out = run_packets(packets, routes, plugins=[mark])
    assert sorted((one[IPv6].dst, one.tc >> 2, one.hlim) for one in out["out0"]) == [
        ("fd01::1", 1, 63),
        ("fd01::1", 1, 63),
        ("fd02::1", 2, 63),
        ("fd03::1", 0, 63),
    ]
    assert out["in0"] == []


def test_a_packet_goes_on_by_the_routes_via_or_else_by_each_shorter_route(run_packets):
    routes = [
        "fd00::/16 action Mark dscp 1",
        f"fd00::/8 action Mark dscp 2 via {CLIENT}",
    ]
    assert only(run_packets(ip6("fd00::1"), routes, plugins=[mark]), "in0").tc == 8


@pytest.mark.parametrize(
    "routes",
    [
        ["2001:db8:a::/64 action Mark"],
        ["2001:db8:a::/80 action Mark", "2001:db8:a::/80 dev in0 metric 2000"],
    ],
    ids=["a subnet", "a higher metric"],
)
def test_a_packet_goes_on_by_what_the_plugins_route_hides(run_packets, routes):
    out = run_packets(ip6(CLIENT, "fd00::1"), routes, port="out0", plugins=[mark])
    assert only(out, "in0").tc == 46 << 2


def test_a_sid_that_keeps_its_destination_meets_the_bound_on_lookups(run_packets):
    out = run_packets(ip6("fc00::1"), ["fc00::1 encap seg6local action Mark"], plugins=[mark])
    assert (out, out.drops) == ({}, {"too_many_lookups": 1})


def test_lengths_and_checksums_follow_a_change():
    def rewrite(packet):
        packet.dst, packet.dport, packet.load = "203.0.113.1", 9, b"longer"
        return packet

    out, _ = run(rewrite, ip4("10.0.0.1") / UDP(sport=7, dport=8) / b"x", "10.0.0.0/8")
    expected = ip4("203.0.113.1", ttl=63) / UDP(sport=7, dport=9) / b"longer"
    assert bytes(only(out, "out0")) == bytes(leaving(expected))


def test_a_wrong_checksum_is_not_made_right(run_packets):
    out = run_packets(ip6("fd00::1") / TCP(chksum=1), ["fd00::/8 action Mark"], plugins=[mark])
    assert only(out, "out0")[TCP].chksum == 1


def test_a_behaviour_may_make_packets_and_choose_ports():
    def mirror(packet):
        return [packet, Send(Ether(dst="02:00:00:00:00:09") / packet, packet.sniffed_on)]

    out, tested = run(mirror, ip6("fd00::1"))
    assert (out["in0"][0].dst, out["in0"][0].src) == ("02:00:00:00:00:09", IN_MAC)
    assert len(out["out0"]) == 1
    assert drops(tested) == {}


def test_what_a_behaviour_adds_is_taken_off_the_reported_mtu():
    out, _ = run(lambda packet: packet / bytes(40), ip6("fd00::1") / bytes(1450))
    assert only(out, "in0")[ICMPv6PacketTooBig].mtu == 1460


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda packet: None, "Test_dropped"),
        (lambda packet: Drop("my_reason"), "my_reason"),
        (lambda packet: 1 / 0, "Test_raised"),
        (lambda packet: sys.exit(), "Test_raised"),
        (lambda packet: 42, "Test_raised"),
        (lambda packet: [packet, Send(packet, "nowhere")], "Test_raised"),
        (lambda packet: b"\x60", "truncated"),
        (lambda packet: bytes(70_000), "too_big"),
    ],
)
def test_a_failing_behaviour_costs_only_its_packets(function, reason, caplog):
    out, tested = run(function, [ip6("fd00::1"), ip6(), ip6("fd00::1")])
    only(out, "out0")
    assert drops(tested) == {reason: 2}
    assert len(caplog.records) == reason.endswith("raised")


def test_ctrl_c_in_a_behaviour_reaches_the_caller():
    def interrupted(packet):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(interrupted, ip6("fd00::1"))


def test_made_up_reasons_are_bounded():
    _, tested = run(lambda p: Drop(f"flow {p.fl}"), [ip6("fd00::1", fl=n) for n in range(600)])
    assert len(drops(tested)) <= 513
    assert sum(drops(tested).values()) == 600


def test_a_scapy_behaviour_sees_gso_frames_as_packets():
    sizes = []
    plugin = behaviour("Size")(lambda packet: sizes.append(len(packet[TCP].payload)))
    tested = router(Route("fd00::/8", action=plugin()))
    process_offloaded(tested, offloaded(ip6("fd00::1") / TCP() / bytes(2500), 1000))
    assert sizes == [1000, 1000, 500]


def test_hooks_see_whole_frames_in_their_order():
    seen = []

    @behaviour("Note")
    def note(frame, name: str):
        seen.append((name, frame.dst[-2:], frame.hlim))
        return frame

    tested = router(
        plugins=[note, mark],
        in0={"ingress": ["Note name first", note(name="second")]},
        out0={"egress": ["Note name last", "Mark"]},
    )
    assert only(tested.process("in0", ip6()), "out0").tc == 46 << 2
    assert seen == [("first", "01", 64), ("second", "01", 64), ("last", "02", 63)]


def test_a_section_attaches_to_ethertypes_timers_and_links():
    events = []

    @dataclasses.dataclass
    class Settings:
        ethertype: int

    unwrap = behaviour("Unwrap")(lambda frame: IP(frame.load))

    @section("mine")
    def mine(setup, settings: Settings):
        setup.ethertype(settings.ethertype, unwrap())
        setup.on_link(lambda port, up: events.append((port, up)))
        setup.every(2, lambda: events.append(setup.router.time))
        setup.every(3, lambda: setup.router.send(ip6(src="2001:db8:b::1")))
        setup.every(1, lambda: 1 / 0)

    tested = router(plugins=[mine], mine={"ethertype": 0x88B5})
    wrapped = bytes(arriving(ip4()))[:12] + b"\x88\xb5" + bytes(ip4())
    assert only(tested.process("in0", wrapped), "out0") == bytes(leaving(ip4(ttl=63)))
    assert only(tested.advance(5), "out0").hlim == 64
    tested.set_link("in0", False)
    tested.set_link("in0", False)
    assert events == [2, 4, ("in0", False)]
    with pytest.raises(InputError, match=r"mine\.extra: unknown key"):
        config(plugins=[mine], mine={"ethertype": 1, "extra": 2})


def test_an_installed_plugin_needs_no_listing(tmp_path, monkeypatch, run_packets):
    (tmp_path / "installed_plugin.py").write_text(
        "import dataplane\nsink = dataplane.behaviour('Sink')(lambda packet: None)\n"
    )
    info = tmp_path / "installed_plugin-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: installed-plugin\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[dataplane.plugins]\nbroken = no_such_module\nsink = installed_plugin\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    assert run_packets(ip6("fd00::1"), ["fd00::/8 action Sink"]).drops == {"Sink_dropped": 1}


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def f(:", "line 1: .*fix the plugin"),
        ("\nimport no_such_module", "line 2: ModuleNotFoundError"),
        ("x = 1", "declares nothing"),
        ("from dataplane import *\nf = behaviour('End')(lambda p: p)", "'End' is taken"),
    ],
)
def test_a_bad_plugin_file_is_explained(tmp_path, source, message):
    (tmp_path / "bad.py").write_text(source)
    with pytest.raises(InputError, match=message):
        config(plugins=[tmp_path / "bad.py"])


@pytest.mark.parametrize(
    ("source", "message"), [("int x = ;", "does not compile"), ("int x;", "no C function 'f'")]
)
def test_a_bad_c_plugin_is_explained(tmp_path, source, message):
    (tmp_path / "bad.c").write_text(source)

    @behaviour("Bad", function=CFunction("f", tmp_path / "bad.c"))
    class Bad(Action):
        pass

    with pytest.raises(InputError, match=message):
        router(Route("fd00::/8", action=Bad()))


@pytest.mark.parametrize(
    "upper",
    [
        TCP(dataofs=8) / (b"\x02\x04\x05\xb4" + bytes(8) + b"hello"),
        UDP(dport=4789) / VXLAN() / (bytes(arriving(ip4())) + bytes(26)),
        ICMPv6EchoRequest(data="odd"),
    ],
)
def test_layers_that_a_behaviour_leaves_alone_keep_their_bytes(upper):
    def move(packet):
        packet.dst = FAR
        return packet

    out, _ = run(move, bytes(arriving(ip6("fd00::1") / upper)))
    assert only(out, "out0") == bytes(leaving(ip6(hlim=63) / upper))


def test_the_checksum_in_a_first_fragment_follows_its_addresses():
    def move(packet):
        packet.dst = FAR4
        return packet

    def pieces(destination, ttl):
        return fragment(ip4(destination, ttl=ttl) / UDP(sport=7, dport=8) / (b"abc" * 99), 200)

    out, _ = run(move, pieces("10.0.0.1", 64), "10.0.0.0/8")
    assert [bytes(one[IP]) for one in out["out0"]] == list(map(bytes, pieces(FAR4, 63)))


def test_a_behaviour_that_encapsulates_is_a_tunnels_entry():
    def wrap(packet):
        return ip6(src="2001:db8:b::1") / packet

    large, spent = ip6("fd00::1") / bytes(1450), ip6("fd00::1", hlim=1)
    out, _ = run(wrap, [large, spent])
    errors = {frame[IPv6].payload.type: bytes(frame[IPv6].payload)[4:] for frame in out["in0"]}
    assert errors == {2: (1460).to_bytes(4) + bytes(large)[:1232], 3: bytes(4) + bytes(spent)}


def test_an_ipv4_prefix_cannot_be_protected():
    @section("guard")
    def guard(setup, prefix: str):
        setup.protect(prefix)

    with pytest.raises(InputError, match="give an IPv6 prefix"):
        router(plugins=[guard], guard="10.0.0.0/8")


@pytest.mark.parametrize(
    ("layer", "grow"),
    [
        (SRH, lambda srh: srh.addresses.append("fd00::9")),
        (SRH, lambda srh: srh.tlv_objects.append(TLV(type=200, len=3, value=b"abc"))),
        (IPv6ExtHdrHopByHop, lambda header: header.options.extend([RouterAlert()] * 2)),
    ],
)
def test_hdr_ext_len_follows_a_header_that_grows(run_packets, layer, grow):
    @behaviour("Grow")
    def growing(packet):
        grow(packet[layer])
        return packet

    packet = ip6() / IPv6ExtHdrHopByHop() / SRH(addresses=[FAR]) / UDP(sport=9, dport=9) / b"data"
    (frame,) = run_packets(packet, "::/0 action Grow", plugins=[growing])["out0"]
    assert frame[layer].len > packet.__class__(bytes(packet))[layer].len
    assert (frame[UDP].load, frame.plen) == (b"data", len(frame) - 54)


def translate(packet):
    packet.src, packet.sport = "203.0.113.1" if packet.version == 4 else "fd00::1", 4000
    return packet


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(
    "header", [ip4(ttl=1), ip4(flags="DF"), ip6(hlim=1), ip6()], ids=["ttl", "df", "hops", "big"]
)
def test_errors_go_to_the_source_that_a_plugin_has_replaced(compiled, header):
    routes = [f"{prefix} action Translate" for prefix in ("::/0", "0.0.0.0/0")]
    plugin = behaviour("Translate", compiled=compiled)(translate)
    tested = router(*routes, plugins=[plugin], out0={"mtu": 1300})
    error = only(tested.process("in0", header / UDP(sport=9) / bytes(1300)), "in0").payload
    quoted = error.payload.payload
    assert (error.dst, quoted.src, quoted.sport) == (header.src, header.src, 9)


def test_a_held_packet_does_not_meet_its_behaviour_again():
    held = []

    @behaviour("Delay")
    def delay(packet):
        held.append(Hold(packet))
        return held[-1]

    tested = router("::/0 action Delay", plugins=[delay])
    assert tested.process("in0", ip6(hlim=9) / UDP()) == {}
    held[0].packet.tc = 4
    held[0].resume()
    frame = only(tested.advance(0), "out0")
    assert (frame.hlim, frame.tc, len(held), drops(tested)) == (8, 4, 1, {})
    with pytest.raises(RuntimeError, match="once"):
        held[0].resume()


def test_the_time_is_the_routers():
    times = []

    @behaviour("Clock", batch=True)
    def on_batches(batch: Batch):
        times.append(batch.time)

    @behaviour("Clock")
    def on_packets(packet):
        times.append(packet.time)

    for plugin in (on_batches, on_packets):
        tested = router("::/0 action Clock", plugins=[plugin])
        tested.advance(2.5)
        tested.process("in0", ip6())
    assert times == [2.5, 2.5]


@pytest.mark.parametrize("compiled", [False, True])
def test_a_plugin_imports_the_file_beside_it_and_a_reload_reads_that_again(tmp_path, compiled):
    (tmp_path / "own.py").write_text(
        "from dataplane import behaviour\nfrom classes import chosen\n"
        f"@behaviour('Own', compiled={compiled})\n"
        "def own(packet):\n    packet.tc = chosen()\n    return packet\n"
    )
    tested = router()
    for value in (4, 8):
        (tmp_path / "classes.py").write_text(f"def chosen():\n    return {value}\n")
        tested.reconfigure(config("::/0 action Own", plugins=[tmp_path / "own.py"]))
        assert only(tested.process("in0", ip6()), "out0").tc == value
    assert "classes" not in sys.modules and str(tmp_path) not in sys.path
