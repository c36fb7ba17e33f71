"""What `dataplane receive` makes of transfers, honest or not."""

import hashlib
import io
import os

import pytest

from dataplane.bier import Socket
from dataplane.bier.transfer import records

from support.transfers import Pair

BODY = [records.DATA + b"one ", records.DATA + b"two"]
DIGEST = records.DIGEST + hashlib.sha256(b"one two").digest()


@pytest.fixture(params=["nameless", "hidden"])
def folder(request, tmp_path, monkeypatch):
    if request.param == "hidden":
        monkeypatch.setattr(os, "O_TMPFILE", os.O_RDONLY)
    (tmp_path / "in").mkdir()
    return tmp_path / "in"


def test_a_file_gets_its_name_only_when_it_is_whole(folder):
    pair = Pair(folder)
    pair.send(records.head("ré sumé.txt", 7), *BODY, DIGEST)
    assert not (folder / "ré sumé.txt").exists()
    assert pair.finish() == "complete"
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == {
        "ré sumé.txt": b"one two"
    }


@pytest.mark.parametrize(
    "name",
    [
        "Screenshot at 9.41.00\u202fAM.png",
        "\u8cc7\u6599\u3000\u6700\u7d42.pdf",
        "\u0645\u06cc\u200c\u062e\u0648\u0627\u0647\u0645.txt",
        "\u200f\u05e9\u05dc\u05d5\u05dd \u2068a\u2069.txt",
        "re\u0301sume\u0301\u00a0\uf8ff \U0001f469\u200d\U0001f4bb\U0001fae9",
    ],
    ids=["macOS", "Japanese", "Persian", "Hebrew", "decomposed, private and new"],
)
def test_names_of_any_script_are_kept_as_they_are(tmp_path, name):
    assert Pair(tmp_path).finish(records.head(name, 7), *BODY, DIGEST) == "complete"
    assert os.listdir(tmp_path) == [name]


def test_a_name_that_the_locale_lacks_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsencode", lambda path: str(path).encode("latin-1"))
    assert Pair(tmp_path).finish(records.head("\u8cc7", 7), *BODY, DIGEST) == "bad_name"


@pytest.mark.parametrize(
    ("datagrams", "state"),
    [
        *(
            ([records.head(name, 7), *BODY, DIGEST], "bad_name")
            for name in ["a\nb", "a\u2028b", "\x9b2J", "a\u202efdp.exe", "\u8cc7" * 86]
        ),
        *(
            ([records.head(name, 7), *BODY, DIGEST], "bad_name")
            for name in ["../up", "/tmp/x", "a/b", "..", "", "a\0", "\x1b[2J", "x" * 256]
        ),
        ([records.head("", 7) + b"\xff", *BODY, DIGEST], "bad_name"),
        ([records.head("x", 7), *BODY[::-1], DIGEST], "damaged"),
        ([records.head("x", 7), *BODY], "damaged"),
        ([records.head("x", 8), *BODY, DIGEST], "damaged"),
        ([records.head("x", 2**62), *BODY, DIGEST], "cannot_write"),
        ([*BODY, DIGEST], "partial"),
        ([b"H\3" + records.head("x", 7)[2:], *BODY, DIGEST], "partial"),
    ],
)
def test_a_bad_transfer_leaves_nothing(folder, datagrams, state):
    pair = Pair(folder)
    assert pair.finish(*datagrams) == pair.ended[0].state == state
    assert list(folder.parent.rglob("*")) == [folder]


@pytest.mark.parametrize("when", ["before", "meanwhile"])
@pytest.mark.parametrize("overwrite", [False, True])
def test_nothing_is_overwritten_unasked_and_no_link_is_followed(folder, when, overwrite):
    pair, outside = Pair(folder, overwrite), folder.parent / "outside"
    outside.write_text("mine")
    head = [records.head("x", 7)]
    if when == "meanwhile":
        pair.send(head.pop())
    (folder / "x").symlink_to(outside)
    assert pair.finish(*head, *BODY, DIGEST) == ("complete" if overwrite else "exists")
    assert (folder / "x").read_text() == ("one two" if overwrite else "mine")
    assert (outside.read_text(), os.listdir(folder)) == ("mine", ["x"])


def test_a_sender_that_vanishes_leaves_nothing(folder):
    pair = Pair(folder)
    pair.send(records.head("x", 7), *BODY)
    pair.simulation.hosts["source"].set_link("eth0", False)
    pair.simulation.run(11)
    pair.send()
    assert ([one.state for one in pair.ended], os.listdir(folder)) == (["cut_off"], [])


def test_a_stream_takes_one_sender_at_a_time():
    out = io.BytesIO()
    pair = Pair(out)
    pair.send(records.head("stdin", None), BODY[0])
    first, pair.sender = pair.sender, Socket(pair.simulation.hosts["h1"])
    assert pair.finish(records.head("other", None), BODY[0]) == "busy"
    pair.sender = first
    assert (pair.finish(BODY[1], DIGEST), out.getvalue()) == ("complete", b"one two")
