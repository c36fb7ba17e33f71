"""Ports that share their interfaces with Linux."""

import signal

import pytest
import tomli_w
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Dot1Q, Ether

from dataplane import Config, Drop, InputError, balance, behaviour

from support import DATAPLANE, dataplane, need
from support.linux_router import BEYOND, BOX, FAR, NEAR
from support.traffic import assert_bulk_tcp, connect, listen, stalled, udp, wait_until, wire

live = pytest.mark.live
DRIVERS = pytest.mark.parametrize("driver", ["packet", "xdp"])
BOX_MAC, LINK_LOCAL = "02:00:00:01:00:02", "fe80::ff:fe01:2"


def connects(client, server, address, times=1):
    with listen(server, "::" if ":" in address else "0.0.0.0", 22) as listener:
        for _ in range(times):
            with client.socket(listener.family) as one:
                one.settimeout(10)
                one.connect((address, 22, 0, 2) if address == LINK_LOCAL else (address, 22))
                listener.accept()[0].close()
    return True


def pings(host, address):
    answer = host.run(f"ping -c 3 -i 0.02 -W 5 {address}", check=False).stdout
    return " 3 received, 0%" in answer


@live
@DRIVERS
@pytest.mark.parametrize("site", [True, False], indirect=True, ids=["forwarding", "host"])
def test_transit_is_forwarded_once_and_the_host_keeps_its_own(site, driver):
    router = site.start(driver)
    for version in (4, 6):
        site.assert_each_arrives_once(FAR[version])
        assert_bulk_tcp(site.near, site.far, FAR[version], 7000 + version, size=5_000_000)
        assert_bulk_tcp(site.near, site.box, BOX[version], 7000 + version, size=1_000_000)
        assert pings(site.near, BEYOND[version])
        hops = site.near.run(f"ping -c 2 -i 0.02 -t 1 {FAR[version]}", check=False).stdout
        assert hops.count(f"From {BOX[version]}") == 2
    assert connects(site.near, site.box, LINK_LOCAL, 20)
    assert site.forwarded_by_linux() == 0
    assert "for_host" not in router.counters().drops


@live
def test_two_workers_share_too(site):
    site.start(workers=2)
    site.assert_each_arrives_once(FAR[6])
    assert connects(site.near, site.box, BOX[4], 20) and site.forwarded_by_linux() == 0


@live
@DRIVERS
def test_addresses_neighbours_and_the_mac_are_followed(site, driver):
    router = site.start(driver, linux={})
    site.ip("address add 10.9.0.1/24 dev eth1", "address add fd00::9/128 dev lo")
    site.far.run("ip address add 10.9.0.2/24 dev eth0")
    site.await_route("10.9.0.2", bool)
    site.assert_each_arrives_once("10.9.0.2")
    assert pings(site.near, "10.9.0.1") and pings(site.near, "fd00::9")
    site.ip("neighbour replace 10.9.0.2 dev eth1 lladdr 02:00:00:00:00:77 nud permanent")
    with wire(site.far) as sniffer, udp(site.near, "0.0.0.0", 0) as source:
        wait_until(lambda: source.sendto(b"", ("10.9.0.2", 9)) or sniffer.recv(99)[5] == 0x77)
    site.ip("neighbour del 10.9.0.2 dev eth1", "address del fd00::9/128 dev lo")
    site.ip("link set eth0 address 02:00:00:00:00:55")
    site.near.run("ip neighbour flush all")
    site.await_route("fd00::9", lambda route: not route)
    wait_until(lambda: pings(site.near, FAR[6]))
    assert "No route" in site.near.run("ping -c 1 fd00::9", check=False).stdout
    assert site.forwarded_by_linux() < 3 and router.counters().drops["no_route"] == 1


@live
@DRIVERS
def test_the_host_is_served_while_the_router_stands_still_and_its_floods_stay_out(site, driver):
    router = site.start(driver)
    assert pings(site.near, FAR[4])
    with udp(site.near, "0.0.0.0", 0) as source:
        with stalled(router):
            for _ in range(3000):
                source.sendto(b"", (BOX[4], 9))
            assert connects(site.near, site.box, BOX[6])
        assert router.counters().ports["eth0"].missed == 0
        with stalled(router):
            for _ in range(3000):
                source.sendto(b"", (FAR[4], 9))
            assert connects(site.near, site.box, BOX[4])
    assert router.counters().ports["eth0"].missed > 0


@live
def test_tagged_frames_and_other_macs_stay_the_hosts(site):
    need("sysctl")
    site.ip("link add virtual link eth0 address 02:00:00:00:00:99 up type macvlan")
    site.ip("address add 10.0.1.9/32 dev virtual")
    site.box.run("sysctl net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.virtual.rp_filter=0")
    router, packet = site.start(), IP(src=NEAR[4], dst=FAR[4]) / UDP(dport=7000)
    with wire(site.near) as sender, udp(site.far, "0.0.0.0", 7000) as sink:
        sender.send(bytes(Ether(dst=BOX_MAC, src="02:00:00:00:00:01") / Dot1Q(vlan=7) / packet))
        sender.send(bytes(Ether(dst="02:00:00:00:00:99", src="02:00:00:00:00:01") / packet / b"x"))
        assert sink.recv(9) == b"x"
    assert site.forwarded_by_linux() == 1
    assert not router.counters().drops.keys() & {"other_vlan", "other_mac"}


@live
@DRIVERS
def test_a_vip_on_lo_is_balanced_and_its_server_is_checked(site, driver):
    site.ip("address add 2001:db8:f::1/128 dev lo")
    site.far.run("ip address add 2001:db8:f::1/128 dev lo")
    site.ip(f"route add {site.lab.sid('far')} via {FAR[6]}")
    service = {"vip": "2001:db8:f::1", "port": 80, "backends": [{"sid": site.lab.sid("far")}]}
    router = site.start(driver, services=[service | {"health": {"interval": 0.05}}])
    wait_until(lambda: balance.servers(router)[0].health == "refusing")
    with listen(site.far, "2001:db8:f::1", 80):
        wait_until(lambda: balance.servers(router)[0].health == "up")
        connect(site.near, "2001:db8:f::1", 80).close()
    assert connects(site.near, site.box, BOX[6], 10)


@live
def test_a_route_cannot_take_an_interfaces_own_address(site, caplog):
    @behaviour("Deny")
    def deny(packet):
        return Drop("denied")

    site.start(plugins=[deny], routes=[f"{BOX[4]} action Deny", "0.0.0.0/0 action Deny"])
    assert connects(site.near, site.box, BOX[4])
    assert "stays the host's" in caplog.text


@live
@DRIVERS
@pytest.mark.parametrize("event", ["carrier", "flush", "static"])
def test_a_neighbour_that_linux_forgets_is_asked_for_again(site, driver, event):
    router = site.start(driver)
    assert pings(site.near, FAR[4]) and pings(site.box, FAR[4])
    site.ip(
        *[f"neighbour replace {FAR[4]} dev eth1 lladdr 02:00:00:02:00:02"] * (event == "static")
    )
    site.far.run(f"ip link set eth0 {'down' * (event == 'carrier')} address 02:00:00:00:00:66")
    if event == "carrier":
        wait_until(lambda: not router.counters().ports["eth1"].up)
        site.far.run("ip link set eth0 up")
        site.far.run(f"ip route add default via {BEYOND[4]}")
    else:
        site.ip(f"neighbour del {FAR[4]} dev eth1")
    # An entry that is left alone stays for 30 s.
    wait_until(lambda: not site.near.run(f"ping -c 1 -W 0.2 {FAR[4]}", check=False).returncode, 6)


@live
@DRIVERS
def test_an_interface_that_is_renamed_goes_back_to_linux(site, driver):
    router = site.start(driver)
    for old, new, forwarded in (("eth0", "lan", 100), ("lan", "eth0", 0)):
        site.ip(f"link set {old} down", f"link set {old} name {new} up")
        wait_until(lambda new=new: router.counters().ports["eth0"].up == (new == "eth0"))
        wait_until(lambda: pings(site.box, NEAR[4]) and pings(site.box, FAR[4]))
        before = site.forwarded_by_linux()
        site.assert_each_arrives_once(FAR[4])
        assert site.forwarded_by_linux() - before == forwarded


@live
def test_a_ruleset_that_was_saved_meanwhile_loads_and_drops_nothing(site, tmp_path):
    need("nft")
    service = {"vip": "2001:db8:f::1", "port": 80, "mode": "6lb", "backends": [{"sid": FAR[6]}]}
    with site.start(services=[service]):
        (tmp_path / "saved").write_text(site.box.run("nft list ruleset").stdout)
    site.box.run(["nft", "-f", tmp_path / "saved"])
    site.assert_each_arrives_once(FAR[4])


@live
def test_a_table_that_is_not_followed_is_pointed_out(site, tmp_path, caplog):
    site.start(linux={"tables": 100}).close()
    assert caplog.text.count("no routes for it") == 1
    keys = {"version": 1} | site.keys(linux={"tables": ["mian"]})
    (file := tmp_path / "router.toml").write_text(tomli_w.dumps(keys))
    found = site.box.run([*DATAPLANE, "doctor", file], check=False).stdout
    assert "no VRF 'mian'" in found and "no routes for it" in found


def settings_of(box):
    shown = ("nft list ruleset", "ip -d address", "ip route show table all", "ethtool -k eth0")
    return [box.run(command).stdout for command in shown]


@live
@DRIVERS
@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL], ids=str)
def test_linux_takes_over_however_the_router_ends(site, tmp_path, driver, ending):
    need("nft", "ethtool")
    site.start(driver).close()  # which also skips where XDP cannot be had
    before, file = settings_of(site.box), tmp_path / "router.toml"
    file.write_text(tomli_w.dumps({"version": 1} | site.keys(driver)))
    process = site.box.start([*DATAPLANE, "run", file])
    wait_until(lambda: "forwarding on" in process.stderr or process.poll(), 60)
    site.box.run("nft flush ruleset")
    site.assert_each_arrives_once(FAR[4])
    assert site.forwarded_by_linux() == 0
    if driver == "packet":
        assert (
            "another router shares" in site.box.run([*DATAPLANE, "run", file], check=False).stderr
        )
    process.send_signal(ending)
    process.wait(30)
    wait_until(lambda: settings_of(site.box) == before)
    site.assert_each_arrives_once(FAR[4])
    assert site.forwarded_by_linux() == 100 and connects(site.near, site.box, BOX[4])


@live
def test_starting_and_stopping_duplicate_nothing(site):
    need("ping")
    pinging = site.near.start(f"ping -q -i 0.002 -w 60 {FAR[4]}")
    for _ in range(5):
        site.start().close()
    pinging.send_signal(signal.SIGINT)
    pinging.wait(10)
    assert "received" in pinging.stdout and "duplicates" not in pinging.stdout


@live
def test_a_port_that_is_not_shared_leaves_the_hosts_addresses_to_it(site):
    site.box.run("sysctl net.ipv4.ip_forward=0 net.ipv6.conf.all.forwarding=0")
    ports = {"eth0": {"addresses": ["10.0.1.9/24", "2001:db8:0:1::9/64"]}}
    router = site.start(ports=ports, linux={})
    site.ip("address add 10.0.1.77/24 dev eth0")
    site.await_route("10.0.1.77", lambda route: route["origin"] == "host")
    for address in (LINK_LOCAL, BOX[4], BOX[6], BEYOND[4], BEYOND[6], "10.0.1.77"):
        assert connects(site.near, site.box, address, 25)
    assert pings(site.near, f"{LINK_LOCAL}%eth0") and pings(site.near, "10.0.1.9")
    assert not router.counters().drops.keys() & {"closed_port", "no_route"}


@live
def test_a_firewall_and_rules_that_would_be_bypassed_are_named(site, caplog):
    need("nft")
    site.start().close()
    assert not caplog.text
    site.box.run(["nft", "table inet guard { chain f { type filter hook forward priority 0; }; }"])
    site.ip("rule add from 10.0.1.0/24 table 7")
    site.start()
    assert "firewall and NAT (tables guard)" in caplog.text and "`ip rule`" in caplog.text


@live
def test_a_member_of_a_bridge_is_refused_and_the_bridge_works(site):
    site.ip("link add br0 up type bridge", "address flush dev eth1", "link set eth1 master br0")
    site.ip(f"address add {BEYOND[4]}/24 dev br0")
    with pytest.raises(InputError, match="share br0 instead"):
        site.start()
    site.start(ports={"eth0": {"shared": True}, "br0": {"shared": True}})
    wait_until(lambda: pings(site.near, FAR[4]))
    site.assert_each_arrives_once(FAR[4])
    assert site.forwarded_by_linux() == 0


@pytest.mark.parametrize(
    "keys", [{"addresses": ["10.0.0.1/8"]}, {"mac": BOX_MAC}, {"vlan": 7}, {"driver": "tap"}]
)
def test_what_is_linuxs_cannot_be_set(keys):
    with pytest.raises(InputError, match=r"ports\.eth0: .*shared.*; "):
        Config(ports={"eth0": {"shared": True, **keys}})


def test_check_needs_no_interfaces(tmp_path):
    keys = {"version": 1, "routes": ["10.0.0.0/8 via 192.0.2.1"], "linux": {"tables": ["main"]}}
    (file := tmp_path / "router.toml").write_text(
        tomli_w.dumps(keys | {"ports": {"x": {"shared": True}}})
    )
    done = dataplane("check", file)
    assert "is valid" in done.stdout and not done.stderr
