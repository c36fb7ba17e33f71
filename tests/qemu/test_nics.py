"""The router on Debian's kernel and on emulated NICs, with their default offloads and filters."""

import pytest

from support.qemu import SECONDS, mac
from support.testbed import (
    E1000E,
    EBPF_KINDS,
    HOST,
    IN_TRANSIT,
    KINDS,
    PORT,
    SPENT,
    STEERED,
    TAGGED,
    VIRTIO,
    Testbed,
)
from support.traffic import MEGABYTE, assert_bulk_tcp, wait_until

pytestmark = [pytest.mark.live, pytest.mark.qemu]
each_kind = pytest.mark.parametrize("kind", KINDS, ids=str)
each_plain_kind = pytest.mark.parametrize("kind", [one for one in KINDS if not one.ebpf], ids=str)
each_version = pytest.mark.parametrize("version", [6, 4], ids=["ipv6", "ipv4"])


@pytest.fixture(scope="module")
def testbed(namespaces, tmp_path_factory):
    with Testbed(tmp_path_factory.mktemp("testbed")) as testbed:
        yield testbed


def checksum_errors(host):
    lines = host.run("cat /proc/self/net/snmp").stdout.splitlines()
    names, values = (line.split() for line in lines if line.startswith("Tcp:"))
    return int(values[names.index("InCsumErrors")])


def assert_clean_tcp(testbed, kind, address, server=None, size=2 * MEGABYTE):
    """TCP sends again what had a bad checksum, so the digests alone would not show that."""
    ends = testbed.client(kind), server or testbed.server(kind)
    before = [checksum_errors(host) for host in ends]
    try:
        assert_bulk_tcp(*ends, address, PORT, size)
    except OSError as error:
        error.add_note(f"{testbed.router.output}drops: {testbed.metric('dropped_frames_total')}")
        raise
    finally:
        assert [checksum_errors(host) for host in ends] == before


def assert_reachable(testbed, kind):
    for version in (6, 4):
        assert_clean_tcp(testbed, kind, kind.ip("out", HOST, version), size=100_000)


@each_version
@each_kind
def test_tcp_is_forwarded(testbed, kind, version):
    assert_clean_tcp(testbed, kind, kind.ip("out", HOST, version))


@each_kind
def test_tcp_passes_srh_insertion(testbed, kind):
    assert_clean_tcp(testbed, kind, kind.ip("out", STEERED))


@each_version
@each_kind
def test_tcp_passes_maglev(testbed, kind, version):
    assert_clean_tcp(testbed, kind, kind.ip("vip", 1, version))


@pytest.mark.parametrize("kind", EBPF_KINDS, ids=str)
def test_the_ebpf_programs_forward_on_this_kernel(testbed, kind):
    for address in (kind.ip("out", HOST, 4), kind.ip("out", STEERED), kind.ip("vip", 1)):
        before = testbed.forwarded_by_ebpf()
        assert_clean_tcp(testbed, kind, address, size=300_000)
        assert testbed.forwarded_by_ebpf() - before > 20


@each_version
@each_plain_kind
def test_tcp_passes_a_vlan_port(testbed, kind, version):
    assert_clean_tcp(testbed, kind, kind.ip("far", TAGGED, version), testbed.far)


# With segments left, Linux merges only packets whose checksums it need not verify. QEMU's e1000e
# cannot supply those: it completes an unfinished checksum itself, from the SID.
@pytest.mark.parametrize(
    ("kind", "source"),
    [
        pytest.param(VIRTIO, IN_TRANSIT, id="virtio-segments-left"),
        pytest.param(VIRTIO, SPENT, id="virtio-last-segment"),
        pytest.param(E1000E, SPENT, id="e1000e-last-segment"),
    ],
)
def test_tcp_that_gro_merged_behind_an_srh(testbed, kind, source):
    nic, guest = kind.nic("out"), testbed.guest
    settings = f"/sys/class/net/{nic}"

    def merged():
        arrived = int(guest.busybox(f"cat {settings}/statistics/rx_packets"))
        return arrived - sum(
            testbed.metric(f"{n}_frames_total")[nic] for n in ("received", "missed")
        )

    before = merged()
    guest.busybox(f"echo 2000000 >{settings}/gro_flush_timeout")  # in ns; GRO waits for more
    try:
        assert_clean_tcp(testbed, kind, kind.ip("far", source), testbed.far)
    finally:
        guest.busybox(f"echo 0 >{settings}/gro_flush_timeout")
    assert merged() - before > 100


@each_kind
def test_a_mac_of_its_own_outlasts_the_interface_going_down(testbed, kind):
    nic, server = kind.nic("out"), testbed.server(kind)
    testbed.guest.run(f"ip link set dev {nic} down")
    wait_until(lambda: not testbed.metric("port_up")[nic], SECONDS)
    testbed.guest.run(f"ip link set dev {nic} up")
    testbed.await_ports()
    server.run("ip neighbour flush dev eth0")
    assert_reachable(testbed, kind)
    assert kind.own_mac in server.run("ip neighbour").stdout


@pytest.mark.parametrize("role", ["out", "in"], ids=["own-mac", "interfaces-mac"])
@each_plain_kind
def test_the_router_stays_reachable_when_the_interface_changes_its_mac(testbed, kind, role):
    assert_reachable(testbed, kind)  # so the neighbours know the old MAC
    testbed.guest.run(f"ip link set dev {kind.nic(role)} address {mac(f'new {kind} {role}')}")
    assert_reachable(testbed, kind)
