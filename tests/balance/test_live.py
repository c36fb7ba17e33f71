import select

import pytest

from support.traffic import assert_bulk_tcp, connect, listen, udp

pytestmark = pytest.mark.live
VIP = "2001:db8:f::1"


def pool(make_lab, servers, driver="veth", client_mtu=1500, **service):
    return make_lab(
        hosts=["client", *servers],
        routers=["edge", "lb"],
        links=[
            {"ends": ["client", "edge"], "external": True, "driver": driver, "mtu": client_mtu},
            ["edge", "lb"],
            *({"ends": ["lb", name], "driver": driver} for name in servers),
        ],
        services=[{"vip": VIP, "port": 7000, "balancers": ["lb"], "servers": servers} | service],
    )


@pytest.mark.parametrize("driver", ["veth", "tap"])
def test_bulk_tcp_reaches_a_stock_linux_server(make_lab, driver):
    lab = pool(make_lab, ["web"], driver)
    assert_bulk_tcp(lab.hosts["client"], lab.hosts["web"], VIP)


def test_a_server_learns_the_path_mtu_through_the_vip(make_lab):
    lab = pool(make_lab, ["web"], client_mtu=1300, protocol="udp")
    with udp(lab.hosts["web"], VIP, 7000) as server, udp(lab.hosts["client"], "::", 0) as client:
        client.sendto(b"hello", (VIP, 7000))
        _, address = server.recvfrom(100)
        for _ in range(50):
            server.sendto(bytes(1400), address)
            if select.select([client], [], [], 0.1)[0]:
                break
        assert len(client.recv(2000)) == 1400
    assert lab.routers["edge"].counters().drops["too_big"] >= 1


def test_a_fragmented_datagram_is_reassembled_by_the_server(make_lab):
    lab = pool(make_lab, ["web"], client_mtu=1300, protocol="udp")
    with udp(lab.hosts["web"], VIP, 7000) as server, udp(lab.hosts["client"], "::", 0) as client:
        client.sendto(bytes(range(250)) * 20, (VIP, 7000))
        assert server.recv(9000) == bytes(range(250)) * 20


def test_connections_survive_a_change_of_weights(make_lab):
    lab = pool(make_lab, ["old", "new"], weights={"new": 0})
    with listen(lab.hosts["old"], VIP, 7000) as old, listen(lab.hosts["new"], VIP, 7000) as new:
        pairs = [(connect(lab.hosts["client"], VIP, 7000), old.accept()[0]) for _ in range(20)]
        backends = [{"sid": "{old.sid}", "weight": 0}, {"sid": "{new.sid}"}]
        services = [{"vip": VIP, "port": 7000, "backends": backends}]
        lab.routers["lb"].reconfigure(lab.config("lb", services=services))
        pairs += [(connect(lab.hosts["client"], VIP, 7000), new.accept()[0]) for _ in range(20)]
        for near, far in pairs:
            with near, far:
                far.settimeout(5)
                near.send(b"still here")
                assert far.recv(100) == b"still here"
