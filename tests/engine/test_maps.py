"""Maps and counters, in each kind of plugin and from outside."""

import json
from ipaddress import IPv6Address
from pathlib import Path
from typing import NamedTuple

import pytest
from engine.test_workers import at, three_workers
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule
from scapy.layers.inet import UDP

from dataplane import (
    Action,
    CFunction,
    Client,
    Counter,
    Drop,
    InputError,
    Map,
    Router,
    behaviour,
    section,
)
from dataplane.control.operator import Operator
from dataplane.control.server import serve

from support import CLIENT, FAR, ROOT, config, dataplane, drops, ip6, router
from support.site import Site
from support.traffic import udp, wait_until

ROUTE = "::/0 action Count"
packets = Map(2, timeout=10, key=IPv6Address, value=int)
total = Counter("total")


def count(packet):
    if packet.src not in packets and len(packets) == packets.capacity:
        return Drop("full")
    packets[packet.src] = packets.get(packet.src, 0) + 1
    total.add()
    return packet


@behaviour("Count", batch=True)
def count_batch(batch):
    batch.drop(~packets.set_many(batch.ipv6.source, 1, add=True), "full")
    total.add(len(batch))


@behaviour("Count", function=CFunction("count_sources", Path(__file__).with_name("count.c")))
class CountInC(Action):
    def prepare(self, setup):
        return setup.state(packets) + setup.state(total)


KINDS = {
    "scapy": behaviour("Count")(count),
    "compiled": behaviour("Count", compiled=True)(count),
    "numpy": count_batch,
    "c": CountInC,
}
each_kind = pytest.mark.parametrize("plugin", KINDS.values(), ids=KINDS)


def sources(*numbers):
    return [ip6(src=f"fd00::{n}") for n in numbers]


@each_kind
def test_a_map_is_bounded_and_its_entries_expire(plugin):
    tested = router(ROUTE, plugins=[plugin])
    tested.process("in0", sources(1, 2, 1, 3))
    assert (dict(tested.map(packets)), drops(tested)) == ({"fd00::1": 2, "fd00::2": 1}, {"full": 1})
    tested.advance(6)
    tested.process("in0", sources(1))
    tested.advance(6)
    tested.process("in0", sources(3))
    assert dict(tested.map("packets")) == {"fd00::1": 3, "fd00::3": 1}
    assert tested.counter(total).value == 5


@each_kind
def test_each_router_has_its_own(plugin):
    one, other = (router(ROUTE, plugins=[plugin]) for _ in range(2))
    one.map(packets)["fd00::1"] = 40
    for tested in (one, other, one):
        tested.process("in0", sources(1))
    assert [tested.map(packets)["fd00::1"] for tested in (one, other)] == [42, 1]
    assert [tested.counter(total).value for tested in (one, other)] == [2, 1]


@each_kind
def test_several_workers_give_the_answers_of_one(plugin):
    tested = three_workers(ROUTE, plugins=[plugin])
    for port in range(30):
        at(tested, port % 3, [ip6() / UDP(sport=port)])
    assert (dict(tested.map(packets)), tested.counter(total).value) == ({CLIENT: 30}, 30)


def test_state_passes_from_one_kind_of_plugin_to_the_next():
    tested = router()
    for plugin in KINDS.values():
        tested.reconfigure(config(ROUTE, plugins=[plugin]))
        tested.process("in0", sources(1))
    assert (tested.map(packets)["fd00::1"], tested.counter(total).value) == (4, 4)


def test_a_per_flow_map_meets_both_directions_on_any_worker():
    routes = [f"{prefix} action Firewall inside in0" for prefix in ("::/0", CLIENT)]
    tested = three_workers(*routes, plugins=[ROOT / "examples/firewall.py"])
    for port in range(30):
        at(tested, port % 3, [ip6() / UDP(sport=port, dport=9)])
        answer = ip6(CLIENT, FAR) / UDP(sport=9, dport=port)
        assert len(at(tested, port // 10, [answer], "out0")["in0"]) == 1
    store = next(one for one in tested.core.workers.stores.values() if hasattr(one, "shape"))
    assert all(shard.count for shard in store._shards)
    assert len(tested.map("flows")) == 30


FILE = """\
from dataplane import Counter, Map, behaviour
table, runs = Map({capacity}), Counter("runs")
@behaviour("Count", compiled=True)
def count(packet):
    table[packet.src] = {value}
    runs.add()
    return packet
"""


@pytest.mark.long
def test_a_reload_keeps_what_still_fits(tmp_path, caplog):
    tested, path = router(), tmp_path / "counting.py"

    def reload(capacity, value, *numbers):
        path.write_text(FILE.format(capacity=capacity, value=value))
        tested.reconfigure(config(ROUTE, plugins=[path]))
        tested.process("in0", sources(*numbers))
        return dict(tested.map("table"))

    assert reload(1, 7, 1, 2) == {"fd00::1": 7}
    assert [one["refused"] for one in tested.core.state.maps()] == [1]
    assert reload(9, 0.5, 2) == {"fd00::1": 7, "fd00::2": 0.5}
    with pytest.raises(InputError):
        reload(9, "print()")
    assert len(tested.map("table")) == 2 and "starts empty" not in caplog.text
    assert len(reload(1, 0.5)) == 1 and "keeps only 1 entries" in caplog.text
    assert reload(9, "1, 2", 3) == {"fd00::3": (1, 2)}
    assert "starts empty" in caplog.text and tested.counter("runs").value == 3


class Lease(NamedTuple):
    host: IPv6Address
    share: float


leases = Map(4, key=tuple[int, int], value=Lease)


@section("lease")
def lease(setup, port: int):
    leases[6, port] = Lease(IPv6Address("fd00::1"), 0.5)
    setup.every(1, lambda: total.add(int(leases[6, port].share * 4)))


def test_sections_and_timers_use_them():
    tested = router(plugins=[lease], lease=80)
    tested.advance(2)
    assert (dict(tested.map(leases)), tested.counter(total).value) == (
        {(6, 80): ("fd00::1", 0.5)},
        4,
    )
    with pytest.raises(RuntimeError, match=r"router\.map"):
        len(leases)


@pytest.mark.long
def test_the_commands_read_and_write_them(tmp_path):
    tested, path = router(plugins=[lease], lease=80), tmp_path / "control"

    def run(*words, status=0):
        done = dataplane(*words, "--control", path, status=status)
        return done.stdout + done.stderr

    with serve(Operator(tested), path), Client(path) as client:
        run("map", "set", "leases", "17,-1", "192.0.2.1, 2")
        assert client.map("leases")[17, -1] == ("192.0.2.1", 2.0)
        assert run("map", "get", "leases", "(6, 80)") == "fd00::1,0.5\n"
        run("map", "remove", "leases", "6,80")
        assert "no key" in run("map", "get", "leases", "6,80", status=1)
        assert "cannot hold" in run("map", "set", "leases", "1", "2", status=2)
        assert "leases" in run("map", "list", "lases", status=2)
        listed = json.loads(run("map", "list", "leases", "--json"))
        assert listed == {"entries": [{"key": [17, -1], "value": ["192.0.2.1", 2.0]}]}
        run("counter", "set", "total", 12)
        assert run("show", "counters").split()[-2:] == ["total", "12"]
        assert json.loads(run("show", "maps", "--json"))["maps"][0]["entries"] == 1
        run("map", "clear", "leases")
        assert not client.map("leases")


@pytest.mark.live
def test_they_outlast_a_live_reload_and_are_metrics(make_lab, tmp_path):
    lab = make_lab(hosts=["near", "box", "far"], links=[("near", "box"), ("box", "far")])
    (tmp_path / "counting.py").write_text(FILE.format(capacity=5, value=1))
    site = Site(lab, tmp_path, plugins=["counting.py"], routes=["fd00::/64 action Count"])
    with udp(site.near, "::", 0) as sender:
        for runs in (1, 2):
            site.run("reload")
            sender.sendto(b"", ("fd00::1", 9))
            wait_until(lambda runs=runs: site.client.counter("runs").value == runs)
    metrics = site.metrics()
    assert metrics["dataplane_plugin_counter_total", "runs"] == 2
    assert [metrics[f"dataplane_map_{one}", "table"] for one in ("entries", "capacity")] == [1, 5]


class LikeADict(RuleBasedStateMachine):
    keys = st.integers(1, 3).map(lambda n: f"fd00::{n}")

    def __init__(self):
        super().__init__()
        self.router, self.model = Router(config(ROUTE, plugins=[KINDS["scapy"]])), {}
        self.map = self.router.map(packets)

    @rule(key=keys, value=st.integers(-(2**63), 2**63 - 1))
    def write(self, key, value):
        if key in self.model or len(self.model) < packets.capacity:
            self.map[key], self.model[key] = value, (value, self.router.time)
        else:
            with pytest.raises(InputError, match="full"):
                self.map[key] = value

    @rule(key=keys)
    def remove(self, key):
        assert self.map.pop(key, None) == self.model.pop(key, [None])[0]

    @rule(seconds=st.sampled_from([3, 6]))
    def wait(self, seconds):
        self.router.advance(seconds)
        oldest = self.router.time - packets.timeout
        self.model = {key: one for key, one in self.model.items() if one[1] > oldest}

    @invariant()
    def agrees(self):
        assert dict(self.map) == {key: value for key, (value, _) in self.model.items()}
        assert len(self.map) == len(self.model)


TestLikeADict = LikeADict.TestCase
