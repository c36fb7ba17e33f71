"""After any sequence of changes, a router forwards exactly as a fresh one with the final state."""

import copy
import itertools

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule
from scapy.layers.inet import TCP

from dataplane import Config, InputError, Router, behaviour
from dataplane.engine.observe.routes import RouteReader

from support import arriving, assert_accounted, ip4, ip6, srv6

VIP = "2001:db8:f::1"
PREFIXES = [
    *("::/0", "fd00::/8", "fd00::/16", "fd00:1::/32", "fd00:1::1/128", "fd01::/16", "fc00::/16"),
    *("fc00::1/128", "fc00::2/128", "2001:db8:1::/64", "2001:db8::/32", "10.0.0.0/8", "0.0.0.0/0"),
]
NEIGHBOURS = [f"2001:db8:{port}::{host}" for port in (1, 2, 3) for host in (0, 2, 3)]
PATHS = [
    *(f"via {one}" for one in (*NEIGHBOURS[1:], "fd01::1", "fd00:1::1", "fc00::1")),
    *(
        "dev p1",
        "dev p3",
        "via fe80::2 dev p2",
        "via 2001:db8:1::2 count",
        "via 2001:db8:2::2 mtu 1280",
    ),
    "nexthop via 2001:db8:1::2 nexthop via 2001:db8:2::2 weight 2 nexthop via fd01::1",
    *(f"encap seg6 mode {mode} segs fc00::{n}" for mode in ("inline", "encap") for n in (1, 2)),
    *(f"encap seg6local action {one}" for one in ("End", "End.X nh6 fd01::1", "End.T table 7")),
    *("action Mark tc 4", "action Mark tc 8", "action Mark tc 8 via 2001:db8:2::2", "blackhole"),
]
DESTINATIONS = [
    "fd00::9",
    "fd00:1::1",
    "fd00:1::2",
    "fd01::1",
    "fd02::1",
    "fc00::1",
    "2002::1",
    VIP,
]
ports = st.sampled_from([1, 2, 3])
route_keys = st.tuples(
    st.sampled_from(PREFIXES), st.sampled_from([254, 254, 254, 7]), st.sampled_from([1, 1, 2])
)
changes = st.one_of(
    *[st.tuples(st.just("route"), route_keys, st.sampled_from(PATHS))] * 5,
    st.tuples(st.just("unroute"), st.integers(0, 99)),
    st.tuples(st.just("unroute"), st.integers(0, 99)),
    st.tuples(st.just("port"), st.sampled_from([2, 3]), st.booleans()),
    st.tuples(st.just("address"), ports, ports),
    st.tuples(st.just("neighbour"), ports, st.sampled_from(NEIGHBOURS)),
    st.tuples(st.just("server"), st.sampled_from(["fc00::1", "fc00::2", "fd01::1"])),
    st.tuples(st.just("service")),
)


@behaviour("Mark")
def mark(packet, tc: int):
    packet.setfieldval("fl" if packet.version == 6 else "id", tc)
    return packet


def port_keys(number, external=False):
    return {
        "mac": f"02:00:00:00:0{number}:01",
        "external": external,
        "addresses": [f"2001:db8:{number}::1/64"],
        "neighbours": {},
    }


class State:
    """What a file would say. Each method makes a change, and gives the line for it."""

    def __init__(self):
        self.ports = {f"p{number}": port_keys(number) for number in (0, 1, 2)}
        self.routes, self.servers = {}, None

    def config(self):
        service = {"vip": VIP, "port": 80, "buckets": 64, "health": False}
        backends = [{"sid": sid} for sid in self.servers or ()]
        services = [] if self.servers is None else [service | {"backends": backends}]
        routes = [*self.routes.values()]
        return Config(ports=self.ports, routes=routes, services=services, plugins=[mark])

    def route(self, key, path):
        prefix, table, metric = key
        head = f"{prefix} table {table} metric {metric}"
        verb = "replace" if key in self.routes else "add"
        self.routes[key] = f"blackhole {head}" if path == "blackhole" else f"{head} {path}"
        return f"route {verb} {self.routes[key]}"

    def unroute(self, number):
        if not self.routes:
            return ""
        del self.routes[key := [*self.routes][number % len(self.routes)]]
        return "route remove {} table {} metric {}".format(*key)

    def port(self, number, external):
        if self.ports.pop(name := f"p{number}", None):
            return f"port remove {name}"
        keys = self.ports[name] = port_keys(number, external)
        words = f"mac {keys['mac']} addresses {keys['addresses'][0]} external {external}"
        return f"port add {name} {words.lower()}"

    def address(self, number, subnet):
        if not (port := self.ports.get(f"p{number}")):
            return ""
        address = f"2001:db8:{subnet}::{1 if subnet == number else 10 + number}/64"
        verb = "remove" if address in port["addresses"] else "add"
        (port["addresses"].remove if verb == "remove" else port["addresses"].append)(address)
        return f"address {verb} {address} dev p{number}"

    def neighbour(self, number, address):
        if not (port := self.ports.get(f"p{number}")):
            return ""
        if port["neighbours"].pop(address, None):
            return f"neighbour remove {address} dev p{number}"
        mac = port["neighbours"][address] = f"02:00:00:00:0{number}:0{address[-1]}"
        return f"neighbour add {address} lladdr {mac} dev p{number}"

    def service(self):
        self.servers = [] if self.servers is None else None
        if self.servers is None:
            return f"service remove [{VIP}]:80"
        return f"service add [{VIP}]:80 buckets 64 health false"

    def server(self, sid):
        if self.servers is None:
            return ""
        verb = "remove" if sid in self.servers else "set"
        (self.servers.remove if verb == "remove" else self.servers.append)(sid)
        return f"server {verb} {sid}"


def started(state):
    made = Router(state.config())
    made.core.workers.first.replaying = True  # no neighbour is given up for not answering
    return made


def probes(port):
    packets = [ip6(to, "2001:db8::2") for to in (*DESTINATIONS, *NEIGHBOURS, "2001:db8:1::1")]
    packets += [srv6("fc00::1", "fd00::9"), srv6("fd00:1::1", "fd01::1"), ip4("10.0.0.1")]
    return [bytes(arriving(one / TCP(sport=port, dport=80))) for one in packets]


def observed(tested, frames):
    """What leaves for each frame, how it got there, and the table."""
    tested.advance(7200, raw=True)  # until it has forgotten the neighbours that were static
    tested.trace(1024)
    sent = [
        tested.process(name, [bytes.fromhex(port.mac.replace(":", "")) + one[6:] for one in frames])
        for name, port in tested.core.settings.ports.items()
        if name in ("p0", "p2")
    ]
    # The flows of one batch may leave in any order.
    sent = [{port: sorted(some) for port, some in one.items()} for one in sent]
    table = RouteReader(tested.core.tables).page(None)[0]
    blank = {"origin": "", "packets": 0, "bytes": 0}
    return sent, tested.traces(), sorted(repr(one | blank) for one in table)


class Changing(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.state = State()
        self.tested, self.client_ports = started(self.state), itertools.count(1024)

    @rule(batch=st.lists(changes, min_size=1, max_size=7), reloading=st.sampled_from([0] * 5 + [1]))
    def change(self, batch, reloading):
        state = copy.deepcopy(self.state)
        lines = [getattr(state, name)(*arguments) for name, *arguments in batch]
        try:
            self.tested.reconfigure(state.config()) if reloading else self.tested.apply(lines)
        except InputError as error:
            self._check_refusal(state, error, lines)
        else:
            self.state = state
        try:
            fresh = started(self.state)
        except InputError as error:  # a route may lose what resolves it, but not start without
            assert "no route other than a default" in str(error)
            return
        frames = probes(next(self.client_ports))
        assert observed(self.tested, frames) == observed(fresh, frames)
        assert_accounted(self.tested)

    @staticmethod
    def _check_refusal(state, error, lines):
        """A fresh router refuses that state too, unless the batch is wrong on its way there."""
        try:
            started(state)
        except InputError:
            return
        is_on_the_way = str(error).startswith("line ") and sum("route" in one for one in lines) > 1
        assert is_on_the_way or "cannot change while the port is open" in str(error)


TestChanging = pytest.mark.long(Changing.TestCase)
TestChanging.settings = settings(max_examples=25, stateful_step_count=25)
