import contextlib
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dataplane.dsrp import messages as m
from dataplane.dsrp.channel import Channel, ProtocolError


def pair(secret="secret"):
    one, other = (
        Channel("client", "c", True, lambda _: secret),
        Channel("controller", "a", False, lambda _: "secret"),
    )
    for source, target in ((one, other), (other, one), (one, other)):
        for byte in source.take():
            list(target.feed(bytes([byte])))
    return one, other


def frame(channel, message):
    channel.send(message)
    return channel.take()


def test_messages_arrive_once_both_ends_have_proved_the_secret():
    one, other = pair()
    assert (one.is_trusted, other.is_trusted, other.other.role) == (True, True, "client")
    assert [*other.feed(frame(one, m.Teardown(leg=7)))] == [m.Teardown(leg=7)]
    with pytest.raises(ProtocolError, match="not authentic"):
        pair("wrong")


def test_a_frame_cannot_be_changed_replayed_reflected_or_moved():
    for misuse in (
        lambda one, other, data: other.feed(data.replace(b'"leg":7', b'"leg":8')),
        lambda one, other, data: other.feed(data + data),
        lambda one, other, data: one.feed(data),
        lambda one, other, data: pair()[1].feed(data),
    ):
        one, other = pair()
        with pytest.raises(ProtocolError, match="not authentic"):
            list(misuse(one, other, frame(one, m.Teardown(leg=7))))


@pytest.mark.parametrize(("header", "message"), [((2, 10), "version 2"), ((1, 513), "is 512")])
def test_a_strangers_header_is_judged_before_its_body_comes(header, message):
    with pytest.raises(ProtocolError, match=message):
        list(
            Channel("controller", "a", False, lambda _: "secret").feed(struct.pack("!BI", *header))
        )


@given(st.data())
def test_a_damaged_message_is_only_ever_a_protocol_error(data):
    route = m.Route(cost=1, path=["a"], segments=["fc00::1"])
    spec = m.Spec(source="a", destination="b", prefix="fd00::/64")
    body = m.Install(serial=1, connections=[m.State(spec=spec, route=route)]).model_dump_json()
    at = data.draw(st.integers(0, len(body)))
    body = (
        body[:at]
        + data.draw(st.text('[]{}":,-0e9.\\% a', max_size=3))
        + body[at + data.draw(st.integers(0, 3)) :]
    ).encode()
    one, other = pair()
    with contextlib.suppress(ProtocolError):
        (message,) = other.feed(struct.pack("!BI", 1, len(body)) + body + one._mac(True, 1, body))
        for state in message.connections:
            assert " " not in state.spec.prefix + "".join(
                state.route.segments if state.route else ()
            )
