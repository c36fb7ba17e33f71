"""Every line of the manual's shell examples runs. The tests add only what the prose asks for."""

import json
import re
import shlex
import shutil
import signal
import tomllib
from functools import partial

import pytest
import tomli_w
from scapy.layers.inet import TCP
from scapy.layers.l2 import Ether
from scapy.utils import wrpcap

from dataplane.bier.layers import BIER, Shim
from dataplane.lab.switch import PROGRAMS
from dataplane.planning.multicast import Plan

from support import ROOT, arriving, ip6, need, need_tun
from support.linux_router import need_daemons
from support.manual import PAGES, Reader, blocks, named
from support.traffic import assert_bulk_tcp, wait_until

live = pytest.mark.live
VIP = "2001:db8:f::1"


@pytest.fixture
def read(tmp_path, make_lab, request):
    """Opens the page that the test is named after. It must type all of its lines."""
    readers = []

    def open_page(as_root=False, host=None):
        (page,) = (page for page in PAGES if name_of(page) == request.node.name)
        need(*["ip", "curl"] * as_root)
        host = make_lab(hosts=["box"]).hosts["box"] if as_root else host
        readers.append(Reader(page, tmp_path, host))
        return readers[0]

    yield open_page
    assert readers[0].left == []


def name_of(page):
    return f"test_{page.removesuffix('.md').replace('-', '_').lower()}"


def veth(end, peer):
    return f"ip link add {end} up type veth peer name {peer}; ip link set {peer} up"


def namespace(name, outside, inside, address=None):
    """A veth into a new namespace."""
    lines = [
        f"ip netns add {name}",
        f"ip link add {outside} up type veth peer name {inside} netns {name}",
        f"ip -n {name} link set {inside} up",
    ]
    if address:
        lines.append(f"ip -n {name} address add {address} dev {inside} nodad")
    return "\n".join(lines)


def test_each_page_with_commands_has_a_test():
    lacking = {page for page in PAGES if blocks(page, "sh") and name_of(page) not in globals()}
    assert lacking == {"testing.md", "balance-networks.md"}  # in test_sanitizers.py, and in qemu/


@live
def test_readme(read):
    reader = read()
    reader.enter_checkout()
    assert "600 of 600" in reader.type("scripts/demo").stdout
    reader.preamble.append(". .venv/bin/activate")
    assert reader.run("which dataplane").stdout == f"{ROOT}/.venv/bin/dataplane\n"
    few = ("scripts/test", "scripts/test -p no:cacheprovider tests/docs/test_pages.py")
    assert " passed" in reader.type(swap=few).stdout


@live
def test_function(read):
    need("curl")
    guarded = read().type_until()
    assert guarded.count("1 passed") == 2 and "200 OK" in guarded and "guarded_port" in guarded
    assert "no_route" not in guarded


@live
def test_router(read):
    need("ping")
    reader = read(as_root=True)
    assert "3 received" in reader.type_until("export")
    assert "sent on to-" in reader.type_until("dataplane route add")
    assert "via 198.51.100.2" in reader.type_until()


@live
def test_agents(read):
    """Behind the balancer of balance-networks.md."""
    need_tun()
    need("nft")
    reader = read(as_root=True)
    reader.write("balancer.toml", named("balance-networks.md")["balancer.toml"])
    reader.run(veth("eth0", "out0"))
    reader.run(namespace("client", "in0", "eth0", "2001:db8:a::2/64"))
    reader.run("ip -n client route add default via 2001:db8:a::1")
    reader.type_until()
    reader.start("dataplane run balancer.toml")
    fetch = f"ip netns exec client curl -sf -m 30 --retry 9 --retry-all-errors http://[{VIP}]"
    assert reader.run(f"{fetch}/agent.toml").stdout == reader.read("agent.toml")


@live
def test_balancing(read):
    need("nginx")
    reader = read(as_root=True)
    reader.run("ip link add lan up type bridge")
    for name, host in {"web1": 1, "web2": 2, "lb": 10, "client": 99}.items():
        reader.run(namespace(name, f"to-{name}", "eth0", f"10.9.0.{host}/24"))
        reader.run(f"ip link set to-{name} master lan; ip -n {name} link set lo up")
    look = (
        "ip netns exec web1 sh -c 'ip -o address; ip rule; "
        "sysctl net.ipv4.conf.eth0' | cut -d ' ' -f 1-7"
    )
    before = reader.run(look).stdout
    for name in ("web1", "web2"):
        site = f"http {{ access_log off; server {{ listen 80; return 200 {name}; }} }}"
        reader.write(f"{name}.conf", f"user root; pid {name}.pid; events {{}} {site}")
        options = f"-p . -c {name}.conf -e stderr -g 'daemon off; error_log stderr notice;'"
        reader.start(f"ip netns exec {name} nginx {options}")

    def on(name, program="dataplane"):
        return {"swap": (f"{program} ", f"ip netns exec {name} {program} ")}

    reader.start(f"ip netns exec web2 {reader.left[0][:-1]}")
    reader.type("dataplane agent", **on("web1"))
    agent = reader.started[-1]
    reader.type("dataplane run", **on("lb"))
    reader.type("export")
    assert "10.9.0.2" in reader.type("dataplane show").stdout
    fetch = (
        "for _ in $(seq 30); do ip netns exec client curl -sf -m 20 http://10.9.0.80/; echo; done"
    )
    wait_until(lambda: {*reader.run(fetch).stdout.split()} == {"web1", "web2"}, 30)
    assert reader.type("curl", **on("client", "curl")).stdout in ("web1", "web2")
    assert "has drained" in reader.type("dataplane server drain").stdout
    assert {*reader.run(fetch).stdout.split()} == {"web2"}
    assert "changed: 10.9.0.1" in reader.type("dataplane reload").stdout
    agent.send_signal(signal.SIGTERM)
    assert agent.wait(60) == 0
    reader.type("dataplane agent --undo", **on("web1"))
    assert reader.run(look).stdout == before


def test_balance(read):
    assert "a new one goes to:   2001:db8:b::1" in read().type_until()


@live
def test_operating(read):
    need("tshark", "ping")
    reader = read(as_root=True)
    reader.stand_in("wireshark", 'test "$*" = "-k -i -"; exec tshark -c 2 -r -')
    reader.run(veth("out0", "far"))
    reader.run(namespace("client", "in0", "eth0", "2001:db8:a::2/64"))
    reader.run("ip -n client address add 2001:db8::7/128 dev eth0 nodad")
    reader.run("ip -n client route add default via 2001:db8:a::1")
    reader.type_until("dataplane top")
    knock = f"curl -s -m 0.2 --interface 2001:db8::7 http://[{VIP}]"
    reader.start(f"ip netns exec client sh -c 'echo; for _ in $(seq 600); do {knock}; done'", "\n")
    assert "frames in/s" in reader.type(swap=("top", "top --count 1")).stdout
    assert "Balance" in reader.type("dataplane trace").stdout
    assert len(reader.type("dataplane capture").stdout.splitlines()) == 2
    assert reader.type_until().endswith("Changes applied: 2\n")


@live
def test_lab(read):
    need("curl")
    need_daemons("bird")
    assert read().type_until().count('@behaviour("Mark")') == 2


@live
def test_linux(read, make_lab):
    """The reader's router is `box`. A lab names a router's interfaces after its peers."""
    need_daemons("frr")
    links = [("eth0", "box"), ("box", "eth1"), ("eth1", "far")]
    routing = {"daemon": "frr", "bfd": 1}
    lab = make_lab(hosts=["eth0", "far"], routers=["box", "eth1"], links=links, routing=routing)
    lab.routers["box"].close()
    reader, daemon = read(host=lab.daemons["box"]._host), lab.daemons["box"]
    reader.stand_in("vtysh", f'exec {shlex.join(map(str, daemon._shell[:-1]))} "$@"')
    traffic = partial(
        assert_bulk_tcp, lab.hosts["eth0"], lab.hosts["far"], "10.0.3.2", size=999_999
    )
    assert "No problems were found" in reader.type("dataplane doctor").stdout
    reader.type("dataplane run")
    traffic(7000)
    shown = reader.type_until("dataplane route add")
    assert re.search(r"\* 10.0.3.0/24 metric 20 via 10.0.2.2 dev eth1 \[linux\]", shown)
    assert re.search(r"eth1 .* 1,?\d{3},?\d{3}", shown)
    reader.type_until()
    reader.started[0].send_signal(signal.SIGTERM)
    assert reader.started[0].wait(30) == 0
    traffic(7001)
    assert "Full" in daemon.ask("show ip ospf neighbor")


@live
def test_mobility(read):
    reader = read(as_root=True)
    first = reader.read("m1.toml")
    reader.write("m2.toml", first.replace("fc00:1:", "fc00:2:").replace("b::1/", "b::3/"))
    reader.run("ip link add switch up type bridge mcast_snooping 0\n" + veth("core", "gateway"))
    for name in ("m1", "m2"):
        reader.run(namespace(name, name, "uplink"))
    reader.run("for port in gateway m1 m2; do ip link set $port master switch; done")
    reader.run(namespace("vm", "vm", "eth0", "2001:db8:1::1/64"))
    reader.run("ip link set vm netns m1; ip -n m1 link set vm up")
    for name in ("m1", "m2"):
        reader.start(f"ip netns exec {name} dataplane run {name}.toml")
    move = "ip -n $DATAPLANE_FROM link set vm netns $DATAPLANE_TO"
    reader.stand_in("virsh", f"{move}; ip -n $DATAPLANE_TO link set vm up")
    assert "m2" in reader.type_until()
    assert "UP" in reader.run("ip -n m2 link show vm").stdout


@live
def test_multicast(read):
    reader = read(as_root=True)
    assert re.search(r"complete +3-4 +2", reader.type_until("dataplane run"))
    keys = tomllib.loads(reader.read("source.toml"))
    keys["ports"] = {"own": keys["ports"]["eth0"]}  # both ends share a namespace here
    reader.write("source.toml", tomli_w.dumps(keys))
    reader.run(namespace("core", "own", "eth0"))
    reader.run("ip link add eth0 up type veth peer name eth1 netns core")
    reader.run("ip -n core link set eth1 up")
    reader.type(swap=("dataplane run", "ip netns exec core dataplane run"))
    reader.type_until()
    reader.run("cmp big incoming/big")


@live
def test_reliable_results(read):
    assert read().type("dataplane lab run")["complete"] == 8


def test_commands(read):
    need("tcpdump")
    reader = read()
    wrpcap(str(reader.folder / "traffic.pcap.gz"), [arriving(ip6("fd00:5::1") / TCP())], gz=True)
    assert reader.type().stdout.startswith(*blocks("commands.md", "text"))
    assert "fc00:1::1" in reader.type().stdout


def test_reliable_formats(read):
    need("tshark")
    reader, ethernet = read(), Ether(dst="02:00:00:00:00:01", src="02:00:00:00:00:02")
    frames = [ethernet / BIER.to([2]) / Shim(type=kind, port=9) / b"data" for kind in (0, 1, 0)]
    wrpcap(str(reader.folder / "capture.pcap"), frames)
    assert [line.split()[0] for line in reader.type_until().splitlines()] == ["2"]


@live
def test_service_routing(read):
    reader = read(as_root=True)
    reader.write("services.json", *blocks("service-routing.md", "json"))
    ports = {
        "paris": {"london": "2001:db8:4::1", "zurich": "2001:db8:6::1", "inside": "2001:db8:5::1"},
        "london": {"paris": "2001:db8:4::2"},
    }
    for node, own in ports.items():
        tables = {port: {"addresses": [f"{address}/64"]} for port, address in own.items()}
        reader.write(f"{node}-router.toml", tomli_w.dumps({"version": 1, "ports": tables}))
    london = {"name": "london", "router": "london-router.toml", "locator": "fc00:2::/48"}
    london |= {"links": ["paris"], "services": {}}
    reader.write("london.toml", tomli_w.dumps(tomllib.loads(reader.read("paris.toml")) | london))
    reader.run("\n".join([veth("london", "paris"), veth("zurich", "z"), veth("inside", "i")]))
    reader.run("ip address add 2001:db8:9::1/128 dev lo")
    assert "paris" in reader.type_until("dataplane dsrp connect")
    reader.start("dataplane dsrp node london.toml")

    def are_linked():
        nodes = json.loads(reader.run("dataplane dsrp show west.toml --json").stdout)["nodes"]
        return sum(len(one["links"]) for one in nodes.values()) == 2

    wait_until(are_linked, 60)
    assert reader.type_until().count("2001:db8:7::/48") >= 2


@live
def test_planning(read):
    reader = read()
    workload, plan, trace = blocks("planning.md", "json")
    reader.write("sessions.json", workload)
    reader.write("slots.json", trace)
    reader.type_until()
    assert Plan.load(reader.folder / "plan.json").sessions[0].admitted
    reader.write("plan.json", plan)
    assert Plan.load(reader.folder / "plan.json").sessions[0].cost == 2


@pytest.mark.long
def test_aggregation(read):
    reader = read()
    reader.type_until()
    assert (reader.folder / "arcs.png").read_bytes().startswith(b"\x89PNG")
    assert "london" in reader.run("dataplane lab show lab.toml").stdout


@live
def test_placement(read):
    reader = read()
    reader.write("cluster.json", *blocks("placement.md", "json"))
    assert "new" in reader.type_until()
    assert (reader.folder / "front.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.long
def test_simulation(read):
    reader = read()
    reader.type_until("dataplane sim run figure")
    figure = json.loads(reader.type(swap=("--out", "--json --out")).stdout)
    assert figure["findings"]["fewer_failures_percent"] == pytest.approx(45, abs=3)
    assert (reader.folder / "plots/figure-7.5.png").read_bytes().startswith(b"\x89PNG")
    assert "6lb" in reader.type_until()


@live
def test_experiments(read):
    reader = read()
    assert reader.type_until().count("network.png") == 2
    assert len(blocks("experiments.md", "python")[0].splitlines()) < 30


@pytest.mark.long
def test_papers(read):
    reader = read()
    assert "thesis-7.16" in reader.type("dataplane results list").stdout
    assert "reproduced" in reader.type("dataplane results run thesis").stdout


def test_performance(read):
    brief = "bench --only forward --rounds 1 --packets 2560 --no-peers"
    assert "forward" in read().type(swap=("bench", brief)).stdout


@live
def test_sume(read):
    reader = read()
    reader.type("dataplane p4 export")
    if shutil.which("sdnet"):
        reader.left.pop(0)  # it would take hours
    else:
        assert "is missing" in reader.type("dataplane p4 build", status=1).stderr
    has_bmv2 = all(map(shutil.which, PROGRAMS))
    lab = reader.type("dataplane lab run", status=0 if has_bmv2 else 2)
    reader.write("router.toml", reader.read("examples/shell.toml"))
    reader.run("dataplane p4 export router.toml --target sume --out project")
    reader.write("router.toml", reader.read("router.toml").replace("fc00:3::a", "fc00:4::a"))
    reader.type_until()
    assert "table_cam_add_entry" in reader.read("update-1/update.txt")
    if not has_bmv2:
        assert "not on PATH" in lab.stderr
        pytest.skip("all but the lab has run, which needs p4c and bmv2")
    assert lab.stdout.count("A SHELL balancer") == 1
