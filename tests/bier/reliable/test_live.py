import json
import os
import random
import signal
import socket
import time
import tomllib
from contextlib import ExitStack

import pytest
import tomli_w

from dataplane.bier import Socket
from dataplane.experiments.multicast import folder, multicast

from support import DATAPLANE, dataplane
from support.traffic import member, udp, wait_until
from support.transfers import contents

pytestmark = pytest.mark.live
LOSSY = {"loss": 0.05, "burst_seconds": 0.0025}


@pytest.mark.parametrize(("driver", "group"), [("veth", "ff3e::1"), ("tap", "239.1.1.1")])
def test_ordinary_multicast_sockets_lose_nothing(make_lab, driver, group):
    places = {"source": "in", "near": "in", "far1": "a", "far2": "b"}
    receivers = ["near", "far1", "far2"]
    lab = make_lab(
        hosts=list(places),
        routers=["in", "middle", "a", "b"],
        links=[
            *({"ends": ends, "driver": driver} for ends in places.items()),
            *({"ends": ("middle", end)} | LOSSY for end in ("in", "a", "b")),
        ],
        groups=[{"group": group, "sources": ["source"], "receivers": receivers, "reliable": True}],
    )
    with ExitStack() as stack:
        sockets = [stack.enter_context(member(lab.hosts[name], group)) for name in receivers]
        sender = stack.enter_context(udp(lab.hosts["source"], "::" if ":" in group else "", 0))
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 8)
        if ":" in group:
            sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 8)
        for start in range(0, 1000, 40):
            datagrams = [b"%d" % number * 300 for number in range(start, start + 40)]
            for datagram in datagrams:
                sender.sendto(datagram, (group, 5000))
                time.sleep(0.0002)
            for sock in sockets:
                assert [sock.recv(2000) for _ in datagrams] == datagrams
    for name in "ab":
        features = lab.routers[name].counters().features
        assert features["reliable_recovered_from_peers"]
        assert features["reliable_recovered_from_source"]


def test_a_socket_blocks_until_there_is_something_to_read(make_lab):
    reliable = {"bier": {"reliable": {"sids": "fc00:{id}::b1e"}}}
    lab = make_lab(
        routers={"a": reliable, "b": reliable}, links=[{"ends": ("a", "b")} | LOSSY], bier={}
    )
    with Socket(lab.routers["a"]) as sender, Socket(lab.routers["b"]) as receiver:
        receiver.bind(9)
        receiver.settimeout(0.05)
        with pytest.raises(TimeoutError):
            receiver.recvfrom()
        receiver.settimeout(20)
        for number in range(500):
            sender.sendto(b"%d" % number, ([2], 9))
        assert [int(receiver.recvfrom()[0]) for _ in range(500)] == list(range(500))
        lab.routers["b"].close()
        with pytest.raises(OSError, match="no longer serves"):
            receiver.recvfrom()


def test_the_lab_delivers_every_copy_with_the_help_of_peers():
    with multicast.workplace() as file:
        result = multicast.by_multicast(file)
    assert result.complete == 8
    assert result.peer_repairs > result.source_repairs / 2 > 0
    assert result.source_bytes < 2 * multicast.SIZE


def test_the_lab_copies_by_tcp_and_uftp_too():
    with multicast.workplace(200_000) as file:
        assert multicast.by_tcp(file).source_bytes > 8 * 200_000
        by_uftp = multicast.by_uftp(file)
    assert by_uftp is None or by_uftp.complete


@pytest.fixture
def lab(make_lab):
    """The source is BFR 2, and h1 to h3 are 3 to 5."""
    shape = {"name": "tree", "fanouts": [3], "host": {"bier": True}, "link": LOSSY}
    return make_lab(shape=shape)


def receiver(lab, name, *words, **options):
    process = lab.hosts[name].start([*DATAPLANE, "receive", *words], **options)
    multicast.await_receiver(process)
    return process


def test_the_sender_learns_who_has_the_file_and_who_does_not(lab, tmp_path):
    file = tmp_path / "a file"
    file.write_bytes(random.Random(1).randbytes(300_000))
    empty, taken = tmp_path / "empty", tmp_path / "taken"
    for one in (empty, taken):
        one.mkdir()
    (taken / file.name).write_text("mine")
    processes = [receiver(lab, "h1", empty), receiver(lab, "h2", taken)]
    words = ["send", file, "--to", "3-5", "--patience", 0.5, "--json"]
    done = lab.hosts["source"].run([*DATAPLANE, *words], check=False)
    states = {one: row["state"] for one, row in json.loads(done.stdout)["receivers"].items()}
    assert (done.returncode, states) == (1, {"3": "complete", "4": "exists", "5": "silent"})
    assert [process.wait(20) for process in processes] == [0, 1]
    assert (empty / file.name).read_bytes() == file.read_bytes()
    assert (taken / file.name).read_text() == "mine"


def send(lab, *words):
    done = lab.hosts["source"].run([*DATAPLANE, "send", *words, "--json"], check=False)
    assert done.stdout, done.stderr
    return json.loads(done.stdout)


def test_folders_arrive_with_modes_times_and_links_and_only_what_is_lacking(lab, tmp_path):
    here, first, second = (tmp_path / name for name in ("here", "first", "second"))
    folder.make_folder(build := here / "build", 60, 400_000)
    for one in (first, second, build / "empty folder"):
        one.mkdir()
    (here / "notes").write_text("")
    (build / "run").write_text("#!/bin/sh\n")
    (build / "run").chmod(0o755)
    (build / "part1/latest").symlink_to("../run")
    (build / "part2").chmod(0o555)
    expected = contents(here)
    processes = [receiver(lab, "h1", first)]
    sent = send(lab, build, here / "notes", "--to", 3)
    assert (sent["ok"], sent["files"], sent["sent_bytes"]) == (True, 62, sent["bytes"])
    (first / "build/run").unlink()
    processes += [receiver(lab, "h1", first, "--json")]
    assert send(lab, build, here / "notes", "--to", 3)["sent_bytes"] == 10
    processes += [receiver(lab, "h1", first), receiver(lab, "h2", second)]
    assert send(lab, build, here / "notes", "--to", "3,4")["sent_bytes"] == sent["bytes"]
    assert [one.wait(20) for one in processes] == [0] * 4
    assert json.loads(processes[1].stdout)["transfers"][0]["skipped"] == 61
    assert contents(first) == contents(second) == expected


def test_what_could_do_harm_is_not_sent(lab, tmp_path):
    here, there = tmp_path / "here", tmp_path / "there"
    for one in (here, there):
        one.mkdir()
    (here / "su").touch()
    (here / "su").chmod(0o6755)
    (here / "passwords").symlink_to("/etc/passwd")
    os.mkfifo(here / "pipe")
    process = receiver(lab, "h1", there)
    assert sorted(send(lab, here, "--to", 3)["left_out"]) == ["here/passwords", "here/pipe"]
    assert process.wait(20) == 0
    assert {name: facts[0] for name, facts in contents(there / "here").items()} == {"su": 0o100755}


@pytest.mark.parametrize("end", ["sender", "receiver"])
def test_a_transfer_resumes_after_one_end_is_killed(tmp_path, monkeypatch, end):
    monkeypatch.setattr(folder, "RECEIVERS", folder.RECEIVERS[:2])
    folder.make_folder(build := tmp_path / "build", 20, 2_000_000)
    (build / "large").write_bytes(random.Random(2).randbytes(18_000_000))
    assert 0.2 < folder.resent_after_killing(end, build, 20_000_000) < 0.75


def test_the_folder_lab_beside_uftp(tmp_path, monkeypatch):
    folder.make_folder(build := tmp_path / "build", 5, 200_000)
    by_uftp = folder.by_uftp(build)
    assert by_uftp is None or by_uftp.complete
    monkeypatch.setattr(folder, "RECEIVERS", folder.RECEIVERS[:2])
    ours = folder.by_multicast(build)
    assert (ours.complete, ours.sender_cpu_seconds > 0 < ours.receiver_cpu_seconds) == (2, True)


def test_two_transfers_can_share_a_configuration_that_has_addresses(lab, tmp_path):
    host = lab.hosts["h1"]
    config = tmp_path / "host.toml"
    keys = tomllib.loads(host.run(["sh", "-c", 'cat "$DATAPLANE_CONFIG"']).stdout)
    next(iter(keys["ports"].values()))["addresses"] = ["2001:db8:77::1/64"]
    config.write_text(tomli_w.dumps(keys))
    both = [receiver(lab, "h1", tmp_path, "-c", config, "--port", port) for port in "78"]
    assert [one.poll() for one in both] == [None, None]


def test_a_receiver_that_is_killed_leaves_nothing_and_its_successor_gets_the_file(lab, tmp_path):
    file, target = tmp_path / "big", tmp_path / "in"
    file.write_bytes(random.Random(1).randbytes(2_000_000))
    target.mkdir()
    first = receiver(lab, "h1", target)
    words = ["send", file, "--to", 3, "--rate", "10M", "--patience", 30]
    sender = lab.hosts["source"].start([*DATAPLANE, *words])
    wait_until(lambda: lab.routers["core"].counters().ports["h1"].sent > 200, 30)
    first.send_signal(signal.SIGKILL)
    first.wait(20)
    assert os.listdir(target) == []
    second = receiver(lab, "h1", target)
    assert (sender.wait(60), second.wait(20)) == (0, 0)
    assert (target / "big").read_bytes() == file.read_bytes()


def test_a_file_that_changes_is_not_kept(lab, tmp_path):
    file, target = tmp_path / "file", tmp_path / "in"
    file.write_bytes(bytes(20_000_000))
    target.mkdir()
    process = receiver(lab, "h1", target)
    sender = lab.hosts["source"].start([*DATAPLANE, "send", file, "--to", 3, "--rate", "30M"])
    wait_until(lambda: lab.routers["core"].counters().ports["h1"].sent > 20, 30)
    with file.open("r+b") as changing:
        changing.write(b"new")
    assert (sender.wait(60), process.wait(20), os.listdir(target)) == (1, 1, [])
    assert "changed while it was sent" in sender.stderr


@pytest.mark.parametrize("live", [[], ["--live"]], ids=["lossless", "live"])
def test_standard_input_arrives_as_it_is_written(lab, live):
    out = receiver(lab, "h1", "-")
    reading, writing = os.pipe()
    with open(reading) as stdin, open(writing, "w") as pipe:
        sender = lab.hosts["source"].start([*DATAPLANE, "send", "-", "--to", 3, *live], stdin=stdin)
        print("first", file=pipe, flush=True)
        wait_until(lambda: out.stdout == "first\n", 30)
        print("x" * 50_000, file=pipe)
    assert (sender.wait(30), out.wait(20)) == (0, 0)
    assert out.stdout == f"first\n{'x' * 50_000}\n"


def test_bad_arguments_get_one_message(tmp_path):
    (config := tmp_path / "host.toml").write_text("version = 1\n[ports.nowhere0]\n")
    for words, message in [
        (["send", tmp_path / "absent", "--to", 2], "cannot read it"),
        (["send", config, config, "--to", 2], "2 of these are called"),
        (["send", config, "-", "--to", 2], "cannot be used with several files"),
        (["send", config, "--to", "2,x"], "--to"),
        (["send", config, "--to", 2, "--rate", "fast"], "is not a rate"),
        (["send", config, "--to", 2, "--name", "../x"], "plain --name"),
        (["receive", tmp_path / "absent"], "not a writable folder"),
        (["receive", tmp_path], "add a [bier.reliable] section"),
    ]:
        assert message in dataplane(*words, "-c", config, status=2).stderr
