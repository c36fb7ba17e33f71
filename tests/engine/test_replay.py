"""Captures as tcpdump and Wireshark's tools write them."""

import gzip
import os
import subprocess
import sys

import pytest
from scapy.layers.inet import UDP
from scapy.layers.l2 import CookedLinux, Dot1Q, Ether
from scapy.utils import wrpcap

from dataplane import InputError
from dataplane.engine.observe.capture import PcapWriter, read_capture
from dataplane.engine.runtime.memory import Router
from dataplane.engine.runtime.replay import replay

from support import CLIENT_MAC, IN_MAC, ROOT, arriving, config, dataplane, ip4, ip6, need
from support.traffic import wait_until

PACKETS = [ip6() / UDP() / bytes(200), ip4() / UDP() / bytes(200)]
SEND = """
import socket, sys
wire = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
wire.bind(("a", 0))
for frame in sys.argv[1:]:
    wire.send(bytes.fromhex(frame))
"""


@pytest.fixture
def plain(tmp_path):
    wrpcap(str(tmp_path / "plain"), [arriving(packet) for packet in PACKETS])
    return tmp_path / "plain"


def replayed(path, outgoing=False, **port):
    """The frames that leave by out0, and the drops."""
    folder, settings = path.parent / "out", config(in0={"mac": IN_MAC} | port)
    drops = replay(settings, [("in0", path)], folder, outgoing=outgoing).drops
    return [frame for _, frame in read_capture((folder / "out0.pcap").read_bytes())], drops


def edited(path, *options):
    need("editcap")
    plain = os.environ | {"LD_PRELOAD": ""}  # editcap hangs with a sanitizer's library
    subprocess.run(["editcap", *options, path, path.with_name("edited")], check=True, env=plain)
    return path.with_name("edited")


@pytest.mark.live
@pytest.mark.parametrize(
    "command",
    [
        "tcpdump -Z root -y LINUX_SLL",
        "tcpdump -Z root -y LINUX_SLL2",
        "dumpcap -q -y LINUX_SLL2",
    ],
)
def test_a_capture_of_any_interface_gives_each_packet_once(make_lab, plain, command, caplog):
    need("ip", command.split()[0])
    lab = make_lab(hosts=["host"])
    host, file = lab.hosts["host"], plain.with_name("any")
    lab.namespaces["host"].sysctl({"net.ipv6.conf.default.disable_ipv6": 1})
    host.run(f"ip link add name a up type veth peer name b address {IN_MAC}")
    host.run("ip link set dev b up")
    program, options = command.split(" ", 1)
    capture = host.start(f"{program} -i any {options} -c 4 -w {file}")
    wait_until(lambda: "listening on" in capture.stderr or "File:" in capture.stderr, 30)
    host.run([sys.executable, "-c", SEND, *(bytes(arriving(one)).hex() for one in PACKETS)])
    wait_until(lambda: capture.poll() is not None, 30)

    frames, _ = replayed(plain)
    assert replayed(file) == (frames, {})
    assert ["sent 2 of its packets" in line for line in caplog.messages] == [True]
    assert sorted(replayed(file, outgoing=True)[0]) == sorted(frames * 2)
    assert ("from 2 interfaces" in caplog.text) == ("SLL2" in command)


@pytest.mark.parametrize("kind", ["pcap", "pcapng"])
@pytest.mark.parametrize("port", [{}, {"vlan": 7}])
def test_raw_ip_is_framed_for_its_port(plain, kind, port, caplog):
    raw = edited(plain, "-F", kind, "-C", "14", "-T", "rawip")
    assert replayed(raw, **port) == replayed(plain)
    assert len(replayed(plain)[0]) == len(PACKETS)
    assert not caplog.messages


@pytest.mark.parametrize(("link", "header"), [(0, b"\x1e\0\0\0"), (108, b"\0\0\0\x18"), (229, b"")])
def test_other_links_without_addresses(plain, link, header):
    with open(other := plain.with_name("other"), "wb") as file:
        PcapWriter(file, nanoseconds=False).write(0, header + bytes(PACKETS[0]))
        file.seek(20)
        file.write(bytes([link]))
    assert replayed(other)[0] == replayed(plain)[0][:1]


@pytest.mark.parametrize(
    ("kind", "packet", "destination"),
    [
        ("unicast", ip6(), IN_MAC),
        ("broadcast", ip4("192.0.2.255"), "ff:ff:ff:ff:ff:ff"),
        ("multicast", ip6("ff02::1:ff00:1"), "33:33:ff:00:00:01"),
        ("multicast", ip4("239.129.2.3"), "01:00:5e:01:02:03"),
        ("unicast", Dot1Q(vlan=7) / ip6(), IN_MAC),
    ],
)
def test_a_cooked_packet_gets_its_addresses_back(tmp_path, kind, packet, destination):
    source = bytes.fromhex(CLIENT_MAC.replace(":", ""))
    cooked = CookedLinux(pkttype=kind, lladdrtype=1, lladdrlen=6, src=source) / packet
    wrpcap(str(tmp_path / "a"), [cooked])
    ((_, frame),) = read_capture((tmp_path / "a").read_bytes())
    assert frame == bytes(arriving(packet, destination))


def test_a_cooked_packet_for_another_host_is_not_the_ports(tmp_path):
    wrpcap(str(tmp_path / "a"), [CookedLinux(pkttype=3) / PACKETS[0]])
    assert replayed(tmp_path / "a") == ([], {"other_mac": 1})


def test_gzip_is_unpacked_and_its_damage_reported(plain):
    packed, data = plain.with_name("a.gz"), gzip.compress(plain.read_bytes())
    packed.write_bytes(data)
    assert replayed(packed) == replayed(plain)
    for damaged in (data[:2], data[:-9], data[:-8] + bytes(8), data[:10] + b"\xff" * 40):
        packed.write_bytes(damaged)
        with pytest.raises(InputError, match="gzip data is damaged"):
            replayed(packed)
    packed.write_bytes(gzip.compress(b"10:00:00.0 IP6 ..."))
    with pytest.raises(InputError, match="not a pcap"):
        replayed(packed)


@pytest.mark.parametrize("kind", ["pcap", "pcapng"])
def test_the_command_names_a_snap_length(plain, kind):
    cut, example = edited(plain, "-F", kind, "-s", "96"), ROOT / "examples/router.toml"
    done = dataplane("replay", example, "--in", f"in0={cut}", "--out", plain.parent, "--json")
    assert "a snap length of 96 bytes has cut 2 of its packets" in done.stderr
    assert '"truncated": 2' in done.stdout


def test_a_cut_frame_that_states_no_length_is_not_forwarded(tmp_path):
    wrpcap(str(tmp_path / "a"), [arriving(ip6(plen=0) / UDP() / bytes(200))])
    assert replayed(edited(tmp_path / "a", "-s", "96")) == ([], {"truncated": 1})


def test_the_largest_merged_frame_reaches_the_engine_whole(tmp_path, monkeypatch):
    frame, given = bytes(Ether(src=CLIENT_MAC, dst=IN_MAC)).ljust(512 << 10), []
    with open(tmp_path / "a", "wb") as file:
        PcapWriter(file, nanoseconds=False).write(0, frame)
    monkeypatch.setattr(Router, "receive_frames", lambda _, port, frames: given.extend(frames))
    replayed(tmp_path / "a")
    assert given == [frame]
