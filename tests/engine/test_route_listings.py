"""Whole routing tables, pasted from `ip route show`."""

import pytest
from scapy.layers.inet import UDP
from scapy.layers.inet6 import ICMPv6ND_NA, ICMPv6ND_NS, ICMPv6NDOptSrcLLAddr

from dataplane import Config, InputError, NextHop, Route, Router, behaviour, srv6
from dataplane.control.operator import Operator
from dataplane.deploy.plan import Plan
from dataplane.topology import Topology

from support import CLIENT_MAC, arriving, config, drops, ip4, ip6, need, only, router

PORTS = """
ports.in0.addresses = ["192.0.2.1/24", "2001:db8:a::1/64"]
ports.out0.addresses = ["198.51.100.1/24", "2001:db8:b::1/64"]
"""
SETUP = """
link set lo up
address flush dev lo scope global
link add in0 up type veth peer name out0
link set out0 up
address add 192.0.2.1/24 dev in0
address add 198.51.100.1/24 dev out0
address add 2001:db8:a::1/64 dev in0 nodad
address add 2001:db8:b::1/64 dev out0 nodad
nexthop add id 1 via 192.0.2.2 dev in0
nexthop add id 2 via 198.51.100.2 dev out0
nexthop add id 3 group 1/2,3 type resilient buckets 8
nexthop add id 4 blackhole
nexthop add id 5 via fe80::2 dev out0
route add default nhid 5
route add 10.1.0.0/16 nhid 3
route add 10.2.0.0/16 nhid 4
route add 10.3.0.0/16 via 192.0.2.2 mtu lock 1400 advmss lock 1300 rtt 2s features ecn realm 5
route add 10.4.0.0/16 via 192.0.2.2 mtu lock 0 congctl lock reno initcwnd 10 quickack 1
route add 10.5.0.0/16 via 203.0.113.1 dev in0 onlink table 10
route add throw 10.6.0.0/16
route add ::/0 nexthop via fe80::2 dev out0 nexthop via fe80::3 dev in0 weight 2
route add fd00:1::/64 via fe80::2 dev out0 expires 500 pref high hoplimit 3 proto ra
route add prohibit fd00:2::/64
"""
VIA = NextHop("192.0.2.2", "in0")
TYPED = [
    Route("0.0.0.0/0", "fe80::2", "out0"),
    Route("10.1.0.0/16", nexthops=[VIA, NextHop("198.51.100.2", "out0", weight=3)]),
    "blackhole 10.2.0.0/16",
    Route("10.3.0.0/16", nexthops=[VIA], mtu=1400),
    Route("10.4.0.0/16", nexthops=[VIA]),
    Route("10.5.0.0/16", nexthops=[NextHop("203.0.113.1", "in0", onlink=True)], table=10),
    "unreachable 10.6.0.0/16",
    Route("192.0.2.0/24", dev="in0"),
    Route("198.51.100.0/24", dev="out0"),
    Route(
        "::/0",
        nexthops=[NextHop("fe80::2", "out0"), NextHop("fe80::3", "in0", weight=2)],
        metric=1024,
    ),
    Route("fd00:1::/64", "fe80::2", "out0", metric=1024),
    "prohibit fd00:2::/64 metric 1024",
    Route("2001:db8:a::/64", dev="in0", metric=256),
    Route("2001:db8:b::/64", dev="out0", metric=256),
]


def pasted(text):
    return Config.from_toml(f"version = 1\nroutes = '''\n{text}'''\n{PORTS}")


def forwarding(routes):
    return {route for route in routes if not route.prefix.is_link_local}


@pytest.mark.live
def test_every_form_that_ip_prints_gives_the_same_routes(make_lab, tmp_path, caplog):
    need("ip")
    host = make_lab(hosts=["host"]).hosts["host"]
    (tmp_path / "setup").write_text(SETUP)
    host.run(f"ip -batch {tmp_path / 'setup'}")
    expected = set(config(*TYPED).routes[: len(TYPED)])
    for options in ("", "-d", "-s", "-o", "-N", "-c=always", "-d -s -o -N -c=always"):
        text = host.run(f"ip {options} route show table all").stdout
        by_line = Config(ports={"in0": {}, "out0": {}}, routes=text.splitlines())
        assert forwarding(by_line.routes) == expected, options
        caplog.clear()
        assert forwarding(pasted(text).routes) == expected, options
        Router(pasted(text))
        assert ["looks up table 10" in line for line in caplog.messages] == [True], options

    commands = ("ip -4 route", "ip -6 r", "ip route show table 10", "ip route show table local")
    session = "".join(f"root@r1:~# {one}\n{host.run(one).stdout}" for one in commands)
    assert forwarding(pasted(f"{session}root@r1:~# ").routes) == expected

    for options in ("-j", "-j -p"):
        with pytest.raises(InputError, match="without -j"):
            pasted(host.run(f"ip {options} route").stdout)


@pytest.mark.parametrize(
    ("shown", "typed"),
    [
        (
            "10.0.0.9 via 192.0.2.2 dev in0 uid 0\n    cache <redirected> expires 59sec users 1 "
            "used 4 age 2sec ipid 0x1f2e ts 0x5atsage 3sec mtu 1300 iif out0",
            "10.0.0.9 via 192.0.2.2 dev in0 mtu 1300",
        ),
        (
            "fd00::9 from :: via fe80::2 dev in0 dead offload rt_trap error -101 pref low",
            "fd00::9 via fe80::2 dev in0",
        ),
        (
            "fc00::e  encap seg6local action End.T table 9 packets 1.2k bytes 88 errors 0 "
            "flavors psp dev in0 pref medium",
            "fc00::e encap seg6local action End.T table 9 flavors psp dev in0",
        ),
        (
            "fc00::d nhid 8  encap seg6local action End.DT6 table 9 dev in0 table main pref medium"
            "\n\tnh_info id 8  encap seg6local action End.DT6 table 9 dev in0 scope link proto 11",
            "fc00::d encap seg6local action End.DT6 table 9 dev in0",
        ),
        (
            "default nhid 5\n\tnh_info id 5 via fe80::2 dev in0 scope link proto unspec",
            "0.0.0.0/0 via fe80::2 dev in0",
        ),
        (
            "10.0.0.0/8 nhid 3\n\tnh_info id 3 group 1 hw_stats off used off\n  stats:\n"
            "    id 1 packets 7\n\tnexthop via 192.0.2.2 dev in0 weight 1",
            "10.0.0.0/8 via 192.0.2.2 dev in0",
        ),
        (
            "fd00::/8 encap seg6 mode encap segs fc00::1,\nfc00::2",
            "fd00::/8 encap seg6 mode encap segs fc00::1,fc00::2",
        ),
    ],
)
def test_state_and_statistics_are_ignored(shown, typed):
    assert pasted(shown).routes == config(shown).routes[:1] == pasted(typed).routes


def test_the_own_lines_of_an_older_kernel_add_no_route(caplog):
    text = """
        ::1 dev lo proto kernel metric 256 pref medium
        unreachable default dev lo table unspec proto kernel metric 4294967295 pref medium
        local 2001:db8:a::1 dev lo table local proto none metric 0 pref medium
        ff00::/8 dev in0 metric 256 pref medium
    """
    assert (pasted(text).routes, caplog.messages) == ((), [])


def test_an_address_that_only_linux_had_is_named(caplog):
    pasted("# lo\n\nlocal 10.0.0.1 dev lo table local proto kernel scope host src 10.0.0.1\n")
    assert "routes[0], line 3: 10.0.0.1/32 is a local address" in caplog.text


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fd00::/8 from fd01::/64 dev in0", "match only the destination"),
        ("10.0.0.0/8 tos 0x10 dev in0", "match only the destination"),
        ("10.0.0.0/8 nhid 3", "nexthop_compat_mode"),
        ("fd00::/8 encap seg6 mode encap tunsrc fc00::1 segs 1 [ fc00::2 ]", "set `source`"),
        ("local 10.0.0.0/8 dev lo table local scope host", "add the address to a port"),
        ("10 10.0.0.0/8 via 192.0.2.2", "'nat' is not supported"),
        ("10.0.0.0/8 dev in0 table blue", "ip -N route"),
        ("10.0.0.0/8 expires dev in0", "write a number"),
        ("10.0.0.0/8 dev docker0", "no port 'docker0'"),
        ("$ ip route show vrf red", "may lack what it selects them by"),
        ("# ip route add 10.0.0.0/8 dev in0", "prompt or begin a comment"),
    ],
)
def test_what_would_be_misread_is_refused_with_its_line(line, cause):
    before = "broadcast 192.0.2.255 dev in0\n10.1.0.0/16\n\tnexthop dev in0\n"
    with pytest.raises(InputError, match=rf"^routes\[0\], line 4 .*{cause}"):
        Router(pasted(f"{before}{line}\n"))


def test_messages_count_the_items_that_add_no_route():
    with pytest.raises(InputError, match=r"^routes\[1\] .*no port 'x'"):
        router("broadcast 192.0.2.255 dev in0", "fd00::/8 dev x")


def test_a_backslash_in_the_wrong_quotes_is_explained():
    with pytest.raises(InputError, match="between '''"):
        Config.from_toml('version = 1\nroutes = """\n10/8 \\\tnexthop dev in0\n"""')


@pytest.mark.parametrize(
    ("line", "prefix"),
    [
        ("default via fe80::1 dev inet6up", "::/0"),
        ("default via fe80::1 dev inet6", "::/0"),
        ("default via fe80::1 dev in0 proto inet6d", "::/0"),
        ("default nexthop dev in0 nexthop via fe80::1 dev out0", "::/0"),
        ("default dev in0 src 2001:db8:a::1", "::/0"),
        ("default dev pref", "0.0.0.0/0"),
        ("default via inet6 fe80::1 dev nexthop", "0.0.0.0/0"),
    ],
)
def test_names_do_not_decide_the_family_of_a_default_route(line, prefix):
    assert str(config(line).routes[0].prefix) == prefix


@behaviour("Look")
def look(packet, age: int = 0):
    return packet


def test_a_plugins_options_are_not_taken_for_state():
    assert (
        config("fd00::/8 action Look age 5", plugins=[look]).routes[0].nexthops[0].action.age == 5
    )
    with pytest.raises(InputError, match="'window' is not supported"):
        config("fd00::/8 action Look window 5", plugins=[look])


@pytest.mark.parametrize(
    ("route", "warns"),
    [
        ("fe80::/64 dev in0 proto kernel metric 256 pref medium", False),
        ("fe80::/64 dev docker0 proto kernel metric 256 pref medium", False),
        (Route("fe80::/10", dev="out0"), False),
        ("ff00::/8 dev out0", False),
        ("fe80::/10 action Look", False),
        ("ff02::/16 action Look", False),
        ("blackhole fe80::/10", True),
        ("fe80::1 via 2001:db8:b::2", True),
        ("ff02::/16 action Look dev out0", True),
        ("ff02::1:ff00:1 encap seg6 mode encap segs fc00::1", True),
    ],
)
def test_no_route_breaks_neighbour_discovery(route, warns, caplog):
    routing = router(route, in0={"addresses": ["fe80::1/64"]}, plugins=[look])
    asking = ICMPv6ND_NS(tgt="fe80::1") / ICMPv6NDOptSrcLLAddr(lladdr=CLIENT_MAC)
    for to in ("fe80::1", "ff02::1:ff00:1"):
        out = routing.process("in0", arriving(ip6(to, "fe80::2", hlim=255) / asking))
        assert ICMPv6ND_NA in only(out, "in0")
    assert ("neighbour discovery needs" in caplog.text) == warns


@pytest.mark.parametrize(("pref", "port"), [("medium", "in0"), ("high", "out0")])
def test_linuxs_routes_may_share_a_metric(pref, port, caplog):
    routing = router(
        "default via 2001:db8:a::2 dev in0 proto ra metric 1024 pref medium",
        f"default via 2001:db8:b::2 dev out0 proto ra metric 1024 pref {pref}",
    )
    only(routing.process("in0", ip6() / UDP()), port)
    assert ("only its backup" in caplog.text) == (pref == "medium")


def test_throw_in_the_main_table_hides_the_default_route():
    routing = router("throw 203.0.113.0/24")
    only(routing.process("in0", ip4() / UDP()), "in0")
    assert drops(routing) == {"unreachable": 1}


@pytest.mark.parametrize(
    ("others", "port", "warns"),
    [
        ([], {}, True),
        ([], {"table": 90}, False),
        (["fc00::1 encap seg6local action End.DT46 vrftable 90"], {}, False),
        ([Route("fc00::1", action=srv6.EndT(table=90))], {}, False),
        ([Route("fc00::1", action=srv6.EndT(table=90), table=90)], {}, True),
        (["fc00::1 action End.T table 7", "fc00::1 table 7 action End.T table 90"], {}, False),
    ],
)
def test_a_table_that_nothing_looks_up_is_named(others, port, warns, caplog):
    router("fc00::e table 90 encap seg6local action End dev dum0", *others, in0=port)
    assert ("routes[0] (fc00::e/128): no port or SID looks up table 90" in caplog.text) == warns
    assert len(caplog.messages) == warns


def test_commands_see_a_listing_route_by_route():
    first = pasted("broadcast 192.0.2.255 dev in0\n10/8\n\tnexthop dev in0\n11/8 dev out0\n")
    commands = Operator(Router(first))._commands
    assert commands["routes"]() == ["10/8 nexthop dev in0", "11/8 dev out0"]
    commands["route.remove"]("10/8", "main", None)
    assert commands["routes"]() == ["11/8 dev out0"]


def test_a_labs_router_keeps_its_computed_routes_beside_a_listing():
    def routes(**keys):
        topology = Topology(hosts=["h"], routers={"r": keys}, links=[["h", "r"]])
        return Plan(topology).config("r").routes

    assert routes(routes="blackhole 11/8\nblackhole 12/8\n")[2:] == routes()
