"""tcpdump's SRH captures, replayed through a router that holds their active segments."""

import json

import pytest
from scapy.utils import RawPcapReader

from support import SHARED, dataplane

CAPTURES = SHARED / "data" / "captures"
pytestmark = pytest.mark.skipif(not CAPTURES.is_dir(), reason="../shared is absent")
CONFIG = """
version = 1
routes = [
  "default via fe80::2 dev out0",
  "a:b:c:2::f1:0 encap seg6local action End",
  "2::f1:0 encap seg6local action End",
  "c::2 encap seg6local action End.DX2 oif out0",
  "cafe:1::2 encap seg6local action End.DT6 table main",
]
ports.in0.addresses = ["2001:db8:a::1/64"]
ports.out0.neighbours = { "fe80::2" = "02:00:00:00:01:02" }
"""


def frames(path):
    with RawPcapReader(str(path)) as reader:
        return [frame for frame, _ in reader]


@pytest.fixture
def replay(tmp_path):
    def run(name):
        capture, config = CAPTURES / f"ipv6-srh-{name}.pcap", tmp_path / "router.toml"
        config.write_text(CONFIG)
        done = dataplane("replay", config, "--in", f"in0={capture}", "--out", tmp_path, "--json")
        (received,), (sent,) = frames(capture), frames(tmp_path / "out0.pcap")
        return received[14:], sent, json.loads(done.stdout)["drops"]

    return run


@pytest.mark.parametrize("name", ["ext-header", "insert-cksum"])
def test_end_changes_three_fields_and_nothing_else(replay, name):
    received, sent, drops = replay(name)
    expected = bytearray(received)
    expected[7] -= 1
    expected[43] -= 1
    expected[24:40] = received[48 + 16 * expected[43] :][:16]
    assert (sent[14:], drops) == (expected, {})


def test_an_ethernet_frame_comes_out_as_it_went_in(replay):
    received, sent, drops = replay("ipproto-ether")
    assert (sent, drops) == (received[64:], {})


@pytest.mark.parametrize(
    ("name", "reason", "code", "pointer"),
    [("tlv-hmac", "bad_tlv", 0, 41), ("tlv-pad1-padn-5", "wrong_payload", 4, 72)],
)
def test_padding_is_passed_over_and_an_overrun_is_refused(replay, name, reason, code, pointer):
    received, sent, drops = replay(name)
    assert drops == {reason: 1}
    assert (sent[54], sent[55], int.from_bytes(sent[58:62])) == (4, code, pointer)
    assert sent[62:] == received
