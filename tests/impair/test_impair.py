import numpy as np
import pytest
from scapy.layers.inet6 import UDP

from dataplane import InputError, behaviour
from dataplane.engine.observe.capture import PcapWriter, read_capture
from dataplane.engine.runtime.replay import replay
from dataplane.impair import Impairment

from support import arriving, config, drops, ip6, router
from support.traffic import udp

FRAME = bytes(arriving(ip6() / UDP() / bytes(938)))  # of 1,000 bytes


def numbered(count):
    return [FRAME[:-4] + number.to_bytes(4) for number in range(count)]


def numbers(out):
    return [int.from_bytes(frame[-4:]) for frame in out.get("out0", ())]


def lost(count=100_000, **link):
    """Which of these frames, 10 microseconds apart on the wire, are lost."""
    impaired, arrived = router(impair={"out0": {"rate": 8e8, "seed": 1} | link}), []
    frames = numbered(count)
    for at in range(0, count, 1000):
        arrived += numbers(impaired.process("in0", frames[at : at + 1000]))
        arrived += numbers(impaired.advance(0.01, raw=True))
    assert drops(impaired).get("impair_lost", 0) == count - len(arrived)
    return ~np.isin(np.arange(count), arrived)


@pytest.mark.parametrize(
    ("bursts", "again"),
    [({}, 0.1), ({"burst": 20}, 0.31), ({"burst_seconds": 0.0002}, 0.31)],
    ids=["uniform", "by frames", "by the clock"],
)
def test_loss_has_its_mean_and_its_bursts(bursts, again):
    """Ten frames after a loss, the chance of another is 0.1 + 0.4 exp(-10 / 16) in a burst."""
    losses = lost(loss=0.1, **bursts)
    assert losses.mean() == pytest.approx(0.1, abs=0.012)
    assert losses[10:][losses[:-10]].mean() == pytest.approx(again, abs=0.025)


def test_a_seed_repeats_its_loss_and_other_frames_can_be_spared():
    assert (lost(1000, loss=0.3) == lost(1000, loss=0.3)).all()
    assert not lost(1000, loss=1, loses="bier").any()


@pytest.mark.parametrize("port", [{"out0": {}}, {"in0": {"direction": "in"}}], ids=["out", "in"])
def test_rate_delay_and_queue(port):
    link = {"rate": "8 Mbit/s", "delay": 0.1, "queue": 5000}
    impaired = router(impair={name: keys | link for name, keys in port.items()})
    assert impaired.process("in0", numbered(10)) == {}
    assert numbers(impaired.advance(0.1035, raw=True)) == [0, 1, 2]
    assert numbers(impaired.advance(1, raw=True)) == [3, 4, 5]
    assert drops(impaired) == {"impair_queue_full": 4}


def test_jitter_reorders_and_duplicates_come_twice():
    impaired = router(impair={"out0": {"jitter": 0.01, "duplicate": 1}})
    impaired.process("in0", numbered(100))
    early, late = (numbers(impaired.advance(0.005, raw=True)) for _ in range(2))
    assert 70 < len(early) < 130
    assert early + late != sorted(early + late) == sorted([*range(100)] * 2)


def test_a_reload_lets_waiting_frames_go_on_through_the_new_hooks():
    seen = []

    @behaviour("See", batch=True)
    def see(batch):
        seen.append(len(batch))

    impaired = router(impair={"in0": {"delay": 5, "direction": "both"}})
    impaired.process("in0", numbered(3))
    impaired.reconfigure(config(in0={"ingress": ["See"]}, plugins=[see]))
    assert (numbers(impaired.advance(0, raw=True)), seen) == ([0, 1, 2], [3])


@pytest.mark.parametrize(
    ("impair", "message"),
    [
        ({"out9": {}}, "there is no port 'out9'"),
        ({"out0": {"loss": 2}}, "less than or equal to 1"),
        ({"out0": {"loss": 0.6, "burst": 10}}, "raise burst_loss"),
        ({"out0": {"burst": 10, "burst_seconds": 1}}, "one length"),
        ({"out0": {"rate": "10 MB/s"}}, "is not a rate"),
    ],
)
def test_wrong_settings_are_named(impair, message):
    with pytest.raises(InputError, match=message):
        router(impair=impair)


@pytest.mark.live
def test_a_labs_link_to_a_host_duplicates_each_way(make_lab):
    links = [{"ends": ("a", "r"), "duplicate": 1, "delay": 0.01}, ("r", "b")]
    lab = make_lab(hosts=["a", "b"], routers=["r"], links=links)
    with udp(lab.hosts["a"], "::", 7) as a, udp(lab.hosts["b"], "::", 7) as b:
        for sender, receiver, name in ((a, b, "b"), (b, a, "a")):
            sender.sendto(b"x", (lab.address(name), 7))
            assert [receiver.recv(9), receiver.recv(9)] == [b"x", b"x"]


def test_a_replay_writes_what_is_still_delayed_when_the_capture_ends(tmp_path):
    with open(tmp_path / "in", "wb") as file:
        PcapWriter(file, nanoseconds=False).write(10**9, FRAME)
    impair = {"in0": {"delay": 1, "direction": "in"}, "out0": {"delay": 2}}
    counters = replay(config(impair=impair), [("in0", tmp_path / "in")], tmp_path)
    assert [time for time, _ in read_capture((tmp_path / "out0.pcap").read_bytes())] == [4 * 10**9]
    assert counters.held == 0


@pytest.mark.parametrize("space", ["", " ", "\u00a0", "\u202f"])
def test_a_rate_takes_any_space_before_its_unit(space):
    assert Impairment(rate=f"10{space}Mbit/s").rate == 1e7
