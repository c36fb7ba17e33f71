"""`dataplane agent` on ordinary hosts, behind a network that passes only TCP and UDP."""

import json
import random
import re
import selectors
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from dataplane.control.operator import Operator
from dataplane.control.server import serve
from dataplane.experiments.balancing import cloud
from dataplane.experiments.balancing.readiness import await_servers
from dataplane.lab import Lab

from support import DATAPLANE, built_in_lab, dataplane, need
from support.farm import Busy, exchange
from support.manual import blocks
from support.traffic import MEGABYTE, assert_bulk_tcp, connect, listen, wait_until

pytestmark = pytest.mark.live
SECRET = "open sesame"


class Cloud(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.lab, self.folder = self.enter_context(Lab(cloud.TOPOLOGY)), folder
        (folder / "secret").write_text(f"\ufeff{SECRET}\r\n")
        self.listeners = {
            name: self.enter_context(listen(self.lab.hosts[name], "0.0.0.0", 80))
            for name in cloud.SERVERS
        }
        self.agents, self.balancer = {}, None
        self.start_agents(*cloud.SERVERS)
        self.start_balancer()

    def start_agents(self, *names):
        for name in names:
            self.agents[name] = cloud.start_agent(
                self.lab.hosts[name], self.folder, "--secret-file", self.folder / "secret"
            )
        for name in names:
            cloud.await_router(self.agents[name])

    def start_balancer(self):
        if self.balancer:
            self.balancer.close()
        self.balancer = self.enter_context(
            cloud.start_balancer(self.lab, self.modes, secret=SECRET)
        )
        await_servers(self.balancer, len(self.modes) * len(cloud.SERVERS))

    modes = tuple(one for one in cloud.MODES if one != "maglev")

    def open(self, mode):
        near = self.enter_context(connect(self.lab.hosts["client"], cloud.VIPS[mode], 80))
        with selectors.PollSelector() as selector:
            for name, listener in self.listeners.items():
                selector.register(listener, selectors.EVENT_READ, name)
            ((key, _),) = selector.select(30)
        far = self.enter_context(key.fileobj.accept()[0])
        far.settimeout(30)
        return key.data, near, far


@pytest.fixture(scope="module")
def site(namespaces, tmp_path_factory):
    with Cloud(tmp_path_factory.mktemp("cloud")) as made:
        yield made


def send_bulk(sender, receiver):
    data = random.Random(1).randbytes(2 * MEGABYTE)
    with ThreadPoolExecutor(1) as thread, receiver.makefile("rb") as stream:
        sent = thread.submit(sender.sendall, data)
        assert stream.read(len(data)) == data
        sent.result()


def test_the_network_passes_no_ping(site):
    need("ping")
    assert site.lab.hosts["client"].run("ping -c 1 -W 1 {web1.ipv4}", check=False).returncode
    assert site.lab.routers["cloud"].counters().drops["not_tcp_or_udp"]


@pytest.mark.parametrize("mode", Cloud.modes)
def test_bulk_tcp_passes_both_ways_and_through_a_fresh_balancer(site, mode):
    _, near, far = site.open(mode)
    send_bulk(far, near)
    site.start_balancer()
    send_bulk(near, far)


def test_connections_outlast_agents_that_stop_or_crash(site):
    connections = [site.open(mode) for mode in Cloud.modes for _ in range(8)]
    assert {name for name, _, _ in connections} == {*cloud.SERVERS}
    with Busy(connections) as busy:
        busy.await_round()
        for name, number in (("web1", signal.SIGTERM), ("web2", signal.SIGKILL)):
            site.agents[name].send_signal(number)
            site.agents[name].wait(60)
        site.start_agents("web1", "web2")
        busy.await_round()
    assert busy.broken == []


def test_a_second_agent_and_an_undo_are_refused_while_one_runs(site):
    for words in (["203.0.113.9:80", "--peer", "10.0.0.0/8"], ["--undo"]):
        done = site.lab.hosts["web3"].run([*DATAPLANE, "agent", *words], check=False)
        assert done.returncode == 2 and "stop it first" in done.stderr
    assert "203.0.113.9" not in site.lab.hosts["web3"].run("ip address").stdout


def test_answers_that_bypass_the_agent_take_its_server_out_of_service(site):
    vip, host = cloud.VIPS["shell"], site.lab.hosts["web4"]

    def down():
        return [
            (one["service"], one["reason"])
            for one in site.balancer.command("services.report")
            if one["health"] != "up"
        ]

    await_servers(site.balancer, len(Cloud.modes) * len(cloud.SERVERS))
    doctor = [*DATAPLANE, "doctor", "--server", "dp-app", "--agent", "--vip", vip]
    host.run(doctor)
    host.run(f"ip rule del from {vip}")
    assert "leave by eth0, and so bypass the agent" in host.run(doctor, check=False).stdout
    wait_until(down, 60)
    ((service, reason),) = down()
    assert service == f"{vip}:80/tcp" and "do not pass its agent" in reason
    assert f"route all packets from {vip} through dp-agent" in site.agents["web4"].stderr
    host.run(f"ip rule add from {vip} lookup 6080")
    wait_until(lambda: not down(), 60)


@pytest.fixture
def pair(make_lab):
    """A balancer between a client and a server, which has both families."""
    return make_lab(
        hosts=["client", "server"], routers=["lb"], links=[("client", "lb"), ("lb", "server")]
    )


def settings_of(host):
    shown = ("ip -o link", "ip -4 rule", "ip -6 rule", "nft list ruleset", "sysctl net.ipv4.conf")
    routes = host.run("ip route show table all").stdout.splitlines()
    return [host.run(one).stdout for one in shown], [one for one in routes if "fe80" not in one]


@pytest.mark.parametrize(
    ("encap", "outer", "vip"),
    [
        ("gue", 6, "2001:db8:f::1"),
        ("gue", 4, "2001:db8:f::1"),
        ("srv6", 6, "2001:db8:f::1"),
        ("srv6", 6, "10.0.2.80"),
    ],
)
def test_one_command_sets_a_server_up_and_another_undoes_it(pair, tmp_path, encap, outer, vip):
    need("nft")
    server, address = pair.hosts["server"], pair.address("server", outer)
    server.run("sysctl net.ipv4.conf.all.rp_filter=1")
    before = settings_of(server)
    peers = "10.0.0.0/16" if outer == 4 else "2001:db8::/48"
    name = f"[{vip}]" if ":" in vip else vip
    words = [f"{name}:7000-7001", "--peer", peers, "--encap", encap, "--state", tmp_path / "state"]
    cloud.await_router(agent := server.start([*DATAPLANE, "agent", *words]))
    for port, keys in ((7000, {"mode": "shell"}), (7001, {})):
        service = {"vip": vip, "port": port, "encap": encap, "health": False} | keys
        pair.routers["lb"].reconfigure(
            pair.config("lb", services=[service | {"backends": [{"address": address}]}])
        )
        assert_bulk_tcp(pair.hosts["client"], server, vip, port, 4 * MEGABYTE)
    assert_bulk_tcp(pair.hosts["client"], server, address, 22, MEGABYTE)  # the host's own
    agent.send_signal(signal.SIGTERM)
    assert agent.wait(60) == 0
    assert [
        one
        for one in agent.stderr.splitlines()
        if not re.search("starting|forwarding on|--undo", one)
    ] == []
    undo = [*DATAPLANE, "agent", "--undo", "--json"]
    assert json.loads(server.run(undo).stdout)["undone"]
    assert settings_of(server) == before
    assert json.loads(server.run(undo).stdout) == {"undone": []}


@pytest.mark.parametrize(
    ("words", "text"),
    [
        ("203.0.113.1:80", "add --peer"),
        ("203.0.113.1 --peer 10.0.0.0/8", "is not an address and port"),
        ("{server.ipv4}:80 --peer 10.0.0.0/8", "is the VIP"),
        ("203.0.113.1:80 --peer 10.0.0.0/8 --address 10.7.7.7", "no network interface has"),
        ("203.0.113.1:80-90 203.0.113.1:90-99 --peer 10.0.0.0/8", "in two ranges"),
        ("203.0.113.1:80 --peer 10.0.0.0/8 --control /no/such/folder", "/no/such/folder"),
    ],
)
def test_a_wrong_command_changes_nothing(pair, words, text):
    done = pair.hosts["server"].run([*DATAPLANE, "agent", *words.split()], check=False)
    assert done.returncode == 2 and text in done.stderr
    assert "dp-app" not in pair.hosts["server"].run("ip link").stdout


def test_containers_and_a_vip_in_the_servers_own_subnet(make_lab, tmp_path):
    """The server is a router for a container, and publishes one of its ports as Docker does."""
    need("nft")
    lab = make_lab(
        hosts=["client", "server", "box"],
        routers=["lb"],
        links=[("client", "lb"), ("lb", "server"), ("server", "box")],
    )
    client, server, box = (lab.hosts[name] for name in ("client", "server", "box"))
    server.run("sysctl net.ipv4.ip_forward=1")
    box.run("ip route add default via 10.0.3.1")
    words = ["10.0.2.80:7000", "--peer", "10.0.2.0/24", "--state", tmp_path / "state"]
    cloud.await_router(server.start([*DATAPLANE, "agent", *words]))
    service = {"vip": "10.0.2.80", "port": 7000, "mode": "6lb", "encap": "gue", "health": False}
    service |= {"backends": [lab.address("server", 4)], "source": "10.0.2.1"}
    lab.routers["lb"].reconfigure(lab.config("lb", services=[service]))
    assert server.run("sysctl -n net.ipv4.conf.eth0.arp_announce").stdout == "2\n"
    assert_bulk_tcp(box, server, "10.0.2.80", 7000, MEGABYTE)
    nat = "chain in { type nat hook prerouting priority dstnat; tcp dport 7000 dnat to 10.0.3.2; }"
    (tmp_path / "nat").write_text(f"table ip docker {{ {nat}; }}\n")
    (tmp_path / "marks").write_text(blocks("agents.md", "sh")[0])
    server.run(["nft", "-f", tmp_path / "nat"])
    server.run(["sh", "-e", tmp_path / "marks"])
    with (
        listen(box, "10.0.3.2", 7000) as listener,
        connect(client, "10.0.2.80", 7000) as near,
        listener.accept()[0] as far,
    ):
        exchange(near, far)
    assert lab.routers["lb"].counters().features["flows"] == 1


def test_doctor_names_a_stock_server_without_a_tunnel(pair):
    done = pair.hosts["server"].run(
        [*DATAPLANE, "doctor", "--server", "eth0", "--encap", "ipip"], check=False
    )
    assert done.stdout.startswith("no tunnel device is up") and done.stdout.count("\n") == 1


def test_a_drain_waits_for_the_last_connection_of_every_service(make_farm, tmp_path):
    farm = make_farm("maglev", 1)
    farm.listen()
    _, near, far = farm.open()
    with serve(Operator(farm.balancer), tmp_path / "control"), ThreadPoolExecutor(1) as thread:
        words = ["server", "drain", farm.lab.sid("s1"), "--control", tmp_path / "control"]
        assert "waiting for 1 flows" in dataplane(*words, "--timeout", 0, status=1).stderr
        waiting = thread.submit(dataplane, *words, "--wait", "--json")
        exchange(near, far)
        assert not waiting.done()
        near.close(), far.close()
        assert json.loads(waiting.result().stdout)["drained"]


def test_nginx_that_answers_503_is_down(make_farm, tmp_path):
    need("nginx")
    farm = make_farm("6lb", 2, health={"path": "/healthz", "interval": 0.2})
    for name in farm.names:
        (tmp_path / name).write_bytes(bytes(100_000))
        site = f"listen [::]:7000; location = /healthz {{ try_files /{name} =503; }}"
        http = f"http {{ access_log off; server {{ root {tmp_path}; {site} }} }}"
        (file := tmp_path / f"{name}.conf").write_text(
            f"user root; daemon off; pid {name}.pid; events {{}} {http}"
        )
        farm.lab.hosts[name].start(["nginx", "-p", tmp_path, "-c", file, "-e", "stderr"])
        farm.lab.hosts[name].wait_for_port(7000)
    (tmp_path / "s2").unlink()
    wait_until(lambda: "status 503" in str(farm.balancer.command("services.report")[1]["reason"]))
    farm.await_health("up", "refusing")
    wait_until(lambda: not any(farm.agent(name).connections for name in farm.names))
    (tmp_path / "s2").touch()
    farm.await_health("up", "up")


@pytest.mark.slow
def test_the_built_in_lab():
    report = built_in_lab("cloud")
    assert [(report[mode]["requests"], report[mode]["failed"]) for mode in cloud.MODES] == [
        (406, 0)
    ] * 6
