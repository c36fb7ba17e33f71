"""Services with ranges and lists of ports, and draining."""

import pytest
from scapy.layers.inet import TCP

from dataplane import InputError, Router, balance
from dataplane.balance.install import Balancer
from dataplane.engine.rib.feature import Part

from support import CLIENT, config, ip6
from support.rack import VIP, Rack

A, B, C = (f"fc00::{one}" for one in "abc")


def service(port, *sids, **keys):
    return {"vip": VIP, "port": port, "backends": [{"sid": one} for one in sids], **keys}


def restarted(router, settings):
    def written(value):
        if isinstance(value, Part):
            return value.text()
        if isinstance(value, dict):
            return {key: written(one) for key, one in value.items()}
        return [*map(written, value)] if isinstance(value, list) else value

    saved = written(router.core.context.feature(Balancer).save()()) | {"elapsed": 0}

    class Restarted(Router):
        def _make_context(self, config):
            context = super()._make_context(config)
            context.saved = {"services": saved}
            return context

    return Restarted(settings)


def server(router, port, source=1000, flags="A"):
    out = router.process("in0", ip6(VIP) / TCP(sport=source, dport=port, flags=flags))
    return out["out0"][0].payload.dst if "out0" in out else None


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        (80, 80),
        ("80", 80),
        ([80], 80),
        ("80-80", 80),
        (" 8000 - 8100 ", "8000-8100"),
        ("8000\N{EN DASH}8100", "8000-8100"),
        ("443, 80", "80,443"),
        ([443, "8000-8100", 80, "8050-8200", 81], "80-81,443,8000-8200"),
    ],
)
def test_ports_as_people_write_them(given, meant):
    assert balance.Service(**service(given)).port == meant


@pytest.mark.parametrize(
    ("given", "text"),
    [
        (0, '"1-65535"'),
        ("80-65536", '"1-65535"'),
        ("90-80", "write 80-90"),
        ("http", "is not a port"),
        (True, "write a number"),
        ([], "is not a port"),
        ([[80]], "is not a port"),
        ([*range(1, 600, 2)], "at most 256"),
    ],
)
def test_wrong_ports_are_named(given, text):
    with pytest.raises(InputError, match=text):
        config(services=[service(given)])


def test_each_port_reaches_its_service_and_a_single_port_goes_before_a_range():
    services = [service([22, "8000-8100"], A), service(8000, B), service("9000-65535", C)]
    router = Router(config(services=services))
    wanted = {21: None, 22: A, 7999: None, 8000: B, 8001: A, 8100: A, 8101: None, 65535: C}
    for _ in range(3):  # on the fast path too
        assert {port: server(router, port) for port in wanted} == wanted
    batch = [ip6(VIP) / TCP(sport=1000, dport=port, flags="A") for port in wanted]
    sent = {one[TCP].dport: one.payload.dst for one in router.process("in0", batch)["out0"]}
    assert sent == {port: sid for port, sid in wanted.items() if sid}
    place = balance.where(router, f"[{CLIENT}]:1000", f"[{VIP}]:8100")
    assert (place.service, place.server) == (f"[{VIP}]:22,8000-8100/tcp", A)


def test_ranges_that_overlap_are_refused():
    with pytest.raises(InputError, match="port 90 in two ranges"):
        Router(config(services=[service("80-90", A), service("90-99", B)]))


def test_a_flow_has_the_server_that_a_service_of_its_port_alone_would_give_it():
    wide, narrow = (Router(config(services=[service(one, A, B, C)])) for one in ("1-99", 80))
    for source in [*range(30)] * 2:
        assert server(wide, 80, source) == server(narrow, 80, source)


def test_with_the_source_hash_a_client_has_one_server_at_all_ports():
    router = Router(config(services=[service("1-99", A, B, C, hash="source")]))
    assert len({server(router, port, port) for port in range(1, 100)}) == 1


@pytest.mark.parametrize("restarts", [False, True])
def test_flows_keep_their_servers_when_the_ports_change(restarts):
    router = Router(config(services=[service(80, C)]))
    router.reconfigure(config(services=[service(80, A, B, C)]))  # their ids are not in order now
    owners = [server(router, 80, source) for source in range(40)]
    for ports in ([[80, 443]], ["1-100", 80], [80]):
        changed = config(services=[service(one, A, B, C, "fc00::1") for one in ports])
        if restarts:
            router = restarted(router, changed)
        else:
            router.reconfigure(changed)
        assert [server(router, 80, source) for source in range(40)] == owners


def test_services_whose_flows_could_not_be_told_apart_are_not_joined():
    router = Router(config(services=[service(80, A, B), service(81, B, C)]))
    with pytest.raises(InputError, match="it joins"):
        router.reconfigure(config(services=[service("80-81", A, B, C)]))


@pytest.mark.parametrize("mode", ["6lb", "shell"])
def test_an_agent_counts_the_connections_at_all_its_ports(mode):
    rack = Rack(mode, port="79-81", agent={"port": [79, 80, 81]}, health=True)
    owners = [rack.open(port) for port in range(1, 7)]
    assert [rack.owner(rack.up(port)) for port in range(1, 7)] == owners
    assert sum(one.connections for one in balance.agents(rack.agents)) == 6
    assert {one.dport for one in rack.advance(1)["a"]} == {79}  # the probes


def drained(router):
    return {
        (one.service, one.sid): one.drained for one in balance.servers(router) if not one.weight
    }


@pytest.mark.parametrize("restarts", [False, True])
def test_a_maglev_server_has_drained_when_its_own_last_flow_has_ended(restarts):
    services = [service(80, A, B), service(81, A, B), service(82, B, C)]
    router = Router(config(services=services))
    flows = {
        (port, source): server(router, port, source)
        for port in (80, 81, 82)
        for source in [*range(9)] * 2
    }
    router.apply(f"server set {A} weight 0 service all")
    if restarts:
        router = restarted(router, router.core.settings)
    names = [(f"[{VIP}]:{port}/tcp", A) for port in (80, 81)]
    assert drained(router) == dict.fromkeys(names, False)
    for port, wanted in ((80, [True, False]), (81, [True, True])):
        for source in (source for (one, source), sid in flows.items() if (one, sid) == (port, A)):
            assert server(router, port, source, "FA") == A
        router.advance(3)
        assert not drained(router)[names[port - 80]]  # a client may still be receiving
        router.advance(4)
        assert [*drained(router).values()] == wanted


def test_a_server_that_no_service_has_cannot_be_drained():
    router = Router(config(services=[service(80, A)]))
    with pytest.raises(InputError, match=f"no service has the server {B}; did you mean '{A}'"):
        router.apply(f"server set {B} weight 0 service all")
