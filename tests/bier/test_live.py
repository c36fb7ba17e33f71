import socket
from contextlib import ExitStack

import pytest

from support.traffic import kernel_counter, member, udp, wait_until

pytestmark = pytest.mark.live


@pytest.mark.parametrize("driver", ["veth", "tap"])
@pytest.mark.parametrize("group", ["ff3e::1", "239.1.1.1"])
def test_ordinary_multicast_sockets_work_across_bier(make_lab, driver, group):
    places = {"source": "in", "near": "in", "far1": "out", "far2": "out", "outsider": "left"}
    receivers = ["near", "far1", "far2"]
    lab = make_lab(
        hosts=list(places),
        routers=["in", "left", "right", "out"],
        links=[
            *({"ends": ends, "driver": driver} for ends in places.items()),
            *((end, middle) for end in ("in", "out") for middle in ("left", "right")),
        ],
        groups=[{"group": group, "sources": ["source"], "receivers": receivers}],
    )
    with ExitStack() as stack:
        sockets = [stack.enter_context(member(lab.hosts[name], group)) for name in receivers]
        outsider = stack.enter_context(member(lab.hosts["outsider"], group))
        sender = stack.enter_context(udp(lab.hosts["source"], "::" if ":" in group else "", 0))
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 8)
        if ":" in group:
            sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 8)

        def assert_delivered(data):
            sender.sendto(data, (group, 5000))
            assert [sock.recv(9000) for sock in sockets] == [data] * 3

        for number in range(50):
            assert_delivered(bytes([number]) * 1001)
        if ":" in group:  # the first that is too big teaches the sender's kernel to fragment
            sender.sendto(bytes(1450), (group, 5000))
            wait_until(lambda: kernel_counter(lab.hosts["source"], "Icmp6InPktTooBigs"))
        assert_delivered(bytes(1450))
        assert_delivered(bytes(8000))
        outsider.setblocking(False)
        with pytest.raises(BlockingIOError):
            outsider.recv(1)
