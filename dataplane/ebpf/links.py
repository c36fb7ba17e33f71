"""Asks the kernel whether XDP can send frames to an interface."""

import struct

from dataplane.engine.drivers import Namespace, netlink

# From Linux's headers.
_GENERIC, _CONTROL, _GET_FAMILY, _FAMILY_ID, _FAMILY_NAME = 16, 16, 3, 1, 2
_GET_DEVICE, _INDEX, _XDP_FEATURES, _SENDS = 1, 1, 3, 4


def _ask(
    namespace: Namespace, family: int, command: int, body: bytes, flags: int
) -> list[dict[int, bytes]]:
    question = struct.pack("BB2x", command, 1) + body
    answers = netlink.ask(namespace, family, question, flags, _GENERIC)
    return [netlink.attributes(one[4:]) for one in answers]


def xdp_targets(namespace: Namespace) -> set[int] | None:
    """Their indexes; or None before Linux 6.3, which does not tell. A veth is one only while its
    peer has GRO or an XDP program."""
    name = netlink.attribute(_FAMILY_NAME, b"netdev\0")
    for family in _ask(namespace, _CONTROL, _GET_FAMILY, name, 0):
        number = netlink.number(family, _FAMILY_ID, "H") or 0
        return {
            netlink.number(one, _INDEX) or 0
            for one in _ask(namespace, number, _GET_DEVICE, b"", netlink.NLM_F_DUMP)
            if (netlink.number(one, _XDP_FEATURES, "Q") or 0) & _SENDS
        }
    return None
