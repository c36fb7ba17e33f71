"""Lines as `ip route show` prints them."""

import pytest

from dataplane import InputError, Route, srv6

from support import config, router

ENCAP = "fd00::/64 encap seg6 mode encap segs"


def parsed(line) -> Route:
    return config(line).routes[0]


@pytest.mark.parametrize(
    ("line", "prefix"),
    [
        (
            "default encap seg6 mode encap segs 1 [ fc00::1 ] dev out0 metric 1024 pref medium",
            "::/0",
        ),
        ("unreachable default dev lo metric 4278198272 pref medium table 10", "::/0"),
        ("default encap seg6 mode encap segs 1 [ fc00::1 ] dev out0 scope link", "0.0.0.0/0"),
    ],
)
def test_a_default_route_keeps_its_family(line, prefix):
    assert str(parsed(line).prefix) == prefix


@pytest.mark.parametrize(
    ("rest", "key"),
    [("1 [ fc00::1 ] hmac 10", 16), ("fc00::1 hmac 10", 10), ("fc00::1 hmac 0x1A", 26)],
)
def test_a_key_is_shown_in_hexadecimal_and_typed_in_decimal(rest, key):
    assert parsed(f"{ENCAP} {rest}").nexthops[0].action.hmac == key


def test_a_dummy_or_vrf_interface_need_not_be_a_port():
    router(
        "fc00::d encap seg6local action End.DT46 vrftable 10 dev vrf10", f"{ENCAP} fc00::1 dev sr0"
    )


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"{ENCAP} 5 [ fc00::1 ]", "announces 5"),
        (f"{ENCAP} 1 [ fc00::1", "not closed"),
        (f"{ENCAP} fc00::1 src banana", "not an IP address"),
        ("fc00::e encap seg6local action End oif in0", "'oif' is not supported"),
        ("fc00::e encap seg6local action seg6.encap segs fc00::1", "no action of a SID"),
    ],
)
def test_what_would_be_ignored_is_refused(line, cause):
    with pytest.raises(InputError, match=cause):
        parsed(line)


def test_a_set_of_segments_is_refused():
    with pytest.raises(ValueError, match="no order"):
        srv6.Encap(segments={"fc00::1", "fc00::2"})
