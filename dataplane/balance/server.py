"""Puts an agent in front of the applications of an ordinary server, and takes it away again.

The agent shares the server's interfaces, and takes only the balancers' messages from them. A veth
pair leads from it to the server's own stack, and a rule routes all packets from the VIPs back
through that pair. These outlast the agent, so that connections only pause while it restarts.
"""

import errno
import os
import socket
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pyroute2 import IPRoute, NetlinkError

from dataplane.balance.settings import Agent
from dataplane.engine.drivers import OwnNamespace
from dataplane.engine.drivers.claims import claim
from dataplane.engine.drivers.netlink import LinkInfo, read_links
from dataplane.inputs import MAIN_TABLE, InputError, IPAddress, IPNetwork, parse_address

HOST_END, AGENT_END, TABLE = "dp-app", "dp-agent", 6080
_MACS = {HOST_END: "02:64:70:00:00:01", AGENT_END: "02:64:70:00:00:02"}
_FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
_RULE_PRIORITY = 100
# From Linux's headers.
_IFF_UP, _IFF_NOARP, _SCOPE_LINK, _SCOPE_HOST, _NO_DAD, _NO_PREFIX_ROUTE = (
    1,
    0x80,
    253,
    254,
    2,
    0x200,
)
_LOOSE, _THROW = 2, 9  # rp_filter, and a type of route
_ARP = {"arp_ignore": 3, "arp_announce": 2}  # 3 ignores only addresses of host scope
_HEADERS = {4: 40, 6: 60}  # IP's and TCP's
_MOST_ADDED = 116  # to a packet for one server: IPv6, UDP, GUE, and a signed SRH with two entries


@dataclass(frozen=True)
class Server:
    """`uplinks` are the interfaces that the agent shares."""

    agents: Sequence[Agent]
    uplinks: Sequence[LinkInfo]

    @property
    def vips(self) -> set[IPAddress]:
        return {one.vip for one in self.agents}

    def router_keys(self) -> dict[str, Any]:
        ports: dict[str, Any] = {
            one.name: {"shared": True, "transit": False} for one in self.uplinks
        }
        # Without ARP, the host sends its frames to its own MAC address.
        mac = _MACS[HOST_END]
        ports[AGENT_END] = {"mac": mac, "neighbours": dict.fromkeys(self.vips, mac)}
        return {"linux": {"tables": ["main"]}, "ports": ports, "agents": self.agents}


def address_towards(peer: IPNetwork) -> IPAddress:
    """The one that the host would send from."""
    with socket.socket(_FAMILIES[peer.version], socket.SOCK_DGRAM) as probe:
        try:
            probe.connect((str(next(iter(peer.hosts()))), 9))  # which sends nothing
        except OSError:
            raise InputError(f"this host has no route to {peer}; check --peer") from None
        return parse_address(probe.getsockname()[0])


def examine(agents: Sequence[Agent], interfaces: Sequence[str]) -> Server:
    """By default the agent shares the interfaces of its address and of the default routes."""
    links, address = read_links(OwnNamespace()), agents[0].sid
    holders = {
        own.ip: one.name
        for one in links.values()
        for own in one.addresses
        if one.name not in ("lo", HOST_END)
    }
    if address not in holders:
        raise InputError(
            f"no network interface has {address}; give --address one from `ip address`"
        )
    for vip in (one.vip for one in agents if one.vip in holders):
        raise InputError(
            f"{vip} is this host's address on {holders[vip]}; give the service's VIP instead"
        )
    by_name = {one.name: one for one in links.values()}
    for name in (one for one in interfaces if one not in by_name):
        raise InputError(f"there is no interface {name!r}; name one that `ip link` lists")
    with IPRoute() as ip:
        families = {_FAMILIES[one.vip.version] for one in agents}
        defaults = [
            links[index].name
            for family in families
            for route in ip.get_default_routes(family=family, table=MAIN_TABLE)
            for index in [route.get("oif"), *(hop["oif"] for hop in route.get("multipath") or ())]
            if index in links
        ]
    names = dict.fromkeys([holders[address], *(interfaces or defaults)])
    return Server(agents, [by_name[one] for one in names])


def default_state_file() -> Path:
    return Path(f"/run/dataplane/agent-{os.stat('/proc/self/ns/net').st_ino}.state")


@contextmanager
def alone() -> Iterator[None]:
    """Refuses while an agent runs here."""
    with ExitStack() as resources:
        if holder := claim("agent", OwnNamespace(), resources):
            raise InputError(f"{holder} is this host's agent already; stop it first")
        yield


@contextmanager
def _netlink() -> Iterator[Any]:
    try:
        with IPRoute() as ip:
            yield ip
    except (NetlinkError, PermissionError) as error:
        if error.args[0] in (errno.EPERM, errno.EACCES):
            raise InputError(
                "changing the host's network needs CAP_NET_ADMIN; run as root"
            ) from None
        raise OSError(f"the kernel refuses the agent's set-up: {error.args[1]}") from None


def _setting(name: str) -> Path:
    return Path("/proc/sys/net", name)


def _host_end(ip: Any) -> Any:
    link = next((one for one in ip.link("dump") if one.get("ifname") == HOST_END), None)
    if link and link.get("address") != _MACS[HOST_END]:
        raise InputError(f"an interface of another program is called {HOST_END}; rename it")
    return link


def _changed_settings(link: Any) -> list[str]:
    """The veth's alias lists those that were 0, like `eth0/arp_ignore`."""
    return str(link.get("ifalias") or "").split()


def _rules(ip: Any) -> set[IPAddress]:
    rules = (one for family in _FAMILIES.values() for one in ip.get_rules(family=family))
    return {
        parse_address(one.get("src"))
        for one in rules
        if one.get("table") == TABLE and one.get("src")
    }


def _change_rule(ip: Any, verb: str, vip: IPAddress) -> None:
    ends = {"family": _FAMILIES[vip.version], "src": str(vip), "src_len": vip.max_prefixlen}
    ip.rule(verb, table=TABLE, priority=_RULE_PRIORITY, **ends)


def _make_veth(ip: Any, mtu: int) -> Any:
    if not _host_end(ip):
        peer = {"ifname": AGENT_END, "address": _MACS[AGENT_END]}
        ip.link("add", kind="veth", ifname=HOST_END, address=_MACS[HOST_END], peer=peer)
        with suppress(OSError):
            default_state_file().unlink()  # of another namespace that had this number
    quiet = {f"ipv6/conf/{AGENT_END}/disable_ipv6": 1, f"ipv6/conf/{HOST_END}/addr_gen_mode": 1}
    own = {f"ipv4/conf/{AGENT_END}/forwarding": 0, f"ipv4/conf/{HOST_END}/rp_filter": _LOOSE}
    for name, value in (quiet | own).items():
        if _setting(name).exists():
            _setting(name).write_text(str(value))
    for name in _MACS:
        flags = _IFF_UP | _IFF_NOARP
        ip.link("set", index=socket.if_nametoindex(name), mtu=mtu, flags=flags, change=flags)
    return _host_end(ip)


def _keep_out_of_arp(ip: Any, link: Any, server: Server) -> None:
    """A VIP in the server's own subnet is the balancer's. The host must neither answer for it, nor
    name it in its own requests."""
    for uplink in server.uplinks:
        subnets = [one.network for one in uplink.addresses if one.version == 4]
        for key, value in (
            _ARP.items() if any(v in one for v in server.vips for one in subnets) else ()
        ):
            if not int((setting := _setting(f"ipv4/conf/{uplink.name}/{key}")).read_text()):
                changed = sorted({*_changed_settings(_host_end(ip)), f"{uplink.name}/{key}"})
                ip.link("set", index=link["index"], ifalias=" ".join(changed))
                setting.write_text(str(value))


def _leave_other_subnets(ip: Any, server: Server) -> None:
    """Clients there, such as the host's containers, reach the VIP without a balancer."""
    names = {"lo", *_MACS, *(one.name for one in server.uplinks)}
    others = (one for one in read_links(OwnNamespace()).values() if one.name not in names)
    for subnet in {own.network for one in others for own in one.addresses if not own.is_link_local}:
        ip.route("replace", dst=str(subnet), table=TABLE, type="throw")


def _remove_subnets(ip: Any) -> None:
    for family in _FAMILIES.values():
        for route in [*ip.route("dump", family=family, table=TABLE, type=_THROW)]:
            ip.route("del", dst=f"{route.get('dst')}/{route['dst_len']}", table=TABLE, type="throw")


def is_set_up() -> bool:
    return any(one.name == HOST_END for one in read_links(OwnNamespace()).values())


def set_up(server: Server, path_mtu: int | None) -> None:
    """It adds what is missing, and removes the VIPs of an earlier run that are no longer wanted."""
    mtu = min(one.mtu for one in server.uplinks)
    with _netlink() as ip:
        index = (link := _make_veth(ip, mtu))["index"]
        _keep_out_of_arp(ip, link, server)
        _remove_subnets(ip)
        _leave_other_subnets(ip, server)
        for version in {one.version for one in server.vips}:
            if version == 6:
                _setting(f"ipv6/conf/{HOST_END}/disable_ipv6").write_text("0")
            # Clients then leave room for the tunnel, even where no ICMP error reaches them.
            metrics = {"advmss": min(mtu, path_mtu or mtu) - _HEADERS[version] - _MOST_ADDED}
            route = {"family": _FAMILIES[version], "dst_len": 0, "table": TABLE, "oif": index}
            ip.route("replace", **route, scope=_SCOPE_LINK * (version == 4), metrics=metrics)
        ruled = _rules(ip)
        present = {one.ip for one in read_links(OwnNamespace())[index].addresses}
        for vip in server.vips - ruled:
            _change_rule(ip, "add", vip)
        for vip in server.vips - present:
            # So that the host does not choose a VIP for its own connections.
            kind = (
                {"scope": _SCOPE_HOST}
                if vip.version == 4
                else {"preferred_lft": 0, "valid_lft": 2**32 - 1}
            )
            address = {"index": index, "address": str(vip), "prefixlen": vip.max_prefixlen}
            ip.addr("add", **address, **kind, flags=_NO_DAD | _NO_PREFIX_ROUTE)
        for vip in present - server.vips:
            ip.addr("del", index=index, address=str(vip), prefixlen=vip.max_prefixlen)
        for vip in ruled - server.vips:
            _change_rule(ip, "del", vip)


def undo() -> list[str]:
    """Returns what it has undone."""
    undone = []
    with _netlink() as ip:
        if link := _host_end(ip):
            ip.link("del", index=link["index"])
            undone.append(f"the interfaces {HOST_END} and {AGENT_END}, with their VIPs and routes")
        for name in _changed_settings(link) if link else ():
            with suppress(FileNotFoundError):
                _setting(f"ipv4/conf/{name}").write_text("0")
                undone.append(f"the setting net/ipv4/conf/{name}")
        _remove_subnets(ip)
        for vip in _rules(ip):
            _change_rule(ip, "del", vip)
            undone.append(f"the rule for packets from {vip}")
    with suppress(OSError):
        default_state_file().unlink()
        undone.append(f"the state file {default_state_file()}")
        default_state_file().parent.rmdir()
    return undone
