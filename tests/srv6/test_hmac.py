import hmac
from ipaddress import IPv6Address

import pytest
from scapy.layers.inet import UDP
from scapy.layers.inet6 import ICMPv6ParamProblem
from scapy.layers.l2 import Ether

from dataplane import InputError

from support import arriving, drops, ip6, only, router, srv6

PATH = ["fc00:1::1", "fc00:2::1", "fc00:3::1"]
MODES = pytest.mark.parametrize("mode", ["inline", "encap", "encap.red"])
FORMATS = pytest.mark.parametrize("kind", ["rfc8754", "linux"])


def keys(kind, secret="sesame", **settings):
    return {"hmac_keys": [{"id": 7, "secret": secret, "format": kind}]} | settings


def signed(mode, kind, path=PATH):
    line = f"::/1 encap seg6 mode {mode} segs {','.join(path)} hmac 7"
    sent = router(line, srv6=keys(kind)).process("in0", bytes(arriving(ip6() / UDP())))
    return bytearray(only(sent, "out0"))


def checker(settings):
    return router("fc00::/16 encap seg6local action End", srv6=settings)


def first_hop(settings):
    return router(f"{PATH[0]} encap seg6local action End", srv6=settings)


@MODES
def test_the_digest_is_that_of_section_2_1_2_1(mode):
    frame = signed(mode, "rfc8754")
    srh = frame[54:][: 8 * (frame[55] + 1)]
    tlv = srh[-40:]
    assert tlv[:8] == bytes([5, 38, 0x80 * (mode == "encap.red"), 0, 0, 0, 0, 7])
    text = frame[22:38] + srh[4:6] + tlv[2:8] + srh[8:-40]
    assert tlv[8:] == hmac.digest(b"sesame", text, "sha256")


@MODES
@FORMATS
def test_what_we_sign_passes_with_the_key_and_fails_with_another(mode, kind):
    frame = bytes(signed(mode, kind))
    assert Ether(only(first_hop(keys(kind)).process("in0", frame), "out0")).payload.dst == PATH[1]
    tested = first_hop(keys(kind, "other"))
    tested.process("in0", frame)
    assert drops(tested)["hmac_wrong"] == 1


@FORMATS
def test_no_signed_byte_can_be_changed(kind):
    frame, tested = signed("inline", kind), first_hop(keys(kind, require_hmac=True))
    places = [*range(30, 38), 58, 59, *range(62, 128), *range(130, 166)]
    for at in places:
        tested.process("in0", bytes(frame[:at] + bytes([frame[at] ^ 1]) + frame[at + 1 :]))
    assert sum(drops(tested).values()) >= len(places)
    assert "out0" not in [name for name, port in tested.counters().ports.items() if port.sent]


def test_a_signed_srh_does_not_vouch_for_another_destination():
    frame = signed("inline", "rfc8754")
    frame[38:54] = IPv6Address("fc00:9::1").packed
    told = Ether(only(checker(keys("rfc8754")).process("in0", bytes(frame)), "in0"))
    assert (told[ICMPv6ParamProblem].code, told[ICMPv6ParamProblem].ptr) == (0, 112)


def test_a_signature_holds_while_compressed_sids_are_consumed():
    frame = bytes(signed("encap", "rfc8754", ["fc00:0:1:2:3::", PATH[1]]))
    for number, then in enumerate(["fc00:0:2:3::", "fc00:0:3::", PATH[1]], 1):
        line = f"fc00:0:{number}::/48 encap seg6local action End flavors next-csid"
        tested = router(line, srv6=keys("rfc8754", require_hmac=True))
        frame = only(tested.process("in0", frame), "out0")
        assert Ether(frame).payload.dst == then


@pytest.mark.parametrize("required", [False, True])
def test_an_unsigned_srh_passes_unless_a_signature_is_required(required):
    tested = first_hop(keys("linux", require_hmac=required))
    tested.process("in0", srv6(*PATH))
    assert drops(tested) == ({"hmac_missing": 1} if required else {})


@pytest.mark.parametrize(
    "settings",
    [
        {"require_hmac": True},
        keys("linux", "sesame" * 20),
        keys("md5"),
        {"hmac_keys": keys("linux")["hmac_keys"] * 2},
        {"hmac_keys": [{"id": 0, "secret": "sesame"}]},
    ],
)
def test_bad_keys_are_refused_and_the_secret_is_not_shown(settings):
    with pytest.raises(InputError, match="hmac") as caught:
        router(srv6=settings)
    assert "sesame" not in str(caught.value)
