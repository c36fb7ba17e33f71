"""What `dataplane receive` makes of lists of files, honest or not."""

import hashlib
import json
import os
import zlib

import pytest

from dataplane.bier.transfer import manifest, records, tree
from dataplane.bier.transfer.manifest import NOTHING, Entry

from support.transfers import Pair, contents

TIME = 1_700_000_000_123_456_789


def file(path, data=b"new", mode=0o644):
    return Entry(path, "file", mode, TIME, len(data), hashlib.sha256(data).hexdigest())


def folder(path, mode=0o755):
    return Entry(path, "folder", mode, TIME)


def link(path, target):
    return Entry(path, "link", 0o777, TIME, 0, target)


def in_datagrams(kind, data):
    return [kind + data[at : at + 1000] for at in range(0, len(data), 1000)]


def offer(pair, entries):
    """The receiver's answer, if it gives one."""
    listed = entries if isinstance(entries, bytes) else zlib.compress(json.dumps(entries).encode())
    pair.sender.notes(pair.to)
    pair.send(
        records.head("x", 0, False), *in_datagrams(records.MANIFEST, listed), records.QUESTION
    )
    pair.send()
    parts = {}
    answers = [records.take_note(one.data, parts) for one in pair.sender.notes(pair.to)]
    return manifest.read_offsets(answers[-1], entries) if answers else None


def deliver(pair, offsets, data):
    plan = in_datagrams(records.PLAN, manifest.write_offsets(offsets))
    return [*plan, *in_datagrams(records.DATA, data)]


def transfer(target, entries, overwrite=False):
    """Each file holds "new"."""
    offsets = offer(pair := Pair(target, overwrite), entries)
    if offsets is None:
        return pair.finish()
    return pair.finish(*deliver(pair, offsets, b"new" * offsets.count(0)))


@pytest.fixture
def target(tmp_path):
    for name in ("in", "outside"):
        (tmp_path / name).mkdir()
    (tmp_path / "outside/file").write_text("mine")
    before = contents(tmp_path / "outside")
    yield tmp_path / "in"
    assert sorted(os.listdir(tmp_path)) == ["in", "outside"]
    assert contents(tmp_path / "outside") == before


@pytest.mark.parametrize(
    "entries",
    [
        [file("../outside/file")],
        [file("/tmp/x")],
        [folder("a"), file("a/../../outside/x")],
        [folder("a"), file("a//x")],
        [file("a/x")],
        [file("a"), file("a")],
        [file("a\x1b[2J")],
        [link("a", "../outside")],
        [link("a", "/etc")],
        [folder("a"), link("a/beside", "../private")],
        [folder("a"), link("a/up", ".."), link("a/out", "up/../outside")],
        [folder("a"), link("b", "a"), file("b/x")],
    ],
)
@pytest.mark.parametrize("overwrite", [False, True])
def test_no_path_or_link_leads_outside(target, entries, overwrite):
    assert (transfer(target, entries, overwrite), os.listdir(target)) == ("bad_name", [])


@pytest.mark.parametrize(("overwrite", "state"), [(False, "exists"), (True, "complete")])
def test_a_link_that_is_there_is_not_followed(target, overwrite, state):
    (target / "a").symlink_to("../outside")
    (target / "b").symlink_to("../outside/file")
    assert transfer(target, [folder("a"), file("a/file"), file("b")], overwrite) == state
    assert [(target / name).is_symlink() for name in "ab"] == [not overwrite] * 2


def test_a_new_link_may_not_lead_out_through_an_old_one(target):
    (target / "a").mkdir()
    (target / "a/old").symlink_to("../../outside")
    assert transfer(target, [folder("a"), link("a/new", "old/file")]) == "bad_name"
    assert os.listdir(target / "a") == ["old"]


@pytest.mark.parametrize(("overwrite", "state"), [(False, "exists"), (True, "complete")])
def test_a_file_that_differs_stays_unless_asked_and_the_others_arrive(target, overwrite, state):
    (target / "a").write_text("old")
    assert transfer(target, [file("a"), file("b")], overwrite) == state
    assert [(target / name).read_text() for name in "ab"] == ["new" if overwrite else "old", "new"]


@pytest.mark.parametrize(("overwrite", "state"), [(False, "exists"), (True, "complete")])
def test_other_permissions_are_a_difference(target, overwrite, state):
    assert transfer(target, [file("a\\x2db")]) == "complete"
    assert transfer(target, [file("a\\x2db", mode=0o755)], overwrite) == state
    assert os.access(target / "a\\x2db", os.X_OK) == overwrite


def test_modes_and_times_are_kept_but_no_setuid_bit(target):
    assert transfer(target, [folder("a", 0o3555), file("a/x", mode=0o6751)]) == "complete"
    assert contents(target) == {"a": (0o40555, TIME, False), "a/x": (0o100751, TIME, b"new")}


@pytest.mark.parametrize(
    "listed",
    [
        b"nonsense",
        zlib.compress(b"[[1]]"),
        zlib.compress(b'[["a", "pipe", 0, 0]]'),
        zlib.compress(b'[["a", "file", 0, 0, 3, "no digest"]]'),
        zlib.compress(b'[["a", "folder", 0, 0]]')[:-5],
        zlib.compress(b" " * 100_000 + b"[]"),
    ],
)
def test_a_list_that_makes_no_sense(target, listed, monkeypatch):
    monkeypatch.setattr(manifest, "MAX_BYTES", 10_000)
    assert (transfer(target, listed), os.listdir(target)) == ("damaged", [])


def test_a_file_with_other_bytes_gets_no_name(target):
    assert (transfer(target, [file("a", b"old")]), os.listdir(target)) == ("damaged", [])


def test_a_list_that_does_not_fit_the_disk_is_refused_at_once(target):
    assert transfer(target, [file("a")._replace(size=2**62)]) == "cannot_write"


@pytest.mark.parametrize("is_spoilt", [False, True])
def test_a_large_file_goes_on_where_it_stopped(target, monkeypatch, is_spoilt):
    monkeypatch.setattr(tree, "RESUMABLE", 10)
    data = bytes(range(250)) * 20
    entries = [file("done"), file("large", data), file("later")]
    first = Pair(target)
    first.send(*deliver(first, offer(first, entries), b"new" + data[:3000]))
    first.sender.close()
    first.send()
    (part,) = target.glob(".*")
    assert sorted(os.listdir(target)) == [part.name, "done"]
    if is_spoilt:
        part.write_bytes(bytes(3000))
    second = Pair(target)
    assert offer(second, entries) == [NOTHING, 3000, 0]
    # Another receiver has wanted more.
    state = second.finish(*deliver(second, [0, 1000, 0], b"new" + data[1000:] + b"new"))
    if is_spoilt:
        assert (state, os.listdir(target)) == ("damaged", ["done"])
    else:
        assert (state, sorted(os.listdir(target))) == ("complete", ["done", "large", "later"])
        assert (target / "large").read_bytes() == data
