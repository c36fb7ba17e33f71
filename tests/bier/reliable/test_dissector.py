"""tshark reads, with our Lua dissector, what the engine sends as Scapy's layers do."""

import subprocess

from scapy.utils import wrpcap

from dataplane.bier import Socket
from dataplane.bier.layers import BIER, Report, Shim

from support import arriving, dataplane, need
from support.multicast import GROUP, bits, data, datagram, end, from_host, heartbeat, nack


def tshark(frames, folder, *fields):
    need("tshark")
    wrpcap(str(folder / "in.pcap"), frames)
    script = f"lua_script:{dataplane('dissector').stdout.strip()}"
    words = ["tshark", "-X", script, "-r", folder / "in.pcap", "-o", "udp.check_checksum:TRUE"]
    words += ["-T", "fields", *(word for field in fields for word in ("-e", field))]
    lines = subprocess.run(words, capture_output=True, text=True, check=True).stdout.splitlines()
    return [
        {field: value for field, value in zip(fields, line.split("\t"), strict=True) if value}
        for line in lines
    ]


def test_every_kind_of_packet(tmp_path):
    ingress = [{"group": GROUP, "ids": [2, 70], "reliable": True}]
    router = end(ingress=ingress, retries=1)
    Socket(router).bind(9)
    frames = [
        *router.process("in0", from_host(0))["out0"],
        *router.process("out0", [data(0), data(3, near=bits(8))])["out0"],
        *router.process("out0", nack(6, 0)).get("out0", ()),
        *router.process("out0", heartbeat(0, flow=2, port=9, report_ms=10, tally=77))["out0"],
        *router.advance(0.008)["out0"],
    ]
    names = ["type", "sequence", "near", "wanted", "tally", "by_peer"]
    fields = [*(f"rbier.{name}" for name in names), "bier8296.bits", "udp.checksum.status"]
    rows = tshark(frames, tmp_path, *fields, "ipv6.routing.segleft", "_ws.expert")
    assert [tuple(row.get(field) for field in fields) for row in rows] == [
        ("0", "0", "2 70", None, "0", "0", "2 70", "1"),
        ("3", None, None, "1 2", None, None, None, "1"),
        ("4", None, None, None, "77", None, None, "1"),
        ("1", "0", None, None, "0", "1", "6", "1"),
        ("2", "1", None, None, "0", "0", "2 70", None),
    ]
    assert rows[1]["ipv6.routing.segleft"] == "1"
    assert not any("_ws.expert" in row for row in rows)
    assert (frames[0][Shim].peers()[0], frames[2][Report].tally) == ([2, 70], 77)


def test_plain_bier_and_cut_frames(tmp_path):
    whole = bytes(arriving(data(1, near=bits(8))))
    frames = [bytes(arriving(BIER.to([3], 64) / datagram(0))), *(whole[:n] for n in range(15, 125))]
    first, *cut = tshark(frames, tmp_path, "bier8296.bits", "ipv6.dst", "_ws.lua.error")
    assert first == {"bier8296.bits": "3", "ipv6.dst": GROUP}
    assert not any("_ws.lua.error" in row for row in cut[: 122 - 15])
