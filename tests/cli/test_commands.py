import json
import signal
import subprocess
import sys

import pytest
from scapy.layers.inet import TCP
from scapy.layers.inet6 import ICMPv6ND_NS, IPv6
from scapy.utils import rdpcap, wrpcap

from support import DATAPLANE, ROOT, arriving, dataplane, ip6, need, need_tun
from support.traffic import assert_bulk_tcp, wait_until

EXAMPLE = ROOT / "examples/router.toml"


def capture(path, *timed):
    frames = [arriving(packet) for _, packet in timed]
    for frame, (time, _) in zip(frames, timed, strict=True):
        frame.time = time
    wrpcap(str(path), frames)
    return path


def test_help_and_check_load_no_heavy_library():
    for words in (["--help"], ["check", "/dev/stdin"]):
        done = subprocess.run(
            [sys.executable, "-X", "importtime", *DATAPLANE[1:], *words],
            input="version = 1\n[ports.a]\n[bier]\n",
            capture_output=True,
            text=True,
            check=True,
        )
        loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
        assert "dataplane.cli" in loaded
        assert not loaded & {"scapy", "scipy", "networkx", "matplotlib", "numpy"}


def test_check_reports_in_json():
    assert json.loads(dataplane("check", EXAMPLE, "--json").stdout)["ports"] == ["in0", "out0"]


def test_replay_merges_by_time_and_tells_the_stories(tmp_path):
    first = capture(tmp_path / "a", (10, ip6("fd00:5::1") / TCP()), (30.5, ip6("fc00:9::e")))
    second = capture(tmp_path / "b", (20.25, ip6("2001:db8:7::1")))
    inputs = ["--in", f"in0={first}", "--in", f"out0={second}"]
    done = dataplane("replay", EXAMPLE, *inputs, "--out", tmp_path / "o", "--trace", "--json")
    report = json.loads(done.stdout)
    sent = rdpcap(str(tmp_path / "o/out0.pcap"))
    assert [(one.time, one[IPv6].dst) for one in sent] == [
        (10, "fc00:1::1"),
        (20.25, "2001:db8:7::1"),
    ]
    assert len(rdpcap(str(tmp_path / "o/in0.pcap"))) == 0
    assert report["drops"] == {"domain_edge": 1}
    assert [story[-1].split()[0] for story in report["traces"]] == ["sent", "sent", "dropped:"]


def test_replay_sends_no_probes_and_names_the_missing_neighbour(tmp_path):
    frames = capture(tmp_path / "a", (1, ip6("2001:db8:b::77")), (9e8, ip6()))
    done = dataplane("replay", EXAMPLE, "--in", f"in0={frames}", "--out", tmp_path / "o")
    assert [ICMPv6ND_NS in one for one in rdpcap(str(tmp_path / "o/out0.pcap"))] == [True, False]
    assert "`neighbours`" in done.stderr


@pytest.mark.long
@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("in0=cut", "damaged at byte 24"),
        ("in0=missing", "cannot read it"),
        ("eth9=in0.pcap", "there is no port 'eth9'"),
        ("in0.pcap", "write it as PORT=FILE"),
        ("in0=in0.pcap", "would overwrite it"),
    ],
)
def test_replay_refuses_bad_input_before_it_writes(tmp_path, given, message):
    whole = capture(tmp_path / "in0.pcap", (1, ip6())).read_bytes()
    (tmp_path / "cut").write_bytes(whole[:-1])
    done = dataplane("replay", EXAMPLE, "--in", given, "--out", ".", status=2, cwd=tmp_path)
    assert message in done.stderr
    assert (done.stdout, done.stderr.count("\n")) == ("", 1)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cut", "in0.pcap"]
    assert (tmp_path / "in0.pcap").read_bytes() == whole


@pytest.mark.live
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_run_forwards_between_a_veth_and_a_tap_until_a_signal(make_lab, tmp_path, number):
    need("ip")
    need_tun()
    lab = make_lab(hosts=["box", "peer"], links=[("box", "peer")])
    box, peer = lab.hosts.values()
    (tmp_path / "r.toml").write_text(
        'version = 1\n[ports.eth0]\naddresses = ["2001:db8:0:1::9/64"]\nmac = "02:00:00:00:00:09"\n'
        '[ports.tap0]\ndriver = "tap"\naddresses = ["2001:db8:5::1/64"]\n'
    )
    box.run("ip address flush dev eth0")
    process = box.start([*DATAPLANE, "run", tmp_path / "r.toml", "--json"])
    wait_until(lambda: "forwarding on" in process.stderr)
    box.run("ip address add 2001:db8:5::2/64 dev tap0 nodad")
    whole = (tmp_path / "r.toml").read_text()
    for text, answer in (("version = 2", "nothing has changed"), (whole, "reloaded")):
        (tmp_path / "r.toml").write_text(text)
        process.send_signal(signal.SIGHUP)
        wait_until(lambda answer=answer: answer in process.stderr)
    box.run("ip -6 route add default via 2001:db8:5::1")
    peer.run("ip -6 route add default via 2001:db8:0:1::9")
    assert_bulk_tcp(peer, box, "2001:db8:5::2")
    process.send_signal(number)
    assert process.wait(10) == 0
    assert json.loads(process.stdout)["ports"]["tap0"]["sent_bytes"] > 20 << 20
    assert "tap0" not in box.run("ip link").stdout


@pytest.mark.live
@pytest.mark.parametrize(
    ("port", "message"),
    [
        ("[ports.eth7]", "ports.eth7: there is no interface eth7"),
        ("[ports.lo]", "not an Ethernet interface"),
        ("[ports.eth0]\nmtu = 9000", "above the 1500 of eth0"),
        ("[ports.eth0]", "needs CAP_NET_RAW"),
        ('[ports.tap0]\ndriver = "tap"', "needs CAP_NET_ADMIN"),
    ],
)
def test_run_names_what_the_host_lacks(make_lab, tmp_path, port, message):
    need("setpriv")
    (tmp_path / "r.toml").write_text(f"version = 1\n{port}\n")
    box = make_lab(hosts=["box", "peer"], links=[("box", "peer")]).hosts["box"]
    powerless = ["setpriv", "--bounding-set", "-net_raw,-net_admin"] * ("CAP_" in message)
    done = box.run([*powerless, *DATAPLANE, "run", tmp_path / "r.toml"], check=False)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert message in done.stderr
