from scapy.layers.inet import UDP

from dataplane import meter

from support import CLIENT, CLIENT4, FAR, FAR4, config, ip4, ip6, router


def test_pairs_are_counted_and_packets_pass_unchanged():
    tested, packets = (
        router(meter={"ports": ["in0"]}),
        [ip6() / UDP(), ip4() / UDP(), ip6() / UDP()],
    )
    assert tested.process("in0", packets) == router().process("in0", packets)
    tested.process("out0", ip6(CLIENT, FAR) / UDP())
    tested.reconfigure(config(meter={"ports": ["in0"]}))
    expected = [
        meter.Traffic("in0", CLIENT, FAR, 2, 124),
        meter.Traffic("in0", CLIENT4, FAR4, 1, 42),
    ]
    assert meter.read(tested, reset=True) == expected
    assert meter.read(tested) == []


def test_pairs_beyond_the_limit_pass_and_are_told_of():
    tested = router(meter={"ports": ["in0"], "pairs": 3})
    packets = [ip6(f"2001:db8:99::{n}") / UDP() for n in (1, 2, 3, 4, 5, 1)]
    assert len(tested.process("in0", packets)["out0"]) == 6
    assert [one.packets for one in meter.read(tested, reset=True)] == [2, 1, 1]
    assert tested.counters().features["unmetered"] == 2
    tested.process("in0", packets[4])
    assert [one.destination for one in meter.read(tested)] == ["2001:db8:99::5"]
