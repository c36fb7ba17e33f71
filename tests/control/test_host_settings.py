"""A host setting that would eat packets is named at start-up."""

import pytest

from dataplane import Config, LiveRouter

from support import need

pytestmark = pytest.mark.live
NETFILTER = "net.bridge.bridge-nf-call-ip6tables"


def test_a_router_names_what_the_host_would_do_to_its_packets(make_lab, caplog):
    need("ip")
    lab = make_lab(hosts=["host"])
    namespace = lab.namespaces["host"]

    def warnings(*commands, **port):
        for command in commands:
            lab.hosts["host"].run(f"ip {command}")
        caplog.clear()
        config = Config(ports={"p": {"addresses": ["2001:db8::1/64", "192.0.2.1/24"]} | port})
        LiveRouter(config, namespaces={"p": namespace}).close()
        return "\n".join(line for line in caplog.messages if line.startswith("port p:"))

    namespace.sysctl({"net.ipv4.ip_forward": 0, "net.ipv6.conf.all.forwarding": 0})
    assert not warnings("link add p up type veth peer name q", "address add 192.0.2.9/24 dev p")
    for address in ("2001:db8::1", "192.0.2.1"):
        assert f"the kernel has {address} too" in warnings(f"address add {address} dev p")

    namespace.sysctl({"net.ipv4.ip_forward": 1, "net.ipv6.conf.all.forwarding": 1})
    assert "net/ipv4/conf/p/forwarding=0" in (both := warnings("address flush dev p"))
    assert "net/ipv6/conf/p/disable_ipv6=1" in both
    assert not warnings(mac="02:00:00:00:00:07")
    namespace.sysctl({"net.ipv4.conf.p.forwarding": 0, "net.ipv6.conf.p.disable_ipv6": 1})
    assert not warnings("link add switch type bridge", "link set q master switch")

    try:
        namespace.sysctl({NETFILTER: 1})
    except OSError:  # this kernel's bridges have no netfilter
        return
    assert f"{NETFILTER}=0" in warnings(srh_offloads=True)
    assert not warnings()
