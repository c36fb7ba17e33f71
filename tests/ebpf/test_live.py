"""The programs on real interfaces, with default offloads."""

import errno
import itertools
import logging
import os
import signal
import socket
import threading
from contextlib import ExitStack, suppress

import pytest

from dataplane import Config, InputError, LiveRouter
from dataplane.engine.drivers import bpf, libbpf
from dataplane.engine.observe.watching import capturing

from support import DATAPLANE, assert_accounted, need, need_ebpf, need_tun
from support.manual import Reader
from support.traffic import MEGABYTE, assert_bulk_tcp, member, stalled, udp, wait_until

pytestmark = pytest.mark.live
VIPS = {6: "2001:db8:f::1", 4: "203.0.113.1"}


def links(*pairs, **keys):
    return [{"ends": ends, "ebpf": True} | keys for ends in pairs]


def line(make_lab, driver="veth", **router):
    ends = links(("a", "r"), ("r", "b"), driver=driver)
    lab = make_lab(hosts=["a", "b"], routers={"r": router}, links=ends)
    return lab, lab.hosts["a"], lab.routers["r"], lab.hosts["b"]


def in_kernel(router):
    return router.counters().features["ebpf_received"]


def assert_mostly_in_kernel(router, whole_frames_on=None):
    ports = router.counters().ports
    assert in_kernel(router) > 0.6 * sum(port.received for port in ports.values())
    if whole_frames_on:
        assert ports[whole_frames_on].sent_bytes / ports[whole_frames_on].sent > 3000


@pytest.mark.parametrize("version", [6, 4])
@pytest.mark.parametrize("workers", [1, 2])
def test_bulk_tcp_is_forwarded_in_whole_frames(make_lab, version, workers):
    lab, a, router, b = line(make_lab, workers=workers)
    assert_bulk_tcp(a, b, lab.address("b", version))
    assert_mostly_in_kernel(router, "b")


@pytest.mark.parametrize(
    ("address", "way"),
    [
        ("2001:db8:7::7", "inline segs {middle.sid},{b.sid}"),
        ("2001:db8:7::7", "encap segs {middle.sid},fc00:77::1"),
        ("10.7.0.7", "encap.red segs fc00:77::1"),
    ],
)
def test_bulk_tcp_passes_segment_routing_in_whole_frames(make_lab, address, way):
    routes = {
        "head": [f"{address} encap seg6 mode {way}", "fc00:77::1 via {middle.ipv6}"],
        "middle": ["fc00:77::1 encap seg6local action End.DT46 table main"],
    }
    lab = make_lab(
        hosts={"a": {}, "b": {"addresses": [address]}},
        routers={name: {"routes": some} for name, some in routes.items()},
        links=links(("head", "middle"), ("a", "head"), ("middle", "b")),
    )
    assert_bulk_tcp(lab.hosts["a"], lab.hosts["b"], address)
    assert_mostly_in_kernel(lab.routers["head"], "middle")
    assert_mostly_in_kernel(lab.routers["middle"], "b")


@pytest.mark.parametrize(
    ("version", "keys"),
    [
        (6, {"mode": "maglev"}),
        (6, {"mode": "6lb"}),
        (6, {"mode": "shell"}),
        (4, {"mode": "6lb"}),
        (4, {"mode": "6lb", "encap": "gue"}),
    ],
)
def test_a_balancers_connections_go_through_the_kernel(make_lab, version, keys):
    service = {"vip": VIPS[version], "port": 7000, "balancers": ["lb"], "servers": ["web"]}
    lab = make_lab(
        hosts=["client", "web"],
        routers=["lb", "rack"],
        links=links(("client", "lb"), ("lb", "rack"), ("rack", "web")),
        services=[service | keys | {"health": False}],
    )
    assert_bulk_tcp(lab.hosts["client"], lab.hosts["web"], VIPS[version])
    assert_mostly_in_kernel(lab.routers["lb"], None if "encap" in keys else "rack")


def test_bier_is_replicated_in_transit(make_lab):
    group, receivers = "ff3e::1", ["one", "two"]
    lab = make_lab(
        hosts=["source", *receivers],
        routers=["in", "core", "left", "right"],
        links=[
            *links(("in", "core"), ("core", "left"), ("core", "right")),
            *(("source", "in"), ("left", "one"), ("right", "two")),
        ],
        groups=[{"group": group, "sources": ["source"], "receivers": receivers}],
    )
    with ExitStack() as stack:
        sockets = [stack.enter_context(member(lab.hosts[name], group)) for name in receivers]
        sender = stack.enter_context(udp(lab.hosts["source"], "::", 0))
        sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 8)
        for number in range(100):
            sender.sendto(bytes([number]) * 999, (group, 5000))
            assert [sock.recv(2000) for sock in sockets] == [bytes([number]) * 999] * 2
    assert in_kernel(lab.routers["core"]) > 50


def test_xdp_forwards_to_a_veth_only_while_its_peer_can_receive_that(make_lab, caplog):
    need("ethtool")
    lab, a, router, b = line(make_lab, "xdp")
    assert_bulk_tcp(a, b, lab.address("b"), size=MEGABYTE)
    assert not in_kernel(router)
    assert "XDP cannot send on port b" in caplog.text
    for host in (a, b):
        host.run("ethtool -K eth0 gro on tx off")
    wait_until(
        lambda: all(one.takes_xdp for one in router.core.context.accelerator.maps.memory.ports[0:2])
    )
    assert_bulk_tcp(a, b, lab.address("b"), 7001)
    assert_mostly_in_kernel(router)
    assert not router.core.context.accelerator.maps.memory.ports[1].takes_xdp_with_srh


def test_the_hosts_traffic_on_a_tap_is_forwarded_both_ways(make_lab):
    need_ebpf()
    need_tun()
    lab = make_lab(hosts=["box", "far"], links=[("box", "far")])
    box, far = lab.hosts["box"], lab.hosts["far"]
    box.run("sysctl net.ipv6.conf.eth0.disable_ipv6=1")
    ports = {
        "tap0": {"driver": "tap", "addresses": ["fd00::1/64"]},
        "eth0": {"addresses": ["fd01::1/64"]},
    }
    config = Config(ports={name: port | {"ebpf": "tc"} for name, port in ports.items()})
    with LiveRouter(config, namespaces=dict.fromkeys(ports, box.namespace)) as router:
        for host, dev, own in ((box, "tap0", 0), (far, "eth0", 1)):
            host.run(f"ip address add fd0{own}::2/64 dev {dev} nodad")
            host.run(f"ip route add fd0{1 - own}::/64 via fd0{own}::1")
        assert_bulk_tcp(box, far, "fd01::2")
        assert_mostly_in_kernel(router, "eth0")
    assert_accounted(router)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_flow_stays_in_order_while_it_changes_paths(make_lab, workers):
    lab, a, router, b = line(make_lab, workers=workers)
    address, done, count = lab.address("b"), threading.Event(), 30_000

    def change_paths():
        while not done.wait(0.005):
            with capturing(router.core.context, "port 9"), stalled(router):
                done.wait(0.001)

    with udp(b, address, 9000) as sink, udp(a, "::", 0) as source:
        source.sendto(b"", (address, 9000))
        sink.recv(1)
        sink.setsockopt(socket.SOL_SOCKET, 33, 64 * MEGABYTE)  # SO_RCVBUFFORCE
        (changer := threading.Thread(target=change_paths)).start()
        for number in range(count):
            source.sendto(number.to_bytes(4), (address, 9000))
            if number % 50 == 0:
                done.wait(0.001)
        done.set()
        changer.join()
        sink.settimeout(0.5)
        numbers = []
        with suppress(TimeoutError):
            while len(numbers) < count:
                numbers.append(int.from_bytes(sink.recv(4)))
    assert not [pair for pair in itertools.pairwise(numbers) if pair[0] >= pair[1]]
    assert len(numbers) > 0.9 * count
    assert 100 < in_kernel(router) < len(numbers) - 100


def test_a_flow_returns_to_the_kernel_after_the_engine_has_lost_some_of_it(make_lab):
    lab, a, router, b = line(make_lab)
    address = lab.address("b"), 9000
    with udp(b, *address) as sink, udp(a, "::", 0) as source:
        source.sendto(b"", address)
        sink.recv(1)
        with capturing(router.core.context, "port 9"), stalled(router):
            for _ in range(3000):
                source.sendto(b"", address)
        assert router.counters().ports["a"].missed
        wait_until(lambda: source.sendto(b"x", address) and in_kernel(router) > 10)


def test_a_trace_and_a_capture_see_what_the_kernel_would_forward(make_lab):
    lab, a, router, b = line(make_lab)
    with udp(b, lab.address("b"), 9000) as sink, udp(a, "::", 0) as source:

        def send(count):
            for _ in range(count):
                source.sendto(b"x", (lab.address("b"), 9000))
                sink.recv(1)

        send(20)
        router.trace(5, "udp")
        send(20)
        assert len(router.traces()) == 5
        with capturing(router.core.context, "udp") as capture:
            send(20)
            assert len(capture.take()) == 40
    assert in_kernel(router) > 10


@pytest.fixture
def box(make_lab):
    need_ebpf()
    lab = make_lab(hosts=["box", "far"], links=[("box", "far")])
    return lab.hosts["box"]


def attached(box, hook):
    """How many programs the hook of eth0 has."""
    query = (
        "import ctypes, socket, struct, sys; from dataplane.engine.drivers import bpf;"
        "b = ctypes.create_string_buffer(struct.pack('II', "
        f"socket.if_nametoindex('eth0'), {hook}), 64);"
        "assert not bpf.libc.syscall(bpf.SYSCALL, 16, b, 64); "
        "print(struct.unpack_from('24xI', b)[0])"
    )
    return int(box.run([DATAPLANE[0], "-c", query.replace("{", "{{").replace("}", "}}")]).stdout)


@pytest.mark.parametrize("kind", ["tc", "xdp"])
def test_the_programs_go_with_a_killed_router_and_others_stay(box, tmp_path, kind):
    def count():
        if kind == "tc":
            return attached(box, bpf.ATTACH_TC_INGRESS) - 1
        return box.run("ip link show eth0").stdout.count("prog/xdp")

    (file := tmp_path / "router.toml").write_text(f'version = 1\nports.eth0.ebpf = "{kind}"')
    other = Config(ports={"eth0": {"ebpf": "tc", "mac": "02:00:00:00:00:77"}})
    with LiveRouter(other, namespaces={"eth0": box.namespace}):
        process = box.start([*DATAPLANE, "run", file])
        wait_until(lambda: "forwarding on" in process.stderr, 60)
        assert count() == 1
        process.send_signal(signal.SIGKILL)
        process.wait()
        wait_until(lambda: count() == 0)


def test_an_older_kernel_gets_a_tc_filter_that_goes_with_the_router(make_lab, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))

    monkeypatch.setattr(bpf, "link", refuse)
    lab, a, router, b = line(make_lab)
    assert_bulk_tcp(a, b, lab.address("b"))
    assert_mostly_in_kernel(router)

    def filters():
        return bpf.inside(
            lab.namespaces["r"], lambda: os.popen("tc filter show dev a ingress").read()
        )

    assert "dp_stub" in filters()
    router.close()
    assert not filters()


def test_what_is_missing_is_named(box, tmp_path, monkeypatch):
    (file := tmp_path / "router.toml").write_text('version = 1\nports.eth0.ebpf = "tc"')
    for prefix, message in (
        (["env", "CLANG=absent"], "needs the compiler 'absent'"),
        (["setpriv", "--bounding-set=-bpf,-sys_admin"], "CAP_BPF"),
        (["setpriv", "--bounding-set=-perfmon,-sys_admin"], "CAP_PERFMON"),
    ):
        for command in ("run", "doctor"):
            done = box.run([*prefix, *DATAPLANE, command, file], check=False, timeout=60)
            assert done.returncode and message in done.stdout + done.stderr
    libbpf.library.cache_clear()
    monkeypatch.setattr(libbpf, "NAME", "libabsent.so")
    with pytest.raises(InputError, match="needs libbpf"):
        LiveRouter(Config.load(file), namespaces={"eth0": box.namespace})


def test_the_xdp_driver_needs_neither_clang_nor_libbpf(make_lab, monkeypatch, caplog):
    libbpf.library.cache_clear()
    monkeypatch.setattr(libbpf, "NAME", "libabsent.so")
    with caplog.at_level(logging.INFO):
        ends = links(("a", "r"), ("r", "b"), driver="xdp", ebpf=False)
        lab = make_lab(hosts=["a", "b"], routers=["r"], links=ends)
    assert_bulk_tcp(lab.hosts["a"], lab.hosts["b"], lab.address("b"), size=MEGABYTE)
    assert "XDP in copy mode" in caplog.text


def test_the_manuals_way_to_run_another_live_test_with_ebpf(tmp_path):
    need_ebpf()
    reader = Reader("testing.md", tmp_path)
    reader.enter_checkout()
    del reader.left[:-1]
    one = "tests/srv6/test_live.py::test_the_kernel_decapsulates_our_tunnel"
    assert "1 passed" in reader.type("PYTHONPATH=", swap=("tests/srv6", one)).stdout
