import random
import struct
import subprocess

import pytest
from scapy.utils import PcapNgWriter, RawPcapWriter

from dataplane import InputError
from dataplane.engine.observe.capture import read_capture

from support import arriving, ip6, need

FRAME = bytes(arriving(ip6() / b"abc"))
TIME = 1_700_000_000_123_456_000


def pcap(path, order="<", nano=False, link=1):
    with RawPcapWriter(str(path), linktype=link, endianness=order, nano=nano) as writer:
        writer.write_header(None)
        writer.write_packet(FRAME, sec=TIME // 10**9, usec=TIME % 10**9 // (1 if nano else 1000))
    return path.read_bytes()


def pcapng(order, resolution=9):
    def block(kind, body):
        body += bytes(-len(body) % 4)
        size = struct.pack(order + "I", len(body) + 12)
        return struct.pack(order + "I", kind) + size + body + size

    ticks = TIME // 10 ** (9 - resolution)
    packet = struct.pack(order + "5I", 0, ticks >> 32, ticks % 2**32, len(FRAME), len(FRAME))
    return (
        block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1))
        + block(1, struct.pack(order + "HHIHHB3xI", 1, 0, 0, 9, 1, resolution, 0))
        + block(5, bytes(12))
        + block(6, packet + FRAME)
    )


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("nano", [False, True])
def test_every_format_gives_the_same_frames(tmp_path, order, nano):
    for data in (pcap(tmp_path / "a", order, nano), pcapng(order, 9 if nano else 6)):
        assert list(read_capture(data)) == [(TIME, FRAME)]


def test_pcapng_from_other_writers_is_read(tmp_path):
    need("editcap")
    pcap(tmp_path / "a", nano=True)
    subprocess.run(["editcap", "-F", "pcapng", tmp_path / "a", tmp_path / "b"], check=True)
    assert list(read_capture((tmp_path / "b").read_bytes())) == [(TIME, FRAME)]
    with PcapNgWriter(str(tmp_path / "c")) as writer:
        writer.write(arriving(ip6() / b"abc"))
    assert [frame for _, frame in read_capture((tmp_path / "c").read_bytes())] == [FRAME]


def test_a_cut_inside_the_packet_is_reported(tmp_path):
    for data in (pcap(tmp_path / "a"), pcapng("<")):
        for size in range(len(data) - len(FRAME) - 15, len(data)):
            with pytest.raises(InputError, match="damaged at byte"):
                list(read_capture(data[:size]))


def test_any_damage_is_an_input_error(tmp_path):
    rng, refused = random.Random(1), 0
    for data in (pcap(tmp_path / "a"), pcapng(">")) * 2000:
        mutant = bytearray(data)
        mutant[rng.randrange(len(data))] = rng.choice([0, 255, rng.randrange(256)])
        try:
            list(read_capture(bytes(mutant)))
        except InputError:
            refused += 1
    assert refused > 500


def test_another_link_type_is_named(tmp_path):
    with pytest.raises(InputError, match="127, which is not Ethernet"):
        list(read_capture(pcap(tmp_path / "a", link=127)))
