"""Batches of changes, on memory ports."""

import gc
import weakref

import pytest
from pydantic import SecretStr
from scapy.layers.inet import TCP, UDP
from scapy.layers.inet6 import IPv6

from dataplane import Action, CFunction, InputError, Router, Setup, balance, behaviour, section
from dataplane.control.operator import Operator
from dataplane.engine.observe.routes import RouteReader, counted_routes

from support import SRH, arriving, assert_accounted, config, drops, ip4, ip6, only, router, srv6

A, B = "2001:db8:a::2", "2001:db8:b::2"
VIP, SID = "2001:db8:f::1", "fc00::e"


def port_for(tested, address):
    packet = (ip6 if ":" in address else ip4)(address) / UDP()
    sent = tested.process("in0", packet).items()
    return [port for port, frames in sent if frames[0].payload.dst == address]


def ask(tested, name, **arguments):
    return Operator(tested).find(name)[0](**arguments)


def rows(tested):
    return RouteReader(tested.core.tables).page(None)[0]


def test_routes_are_added_replaced_and_removed():
    tested = router()
    tested.apply([f"route add fd00::/8 via {A}", "ip route add 10/8 via 192.0.2.2"])
    assert port_for(tested, "fd00::1") == port_for(tested, "10.1.1.1") == ["in0"]
    tested.apply("# a comment\r\n\r\nroute replace blackhole fd00::/8\r\nroute del 10.0.0.0/8\r\n")
    assert (port_for(tested, "fd00::1"), port_for(tested, "10.1.1.1")) == ([], ["out0"])


@pytest.mark.parametrize("good", [2, 5000])
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("route add fd09::/64 via nowhere", "is not an IP address"),
        ("route add fd09::/64 dev in7", "there is no port 'in7'"),
        ("route add fd09::/64 via fd88::1", "is in no port's subnet"),
        (f"route add fd00:1::/64 via {B}", "has a route with that metric"),
        (f"route add 2001:db8:a::1 via {B}", "is already given by ports.in0"),
        ("route add fd09::/64 encap seg6 mode encap segs fd09::1", "packets would loop"),
        ("route add fe80::/64 via fe80::1 dev in0", "neighbour discovery needs"),
        ("route remove fd09::/64", "no routes for fd09::/64"),
        ("rout add fd09::/64 dev in0", "did you mean 'route add'"),
        ("address add 192.0.2.1/24 dev in0", "in0 has 192.0.2.1/24 already"),
        ("port add in0", "there is a port in0 already"),
        ("port add new mtu big", "mtu"),
        ("server set fc00::1 weight 1", "has no services"),
    ],
)
def test_a_batch_with_one_wrong_line_changes_nothing_and_names_it(line, message, good):
    tested = router()
    before, lines = rows(tested), [f"route add fd00:{n:x}::/64 via {A}" for n in range(good)]
    with pytest.raises(InputError, match=rf"^line {good + 2}\b.*{message}"):
        tested.apply([*lines, "port add extra", line])
    assert (rows(tested), port_for(tested, "fd00:1::1")) == (before, ["out0"])
    assert [*tested.counters().ports] == ["in0", "out0"]
    tested.apply(lines)
    assert port_for(tested, "fd00:1::1") == ["in0"]


def test_a_port_comes_and_goes_with_its_addresses_and_neighbours():
    tested = router()
    tested.apply(
        """
        port add new addresses 2001:db8:c::1/64 mac 02:00:00:00:0c:01
        address add 10.0.0.1/24 dev new
        neighbour add 10.0.0.2 lladdr 02:00:00:00:0c:02 dev new
        route add 11.0.0.0/8 via 10.0.0.2
        """
    )
    sent = only(tested.process("in0", ip4("11.0.0.1")), "new")
    assert (sent.src, sent.dst) == ("02:00:00:00:0c:01", "02:00:00:00:0c:02")
    tested.process("in0", ip6("2001:db8:c::7"))
    assert tested.counters().features["held_by_neighbours"] == 1
    tested.apply("route add fd00::/8 dev new")
    with pytest.raises(InputError, match="route 'fd00::/8 dev new': there is no port 'new'"):
        tested.apply("route remove 11.0.0.0/8\nport remove new")
    tested.apply("port remove new\nroute remove 11.0.0.0/8\nroute remove fd00::/8")
    assert (port_for(tested, "11.0.0.1"), drops(tested)) == (["out0"], {"port_down": 1})
    assert [*tested.counters().ports] == ["in0", "out0"]


def test_a_next_hop_follows_the_route_that_resolves_it(caplog):
    tested = router(f"fd01::/16 via {A}", "10.0.0.0/8 via fd01::1", "fd02::/16 via 10.0.0.1")
    assert port_for(tested, "10.1.1.1") == port_for(tested, "fd02::1") == ["in0"]
    tested.apply(f"route add fd01::/32 encap seg6 mode encap segs {SID}")
    assert only(tested.process("in0", ip6("fd02::1")), "out0").payload.dst == SID
    tested.apply("route remove fd01::/32\nroute remove fd01::/16")
    assert port_for(tested, "fd02::1") == []
    assert "no route leads to the next hop fd01::1" in caplog.text
    tested.apply(f"route add fd02::/16 via {B} metric 2000")
    assert port_for(tested, "fd02::1") == ["out0"]
    tested.apply(f"route add fd01::/16 via {A}")
    assert port_for(tested, "fd02::1") == ["in0"]


def test_next_hops_that_resolve_each_other_are_refused():
    with pytest.raises(InputError, match=r"routes\[0\] \(fd01::/16\): fd02::1 is in no port's"):
        router("fd01::/16 via fd02::1", "fd02::/16 via fd01::1")


def test_a_first_segment_follows_its_route():
    tested = router(f"fd00::/8 encap seg6 mode inline segs {SID}")
    assert SRH in only(tested.process("in0", ip6("fd00::1")), "out0")
    tested.apply(f"route add fc00::/16 via {A}")
    assert SRH in only(tested.process("in0", ip6("fd00::1")), "in0")
    with pytest.raises(InputError, match="packets would loop"):
        tested.apply("route replace fc00::/16 encap seg6 mode inline segs fd00::1")


def test_the_table_shows_origins_and_the_active_route():
    tested = router(f"fd00::/8 via {A} metric 1")
    tested.apply(f"route add fd00::/8 via {B} metric 2")

    def active():
        return [
            (one["origin"], one["active"]) for one in rows(tested) if one["prefix"] == "fd00::/8"
        ]

    assert active() == [("file", True), ("command", False)]
    tested.set_link("in0", False)
    assert active() == [("file", False), ("command", True)]
    assert ask(tested, "route.get", address="fd00::1", table="main")["paths"] == [
        {"path": f"via {B} dev out0", "weight": 1, "up": True}
    ]
    origins = {one["prefix"]: one["origin"] for one in rows(tested)}
    assert (origins["192.0.2.0/24"], origins["192.0.2.1/32"]) == ("connected", "local")


def test_lines_are_listed_as_they_were_written():
    prefixes = ["FD00:A::/64", "fd00:0001:0::/48", "fd00:2:0:0:0:0:0:1", "10/8", "fd00:aB::/32"]
    lines = [f"{prefix}  dev in0" for prefix in prefixes]
    tested = router(*lines)
    assert ask(tested, "routes")[:5] == lines
    removed = ask(tested, "route.remove", prefix="fd00:1::/48", table="main", metric=None)
    assert removed == {"added": [], "removed": [lines[1]], "changed": []}


def test_sids_services_servers_and_routes_with_count_are_counted():
    service = {"vip": VIP, "port": 80, "backends": [{"sid": "fc00:1::1"}]}
    routes = f"{SID} encap seg6local action End", f"fd00::/8 via {A} count", f"fd01::/16 via {A}"
    tested = router(*routes, services=[service])
    packets = [srv6(SID, "fd00::1"), ip6("fd00::1"), ip6("fd01::1"), ip6(VIP) / TCP(dport=80)]
    for _ in range(2):
        tested.process("in0", packets)
        tested.apply(["server set fc00:1::2 weight 0", f"route replace {routes[1]}"])
    counted = {one.prefix: (one.packets, one.bytes) for one in counted_routes(tested.core.tables)}
    assert counted == {f"{SID}/128": (2, 160), "fd00::/8": (4, 240)}
    report = ask(tested, "show", topic="services")["document"]
    assert [(one["packets"], one["bytes"]) for one in report["services"]] == [(2, 120), (0, 0)]
    assert [(one["packets"], one["bytes"]) for one in report["totals"]] == [(2, 120)]


def test_services_and_servers_come_and_go():
    tested = router()
    tested.apply(f"service add [{VIP}]:80 buckets 64 health false\nserver set fc00:1::1 weight 2")
    assert only(tested.process("in0", ip6(VIP) / TCP(dport=80)), "out0")[IPv6].dst == "fc00:1::1"
    assert [one.weight for one in balance.servers(tested)] == [2]
    tested.apply(f"service remove [{VIP}]:80")
    assert SRH not in only(tested.process("in0", ip6(VIP) / TCP(dport=80)), "out0")


def test_a_reload_undoes_and_names_what_was_not_kept(caplog):
    first = config(f"fd03::/16 via {A}", services=[{"vip": VIP, "port": 80, "backends": []}])
    tested = Router(first)
    kept = [f"route add fd01::/16 via {A}", "route remove fd03::/16", "server set fc00::1"]
    tested.apply(kept, keep=True)
    tested.apply([f"route add fd02::/16 via {A}", "server set fc00::2"])
    tested.reconfigure(first)
    assert [port_for(tested, f"fd0{n}::1") for n in (1, 2, 3)] == [["in0"], ["out0"], ["out0"]]
    assert [one.sid for one in balance.servers(tested)] == ["fc00::1"]
    assert "'server set fc00::2', 'route add fd02::/16" in caplog.text
    tested.reconfigure(config(f"fd01::/16 via {B}"))
    assert "the kept change 'server set fc00::1' is skipped" in caplog.text
    assert port_for(tested, "fd01::1") == ["in0"]
    assert tested.core.forget() == kept
    tested.reconfigure(first)
    assert [port_for(tested, f"fd0{n}::1") for n in (1, 3)] == [["out0"], ["in0"]]


def test_actions_that_print_alike_keep_their_own_secrets():
    @behaviour("Sign", sid=True)
    def sign(packet, key: SecretStr):
        return ip6() / key.get_secret_value().encode()

    tested = router("fc00::1 action Sign key one", "fc00::2 action Sign key two", plugins=[sign])
    sent = tested.process("in0", [ip6("fc00::1"), ip6("fc00::2")])["out0"]
    assert sorted(bytes(frame)[-3:] for frame in sent) == [b"one", b"two"]


@pytest.mark.parametrize("reloading", [False, True])
def test_a_timer_fires_under_steady_changes(reloading):
    ticks = []

    @section("clock")
    def clock(setup: Setup, seconds: float):
        setup.every(seconds, lambda: ticks.append(setup.router.time))

    tested = router(plugins=[clock], clock=1)
    for number in range(8):
        tested.advance(0.4)
        if reloading:
            tested.reconfigure(config(plugins=[clock], clock=1))
        else:
            tested.apply(f"route add fd00:{number}::/32 dev in0")
    assert ticks == [1, 2, 3]


def c_plugin(path, body):
    path.write_text(
        "#include <dataplane.h>\n"
        "static void each(struct dp_worker *worker, struct dp_frame *frame, const void *argument) "
        f"{{ {body} }}\nDP_BEHAVIOUR(run, each)\n"
    )

    @behaviour("InC", function=CFunction("run", path))
    class InC(Action):
        pass

    return InC


def test_only_a_reload_reads_a_c_plugin_again_and_its_old_slot_is_freed(tmp_path):
    def edited(reason):
        plugin = c_plugin(tmp_path / "plugin.c", f'dp_drop(worker, frame, "{reason}");')
        return config("fd00::/16 action InC", plugins=[plugin])

    tested = Router(edited("first"))
    slots = len(tested.core.tables.behaviours.units)
    second = edited("second")
    tested.apply("route add fd01::/16 action InC")
    tested.process("in0", ip6("fd01::1"))
    tested.reconfigure(second)
    tested.process("in0", ip6("fd00::1"))
    assert drops(tested) == {"first": 1, "second": 1}
    assert tested.counters().behaviours["InC"] == 2
    assert len(tested.core.tables.behaviours.units) == slots


def test_a_reload_lets_go_of_the_old_plugin_module(tmp_path):
    (path := tmp_path / "plugin.py").write_text(
        "from dataplane import behaviour, section\n"
        "class Data: pass\n"
        "DATA = Data()\n"
        "@behaviour('Mine')\n"
        "def mine(packet, level: int = 1): return packet\n"
        "@section('own')\n"
        "def own(setup, settings: int): setup.every(1, lambda: DATA)\n"
    )

    def loaded():
        return config("fd00::/8 action Mine level 2", plugins=[str(path)], own=1)

    tested = Router(loaded())
    data = weakref.ref(tested.core.settings.registry.sections["own"].install.__globals__["DATA"])
    tested.process("in0", ip6("fd00::1"))
    gc.disable()
    try:
        tested.reconfigure(loaded())
        tested.reconfigure(loaded())
        assert data() is None
    finally:
        gc.enable()


def test_frames_that_a_plugin_leaks_do_not_count_as_held(tmp_path):
    tested = router("fd00::/8 action InC", plugins=[c_plugin(tmp_path / "leak.c", "")])
    tested.process("in0", [bytes(arriving(ip6("fd00::1")))] * 100)
    with pytest.raises(AssertionError):
        assert_accounted(tested)


def test_what_is_removed_leaves_nothing_behind():
    tested = router()
    units = set(tested.core.tables.graph.units)
    lines = [f"fd00:{n}::/32 encap seg6 mode encap segs fc00::{n}" for n in range(50)]
    lines += [f"fc00::{n} via 2001:db8:b::1:{n} count" for n in range(50)]
    tested.apply([*(f"route add {line}" for line in lines), f"service add [{VIP}]:80 health false"])
    tested.reconfigure(config())
    assert set(tested.core.tables.graph.units) == units


def test_a_batch_may_be_written_like_a_shell_script():
    tested = router()
    tested.apply(
        "ip addr add 10.1.1.1/24 dev out0  # it's a comment\n"
        "ip -6 r a fd01::/16 \\\n  via 2001:db8:b::2 # why\n"
        "route add fd02::/16\n\tnexthop via 2001:db8:b::2\n\tnexthop via 2001:db8:b::3\n"
    )
    assert tested.core.rib.lines()[-1].count("nexthop") == 2
    only(tested.process("in0", ip6("fd01::1")), "out0")


def test_a_line_whose_fault_shows_only_in_the_result_is_named():
    lines = ["port add a", "address add 2001:db8:a::1/64 dev out0", "port add b", "port add c"]
    with pytest.raises(InputError, match=r"^line 2: "):
        router().apply(lines)


def test_a_kept_change_may_leave_a_route_of_the_file_unresolved():
    tested = router("fd01::/16 via 2001:db8:b::2")
    tested.apply("address remove 2001:db8:b::1/64 dev out0", keep=True)
    tested.reconfigure(config("fd01::/16 via 2001:db8:b::2"))
    assert all(one.version == 4 for one in tested.core.settings.ports["out0"].addresses)
