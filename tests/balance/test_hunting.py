"""The state machines of balancer and agent, a packet at a time."""

from itertools import permutations

import pytest
from scapy.layers.inet import ICMP, IP, TCP, fragment
from scapy.layers.inet6 import ICMPv6PacketTooBig, IPv6, IPv6ExtHdrFragment, fragment6

from dataplane import Router, balance

from support import FAR, FAR4, SRH, arriving, drops, only
from support.rack import BALANCER, SIDS, TASKS, VIP, Rack

HUNTING = pytest.mark.parametrize("mode", ["6lb", "shell"])
AGENTS = pytest.mark.parametrize("mode", ["6lb", "shell", "chain"])
VERSIONS = pytest.mark.parametrize("version", [6, 4])


def second_candidates_flow(rack):
    """The port of a connection that b has taken because a was busy."""
    ports = rack.ports_for("a", "b")
    first, port = next(ports), next(ports)
    assert [rack.open(first), rack.open(port)] == ["a", "b"]
    return port


def answer_probes(rack, names, seconds):
    for _ in range(seconds):
        for name, probes in rack.advance(1).items():
            for probe in probes * (name in names):
                tcp = TCP(sport=80, dport=probe.sport, flags="SA", ack=probe.seq + 1)
                rack.send([rack.ip(probe.dst, probe.src) / tcp] * probe[TCP].flags.S, name)
    return [one.health for one in balance.servers(rack.balancer)]


def message(name, sender, port, flags=0x80):
    srh = SRH(addresses=["2001:db8:a::2", BALANCER, sender], segleft=1, lastentry=2)
    srh.tag = TASKS.index(name) << 8 | flags
    return IPv6(src=VIP, dst=BALANCER) / srh / TCP(sport=80, dport=port, flags="A")


def test_an_offer_lists_the_candidates_the_vip_and_the_balancer():
    rack = Rack("6lb")
    offer = only(rack.balancer.process("in0", rack.up(next(rack.ports_for("c", "a")), "S")), "out0")
    assert offer[IPv6].dst == SIDS["c"]
    assert offer[SRH].addresses == [VIP, SIDS["a"], SIDS["c"], BALANCER]
    assert (offer[SRH].segleft, offer[SRH].lastentry, offer[SRH].tag) == (2, 3, 0x0300)


@VERSIONS
def test_a_connections_life_in_6lb(version):
    rack = Rack("6lb", version)
    port = next(rack.ports_for("b"))

    def step(packet, sender, receiver):
        (arrived,) = rack.send(packet, sender)[receiver]
        assert bytes(arrived.payload) == bytes(packet.__class__(bytes(packet)).payload)
        return rack.wire

    assert step(rack.up(port, "S"), "client", "b") == ["offer"]
    assert rack.where(port).server is None
    assert step(rack.down(port, "SA"), "b", "client") == ["create"]
    assert rack.where(port).server == SIDS["b"]
    assert step(rack.up(port) / b"ask", "client", "b") == ["steer"]
    assert step(rack.down(port, "FA") / b"answer", "b", "client") == []
    assert step(rack.up(port, "FA"), "client", "b") == ["steer", "remove"]
    assert step(rack.up(port), "client", "b") == ["steer"]
    rack.advance(12)
    assert rack.where(port).server is None
    rack.advance(90)
    assert rack.balancer.counters().features["flows"] == 0
    assert rack.agents.counters().features["agent_flows"] == 0
    assert drops(rack.balancer) == drops(rack.agents) == {}


@AGENTS
@VERSIONS
def test_a_fresh_balancer_finds_the_owner(mode, version):
    rack = Rack(mode, version)
    port = second_candidates_flow(rack)
    rack.balancer = Router(rack.config())
    assert rack.owner(rack.up(port)) == "b"
    assert rack.wire == ["find" if mode == "shell" else "recover"]
    rack.send(rack.down(port), "b")
    assert rack.where(port).server == (None if mode == "shell" else SIDS["b"])
    assert rack.owner(rack.up(port)) == "b"
    assert rack.wire == ["find" if mode == "shell" else "steer"]


@HUNTING
def test_the_last_candidate_must_accept(mode):
    rack = Rack(mode, agent={"threshold": 2})
    ports = rack.ports_for("a", "b")
    assert [rack.open(next(ports)) for _ in range(6)] == list("aabbbb")
    assert (rack.state("a").accepted, rack.state("a").passed, rack.state("b").load) == (2, 4, 4)


@AGENTS
def test_a_syn_that_is_sent_again_stays_with_the_server_that_took_it(mode):
    rack = Rack(mode)
    port = next(rack.ports_for("a", "b"))
    assert [rack.owner(rack.up(port, "S")) for _ in range(2)] == ["a", "a"]
    assert rack.state("a").load == 1


def test_if_two_servers_have_accepted_the_client_hears_only_the_first():
    rack = Rack("6lb")
    ports = rack.ports_for("a", "b")
    busy, port = next(ports), next(ports)
    rack.open(busy)
    assert rack.owner(rack.up(port, "S")) == "b"
    rack.close(busy, "a")
    assert rack.owner(rack.up(port, "S")) == "a"
    assert list(rack.send(rack.down(port, "SA"), "b")) == ["client"]
    assert rack.send(rack.down(port, "SA"), "a") == {}
    assert rack.owner(rack.up(port)) == "b"
    assert drops(rack.balancer) == {"accepted_twice": 1}


@AGENTS
def test_a_port_that_is_used_again_is_offered_anew(mode):
    rack = Rack(mode)
    port = second_candidates_flow(rack)
    rack.close(port, "b")
    rack.close(next(rack.ports_for("a", "b")), "a")
    assert rack.open(port) == "a"


@AGENTS
def test_a_blind_reset_or_syn_does_not_take_a_flow_from_its_server(mode):
    rack = Rack(mode)
    port = second_candidates_flow(rack)
    rack.send([rack.up(port, "R", seq=1 << 31), rack.up(port, "S")])
    rack.advance(40)
    assert rack.owner(rack.up(port)) == "b"
    assert rack.state("b").connections == 1
    rack.send(rack.up(port, "R"))
    assert rack.state("b").connections == 0


def test_an_idle_connection_is_no_load_and_is_still_found():
    rack = Rack("shell")
    port = second_candidates_flow(rack)
    rack.advance(90)
    assert (rack.state("b").load, rack.state("b").connections) == (0, 1)
    assert rack.owner(rack.up(port)) == "b"
    assert rack.state("b").load == 1


@pytest.mark.parametrize("clock", [7, 0x7FFFFFFF, 0xC0000001, 0xFFFFFFFF])
def test_shell_hides_the_choice_in_the_timestamp_and_keeps_no_state(clock):
    rack = Rack("shell")
    ports = rack.ports_for("a", "b")
    rack.open(next(ports))
    port = next(ports)
    assert rack.owner(rack.up(port, "S")) == "b"
    answer = rack.down(port, "SA", options=[("Timestamp", (clock, 9))])
    seen = dict(only(rack.send(answer, "b"), "client")[TCP].options)["Timestamp"]
    assert seen == ((clock << 1 | 1) % 2**32, 9)
    rack.send(rack.down(port, options=[("Timestamp", ((clock + 5) % 2**32, 9))]), "b")

    echo = rack.up(port, options=[("Timestamp", (10, seen[0]))])
    assert only(rack.balancer.process("in0", echo), "out0")[SRH].addresses == [VIP, SIDS["b"]]
    restored = rack.up(port, options=[("Timestamp", (10, clock))])
    assert bytes(only(rack.send(echo), "b")[TCP]) == bytes(IPv6(bytes(restored))[TCP])
    assert rack.balancer.counters().features["flows"] == 0


def test_the_dynamic_threshold_keeps_acceptance_between_40_and_60_percent():
    rack = Rack("6lb", agent={"threshold": "dynamic"})
    ports = rack.ports_for("a", "b")
    rack.open(next(ports))
    for _ in range(49):
        assert rack.open(next(ports)) == "b"
    assert rack.state("a").threshold == 2
    rack.agents.reconfigure(rack.agents_config(threshold="dynamic"))
    assert rack.state("a").threshold == 2
    for _ in range(50):
        rack.close(port := next(ports), rack.open(port))
    assert rack.state("a").threshold == 1


@HUNTING
def test_idle_servers_serve_the_shares_of_their_weights(mode):
    rack = Rack(mode, agent={"threshold": "dynamic"})
    rack.balancer = Router(rack.config({"a": 1, "b": 2, "c": 7}))
    reset = bytes(arriving(rack.up(1, "R", seq=100)))
    for syn in rack.syns(2000):
        rack.send([syn, syn[:54] + reset[54:]])
    shares = [rack.state(name).accepted / 2000 for name in SIDS]
    assert shares == pytest.approx([0.1, 0.2, 0.7], abs=0.02)
    assert [rack.state(name).passed for name in SIDS] == [0, 0, 0]


def test_the_dynamic_threshold_comes_back_after_a_flood():
    rack = Rack("6lb", agent={"threshold": "dynamic"})
    rack.send(rack.syns(3000))
    assert rack.state("a").threshold > 15
    rack.advance(3)
    assert rack.state("a").threshold == 1


@AGENTS
def test_an_offer_that_an_application_resets_goes_to_the_next(mode):
    rack = Rack(mode)
    port = next(rack.ports_for("a", "b"))
    assert rack.owner(rack.up(port, "S")) == "a"
    assert only(rack.send(rack.down(port, "RA"), "a"), "b")[TCP].flags == "S"


@HUNTING
def test_a_busy_server_takes_what_the_last_cannot_and_else_the_client_is_refused(mode):
    rack = Rack(mode)
    ports = rack.ports_for("a", "b")
    rack.open(next(ports))
    rack.agents.set_link("b", up=False)
    assert rack.open(next(ports)) == "a"
    rack.agents.set_link("a", up=False)
    refusal = only(rack.send(rack.up(next(ports), "S")), "client")
    assert (refusal.src, refusal[TCP].flags, refusal[TCP].ack) == (VIP, "RA", 101)


@HUNTING
@VERSIONS
def test_with_both_candidates_of_a_bucket_down_new_connections_succeed(mode, version):
    rack = Rack(mode, version, health={"interval": 1, "fall": 2})
    port = next(rack.ports_for("a", "b"))

    assert answer_probes(rack, "c", 4) == ["refusing", "refusing", "up"]
    assert rack.open(port) == "c"
    assert answer_probes(rack, "abc", 2) == ["up"] * 3
    assert rack.where(port).candidates == [SIDS["a"], SIDS["b"]]
    assert rack.owner(rack.up(port)) == "c"


@pytest.mark.parametrize("mode", ["maglev", "6lb", "shell"])
def test_a_fresh_balancer_misleads_no_connection_while_it_learns_who_is_down(mode):
    rack = Rack(mode, health={"interval": 1})
    answer_probes(rack, "ab", 4)
    owners = {port: rack.open(port) for port in range(1, 21)}
    labels = {port: rack.where(port).candidates.index(SIDS[owners[port]]) for port in owners}
    packets = {port: rack.up(port, options=[("Timestamp", (1, labels[port]))]) for port in owners}
    rack.balancer = Router(rack.config(health={"interval": 3600}))
    assert all(rack.send(packets[port]).keys() <= {owners[port]} for port in owners)
    assert (drops(rack.balancer) | drops(rack.agents)).keys() == {"owner_unknown"}
    assert rack.open(21) in SIDS
    assert answer_probes(rack, "ab", 4) == ["up", "up", "refusing"]
    assert {port: rack.owner(packets[port]) for port in owners} == owners
    assert rack.owner(rack.up(99)) in SIDS  # whose kernel resets it


@pytest.mark.parametrize("mode", ["maglev", "6lb"])
def test_the_log_names_seg6_enabled_for_a_silent_server_without_an_agent(mode, caplog):
    Router(Rack(mode).config(health=True)).advance(4, raw=True)
    assert "health checks get no answer" in caplog.text
    assert ("seg6_enabled=1" in caplog.text) == (mode == "maglev")


def test_a_new_server_is_not_called_silent_while_neighbours_may_be_unresolved():
    balancer = Router(Rack("6lb").config(health={"interval": 0.1}))
    for seconds, health in ((2.2, "up"), (0.5, "silent")):
        balancer.advance(seconds, raw=True)
        assert {one.health for one in balance.servers(balancer)} == {health}


@AGENTS
def test_a_flood_of_ten_times_the_tables_costs_established_flows_nothing(mode):
    rack = Rack(mode, flows={"capacity": 500, "agent_capacity": 500})
    owners = {port: rack.open(port) for port in range(1, 61)}
    for first in range(0, 5000, 1000):
        for name, syns in rack.send(rack.syns(1000, first)).items():
            # Each is answered, so that the balancer too is asked to remember it.
            model = bytes(arriving(rack.down(1, "SA")))
            rack.send([model[:38] + bytes(syn)[-52:-36] + model[54:] for syn in syns], name)
    assert 450 < rack.agents.counters().features["agent_flows"] <= 500
    assert rack.balancer.counters().features["flows"] == (0 if mode == "shell" else 500)
    for port, name in owners.items():
        assert rack.owner(rack.up(port)) == name
        assert rack.wire == ["find" if mode == "shell" else "steer"]
    assert rack.open(99) in SIDS
    rack.advance(3)
    assert sum(rack.state(name).load for name in SIDS) == 61


@pytest.mark.parametrize("name", ["create", "remove"])
@pytest.mark.parametrize(
    ("port", "sender", "reason"),
    [("out0", "fc00::99", "stray_message"), ("in0", SIDS["a"], "domain_edge")],
)
def test_stickiness_is_accepted_only_from_a_services_servers_inside(name, port, sender, reason):
    rack = Rack("6lb")
    rack.open(flow := next(rack.ports_for("a")))
    assert rack.balancer.process(port, message(name, sender, flow + (name == "create"))) == {}
    rack.advance(15)
    assert (rack.where(flow).server, rack.where(flow + 1).server) == (SIDS["a"], None)
    assert drops(rack.balancer) == {reason: 1}

    rack.balancer.process("out0", message(name, SIDS["a"], flow + (name == "create")))
    rack.advance(15)
    after = SIDS["a"] if name == "create" else None
    assert (rack.where(flow).server, rack.where(flow + 1).server) == (after, after)


def test_a_server_cannot_remove_anothers_flow():
    rack = Rack("6lb")
    rack.open(flow := next(rack.ports_for("a")))
    rack.balancer.process("out0", message("remove", SIDS["b"], flow))
    rack.advance(15)
    assert rack.where(flow).server == SIDS["a"]


@AGENTS
@VERSIONS
@pytest.mark.parametrize("order", [1, -1], ids=["in order", "reversed"])
def test_fragments_reach_the_owner_through_any_balancer(mode, version, order):
    rack = Rack(mode, version)
    whole = rack.up(second_candidates_flow(rack)) / bytes(2500)
    if version == 6:
        whole = rack.ip(rack.client, rack.vip) / IPv6ExtHdrFragment(id=7) / whole[TCP]
    pieces = fragment6(whole, 1280) if version == 6 else fragment(whole, 1200)
    for _ in range(2):
        arrived = rack.send(pieces[::order])
        assert list(arrived) == ["b"]
        assert sorted(bytes(one.payload) for one in arrived["b"]) == sorted(
            bytes(one.payload) for one in pieces
        )
        rack.balancer = Router(rack.config())


def test_fragments_without_a_first_wait_within_bounds_and_are_then_dropped():
    rack = Rack("6lb", 4)
    late = [IP(src=rack.client, dst=rack.vip, id=n, frag=5, proto=6) / b"x" for n in range(1500)]
    assert rack.send(late) == {}
    assert rack.balancer.counters().held <= 1024
    rack.advance(4)
    assert sum(drops(rack.balancer).values()) == 1500
    assert drops(rack.balancer).keys() == {"no_first_fragment", "fragment_queue_full"}


@pytest.mark.parametrize("mode", ["maglev", "6lb", "shell", "chain"])
def test_an_icmp_error_that_quotes_8_bytes_of_tcp_reaches_the_owner(mode):
    rack = Rack(mode, 4)
    owners = {port: rack.open(port) for port in range(1, 13)}
    assert set(owners.values()) == set(SIDS)
    rack.balancer = Router(rack.config())
    for port, name in owners.items():
        quote = bytes(rack.down(port) / bytes(1400))[:28]
        assert rack.owner(IP(src=FAR4, dst=rack.vip) / ICMP(type=3, code=4) / quote) == name


@pytest.mark.long
@pytest.mark.parametrize("mode", ["maglev", "6lb", "shell", "chain"])
@VERSIONS
@pytest.mark.parametrize("fresh", [False, True], ids=["known", "searched for"])
def test_near_the_mtu_a_packet_arrives_or_its_sender_learns_the_size_that_does(
    mode, version, fresh
):
    rack = Rack(mode, version)
    name = rack.open(1)
    if fresh:
        rack.balancer = Router(rack.config())
    arrived, told = [], set()
    for size in range(1370, 1501):
        packet = rack.up(1)
        if version == 4:
            packet.flags = "DF"
        out = rack.send(packet / bytes(size - len(packet)))
        if name in out:
            arrived.append(len(only(out, name)))
        else:
            error = only(out, "client")
            told.add(error[ICMPv6PacketTooBig].mtu if version == 6 else error[ICMP].nexthopmtu)
        rack.advance(0.01)
    assert told == {max(arrived)}
    assert arrived == list(range(1370, max(arrived) + 1))


@AGENTS
def test_a_reload_moves_no_flow_and_a_bad_one_changes_nothing(mode):
    rack = Rack(mode)
    owners = {port: rack.open(port) for port in range(1, 31)}
    rack.agents.reconfigure(rack.agents_config(threshold=5))
    rack.balancer.reconfigure(rack.config({"c": 1, "b": 0, "a": 0}))
    with pytest.raises(ValueError, match="there is no port"):
        rack.balancer.reconfigure(rack.config({"a": 1}, "fd00::/64 dev nowhere"))
    assert {port: rack.owner(rack.up(port)) for port in owners} == owners
    assert {rack.open(port) for port in range(31, 40)} == {"c"}


@pytest.mark.parametrize(
    ("mode", "key", "value"),
    [
        *((mode, "mode", "shell") for mode in ("maglev", "6lb", "chain")),
        *((mode, "key", "other") for mode in ("maglev", "6lb", "shell")),
        ("shell", "mode", "maglev"),
        ("shell", "buckets", 1024),
        ("maglev", "hash", "source"),
    ],
)
def test_a_change_that_would_lose_connections_is_refused(mode, key, value):
    rack = Rack(mode)
    with pytest.raises(ValueError, match=f"change of {key}, its connections could not be found"):
        rack.balancer.reconfigure(rack.config(**{key: value}))


@pytest.mark.parametrize(
    ("old", "new"),
    [*permutations(["maglev", "6lb", "chain"], 2), ("shell", "6lb"), ("shell", "chain")],
)
def test_any_other_change_of_mode_moves_no_flow(old, new):
    rack = Rack(old)
    owners = {port: rack.open(port) for port in range(1, 13)}
    rack.balancer.reconfigure(rack.config(mode=new))
    assert {port: rack.owner(rack.up(port)) for port in owners} == owners


def test_an_agent_lets_no_other_address_be_reached_through_it():
    rack = Rack("6lb")
    srh = SRH(addresses=[FAR, SIDS["a"]], segleft=1)
    out = rack.agents.process("up", IPv6(src=rack.client, dst=SIDS["a"]) / srh / TCP(dport=80))
    assert "a" not in out
    assert drops(rack.agents) == {"unknown_application": 1}


def test_a_counter_without_a_number_is_named_and_connections_count(tmp_path, caplog):
    (path := tmp_path / "load").write_text("7\n")
    rack = Rack("6lb", agent={"load": "counter", "file": path})
    loads = [rack.state("a").load]
    for text in ("abc", "4"):
        path.write_text(text)
        rack.advance(2)
        loads.append(rack.state("a").load)
    assert loads == [7, 0, 4]
    assert caplog.text.count("agent fc00::a: cannot read its load") == 1
