import re

import pytest
from scapy.layers.inet import TCP

from dataplane import Config, InputError, NextHop, Route, Router
from dataplane.srv6 import End, Insert

from support import ROOT, arriving, config, ip6

EXAMPLE = (
    (ROOT / "examples/router.toml")
    .read_text()
    .replace('"mark.py"', repr(str(ROOT / "examples/mark.py")))
)
INLINE = Route("fd00::/64", dev="out0", action=Insert(segments=["fc00::1", "fc00::2"]))


@pytest.mark.parametrize(
    ("line", "route"),
    [
        ("fd00::/64 encap seg6 mode inline segs fc00::1,fc00::2 dev out0", INLINE),
        ("ip -6 route add FD00::/64 encap seg6 mode inline segs FC00::1,FC00::2 dev out0", INLINE),
        (
            "$ sudo ip -6 r a fd00::/64 dev out0 \\\n encap seg6 mode inline segs fc00::1, fc00::2",
            INLINE,
        ),
        (
            "fd00::/64  encap seg6 mode inline segs 3 [ fc00::1 fc00::2 :: ] dev out0 pref medium",
            INLINE,
        ),
        ("fc00::e encap seg6local action End dev lo", Route("fc00::e/128", dev="lo", action=End())),
        ("default via 192.0.2.2", Route("0.0.0.0/0", "192.0.2.2")),
        ("default via fe80::1 dev in0 proto static", Route("::/0", "fe80::1", "in0")),
        ("default via inet6 fe80::1 dev in0", Route("0.0.0.0/0", "fe80::1", "in0")),
        ("10/8 dev in0 scope link", Route("10.0.0.0/8", dev="in0")),
        ("192.168.1/24 dev in0", Route("192.168.1.0/24", dev="in0")),
        ("default dev in0", Route("0.0.0.0/0", dev="in0")),
        ("ip -6 route add default dev in0 metric 7", Route("::/0", dev="in0", metric=7)),
        (
            "10.0.0.0/8 nexthop via 192.0.2.2 weight 2 nexthop dev out0",
            Route("10.0.0.0/8", nexthops=[NextHop("192.0.2.2", weight=2), NextHop(dev="out0")]),
        ),
    ],
)
def test_a_line_means_the_same_as_its_object(line, route):
    assert config(line).routes[0] == route


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "no prefix"),
        ("throw fd00::/8 table 9", "this router has no rules"),
        ("local fc00::1 dev lo", "route type 'local' is not supported"),
        ("ip -6 route del fd00::/8 dev in0", "`ip route del` adds no route"),
        ("ip -n red route add fd00::/8 dev in0", "may stand before a route"),
        ("fd00::/8 dev in0 pref banana", "`pref banana`: write one of low"),
        ("10.0.0.0/8 dev in0 scope banana", "`scope banana`: write one of global"),
        ("fc00::/48 encap seg6local action End lblen 32", "add `flavors next-csid`"),
        ("fd00::/129 dev in0", "not a prefix"),
        ("10.0.0.1/8 dev in0", "no host bits"),
        ("fd00::/8", "no next hop"),
        ("fd00::/8 via", "`via` lacks its value"),
        ("fd00::/8 dev ino", "no port 'ino'.*did you mean 'in0'"),
        ("fd00::/8 dev in0 dev out0", "given twice"),
        ("fd00::/8 dev in0 metrc 1400", "'metrc' is not supported.*'metric'"),
        ("fd00::/8 via 2001:db8:9::1", "in no port's subnet"),
        ("fd00::/8 via 2001:db8:a::2 dev out0", "in no subnet of out0"),
        ("fd00::/8 via 2001:db8:a::1", "own address"),
        ("fd00::/8 encap mpls 5", "`encap mpls` is not supported"),
        ("fd00::/8 encap seg6 mode inlin segs fc00::1", "did you mean 'inline'"),
        ("fd00::/8 encap seg6 mode inline", "segs: this key is required"),
        ("fd00::/8 encap seg6 mode inline segs fc00::1,10.0.0.1", "'10.0.0.1' is not an IPv6"),
        ("fd00::/8 encap seg6 mode inline segs " + ",".join(["fc00::1"] * 65), "at most 64"),
        ("fd00::/8 encap seg6 mode inline segs fd00::1", "would loop"),
        ("10.0.0.0/8 encap seg6 mode inline segs fc00::1", "IPv6 packets only"),
        ("10.0.0.1 action End", "a SID is an IPv6 address"),
        ("fc00::1 encap seg6local action end", "did you mean 'End'"),
        ("2001:db8:a::1 encap seg6local action End", "already given by ports.in0"),
        ("default via 2001:db8:a::2 metric 9999", "already given by routes"),
    ],
)
def test_a_wrong_route_is_named_with_its_fix(line, message):
    with pytest.raises(InputError, match=rf"^routes\[\d\].*{message}"):
        Router(config(line))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "", "version: this key is required"),
        ("version = 1", "version = 2", "reads version 1, not 2"),
        ("external = true", "external = ", r"not valid TOML.*line 13"),
        ("external = true", "extrnal = true", "ports.in0: unknown key 'extrnal'.*'external'"),
        ("external = true", "routes = []", "move `routes` above"),
        ("external = true", "mtu = 20", "ports.in0.mtu: 20 is not allowed"),
        ("external = true", 'driver = "dpdk"', "ports.in0.driver.*'packet', 'tap' or 'xdp'"),
        ("external = true", 'mac = "01:00:00:00:00:01"', "not a unicast MAC"),
        ("external = true", 'ingress = ["End"]', "End works on routes only"),
        ("external = true", 'interface = "out0"', "ports.out0: in0 has the same interface"),
        ("[ports.in0]", '[ports."../x"]', "not a name"),
        ("192.0.2.1/24", "192.0.2.1", r"addresses\[1\].*prefix length"),
        ("[srv6]", "[sr6]", "unknown key 'sr6'; did you mean 'srv6'"),
        ("[[services]]", "[services]", "services: write a list"),
        ("port = 80", "port = true", r"services\[0\].port: write a number"),
        ("port = 80", "", r"services\[0\].port: this key is required"),
        ("b::12", "b::11", "listed twice"),
        ("weight = 2", "weight = -1", r"backends\[1\].weight"),
        ("ids = [2, 3] }]", "ids = [1] }]", "own id"),
        ("id = 1", "bitstring_length = 100", "bier.bitstring_length"),
        ("id = 1", 'id = 1\ningress = [{group = "ff02::5", ids = [2]}]', "never leaves its link"),
        ("id = 1", 'id = 1\ningress = [{group = "ff3e::5", ids = [9]}]', "no neighbour leads to 9"),
        ('dev = "out0"', 'dev = "out1"', r"bier: neighbours\[0\]: there is no port"),
    ],
)
def test_a_wrong_file_is_named_with_its_key_and_fix(tmp_path, old, new, message):
    path = tmp_path / "r.toml"
    path.write_text(EXAMPLE.replace(old, new, 1))
    with pytest.raises(InputError, match=f"^{path}: .*{message}") as error:
        Router(Config.load(path))
    assert "\n" not in str(error.value)


def upper_addresses(text):
    return re.sub(r"[0-9a-f]*:[0-9a-f:]+", lambda address: address[0].upper(), text)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: ("\ufeff" + text).encode("utf-16-be"),
        lambda text: f"# Z\u00fcrich \u2013 Gen\u00e8ve\n{text}".encode("cp1252"),
        lambda text: upper_addresses(text).encode(),
        lambda text: text.replace('\n  "', '\n  "ip route add ').encode(),
    ],
    ids=["CRLF and BOM", "UTF-16", "UTF-16 BE", "Windows-1252", "upper case", "pasted"],
)
def test_files_as_people_save_them_mean_the_same(tmp_path, save):
    (tmp_path / "r.toml").write_bytes(save(EXAMPLE))
    clean, saved = Config.from_toml(EXAMPLE), Config.load(tmp_path / "r.toml")
    frames = [bytes(arriving(ip6(to) / TCP())) for to in ("fd00:5::1", "2001:db8:f::1")]
    assert Router(saved).process("in0", frames) == Router(clean).process("in0", frames) != {}
    assert (saved.ports, saved.sections) == (clean.ports, clean.sections)
