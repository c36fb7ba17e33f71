"""Names what on this host would keep a router, or a server behind one, from getting its packets."""

import resource
import socket
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from dataplane.engine.drivers import OwnNamespace, libbpf, tags, xdp
from dataplane.engine.drivers.device import Device
from dataplane.engine.drivers.host import find_hazards, find_obstacles
from dataplane.engine.drivers.namespace import has_capability
from dataplane.engine.drivers.netlink import LinkInfo, read_links
from dataplane.engine.rib.roots import NO_ROUTES
from dataplane.engine.rib.settings import Settings, section_of
from dataplane.engine.runtime.hosts import Host
from dataplane.inputs import InputError, IPAddress

# With the kinds of port that need each.
_CAPABILITIES = {
    "CAP_NET_RAW": "packet xdp",
    "CAP_NET_ADMIN": "tap xdp shared ebpf",
    "CAP_BPF": "xdp ebpf",
    "CAP_PERFMON": "ebpf",
}
_SOCKET_BUFFER = 4 << 20
_TUNNELS = ("ipip", "sit", "ip6tnl")


def _setting(name: str) -> int | None:
    with suppress(OSError, ValueError):
        return int(Path("/proc/sys/net", name).read_text())
    return None


def for_router(config: Settings) -> Iterator[str]:
    namespace, ports = OwnNamespace(), config.ports
    yield from find_obstacles(ports, namespace)
    yield from find_hazards(ports, namespace)
    for capability, drivers in _CAPABILITIES.items():
        kinds = {
            name: {port.driver, "shared" * port.shared, port.ebpf and "ebpf"}
            for name, port in ports.items()
        }
        needy = [name for name in ports if kinds[name] & {*drivers.split()}]
        if needy and not has_capability(capability):
            yield f"port {needy[0]}: it needs {capability}; run the router as root, or give it that"
    most = _setting("core/rmem_max")
    if most and most < _SOCKET_BUFFER and not has_capability("CAP_NET_ADMIN"):
        yield f"GSO frames can overflow a socket; run: sysctl net/core/rmem_max={_SOCKET_BUFFER}"
    yield from _for_xdp(config, namespace)
    yield from _for_tables(config, namespace)
    if any(port.ebpf for port in config.ports.values()):
        try:
            libbpf.library()
            libbpf.build("programs")
        except libbpf.MissingError as error:
            yield str(error)


def _for_tables(config: Settings, namespace: OwnNamespace) -> Iterator[str]:
    wanted, host = getattr(section_of(config, "linux"), "tables", ()), Host(namespace)
    vrfs = {one.name: one.table for one in read_links(namespace).values() if one.table}
    for name in (one for one in wanted if isinstance(one, str) and one not in (*vrfs, "all")):
        yield f'linux.tables: there is no VRF {name!r}; give "main", a number, or the name of a VRF'
    followed = {vrfs.get(one, one) for one in wanted}
    for name, port in config.ports.items() if not config.routes and "all" not in wanted else ():
        if port.shared and host.examine(name, port).added_to(port).table not in followed:
            yield f"port {name}: {NO_ROUTES}"


def _for_xdp(config: Settings, namespace: OwnNamespace) -> Iterator[str]:
    by_name, locked = {link.name: link for link in read_links(namespace).values()}, 0
    for name, port in config.ports.items():
        if port.driver != "xdp" or not (link := by_name.get(port.interface or name)):
            continue
        locked += config.workers * xdp.locked_bytes(link.mtu)
        with ExitStack() as resources:
            own = Device(resources.enter_context(socket.socket(type=socket.SOCK_DGRAM)), link.name)
            if (
                link.kind == "veth"
                and not port.shared
                and not tags.find_peer(own, namespace, None, resources)
            ):
                yield f"port {name}: {tags.advice(link.name, is_veth=True)}"
    limit, _ = resource.getrlimit(resource.RLIMIT_MEMLOCK)
    if 0 <= limit < locked and not has_capability("CAP_IPC_LOCK"):
        yield (
            f"XDP locks {locked >> 20} MB of memory, and the limit is {limit / 2**20:g} MB; "
            f"run `ulimit -l {locked >> 10}`, or raise LimitMEMLOCK in the systemd unit"
        )


def _for_srv6(dev: str) -> Iterator[str]:
    for scope in ("all", dev):
        if not _setting(f"ipv6/conf/{scope}/seg6_enabled"):
            yield (
                "without an agent, packets with an SRH are dropped; "
                f"run: sysctl net/ipv6/conf/{scope}/seg6_enabled=1"
            )
    if (_setting(f"ipv6/conf/{dev}/seg6_require_hmac") or 0) > 0:
        yield f"balancers sign no SRHs; run: sysctl net/ipv6/conf/{dev}/seg6_require_hmac=0"


def _answers_arp_for(vip: IPAddress, link: LinkInfo) -> bool:
    ignores = any(_setting(f"ipv4/conf/{scope}/arp_ignore") for scope in ("all", link.name))
    is_on_link = any(vip in own.network and vip != own.ip for own in link.addresses)
    return vip.version == 4 and not ignores and is_on_link


def _for_the_link(dev: str, vips: Sequence[IPAddress]) -> Iterator[str]:
    links = read_links(OwnNamespace()).values()
    link = next(one for one in links if one.name == dev)
    own = {address.ip for one in links for address in one.addresses}
    if not link.running:
        yield f"{dev} is down; check its other end, and run: ip link set {dev} up"
    for vip in vips:
        if vip not in own:
            yield f"this host lacks the VIP; run: ip address add {vip}/{vip.max_prefixlen} dev lo"
        if _answers_arp_for(vip, link):
            yield (
                f"this host answers ARP for {vip} in the balancer's place; run: sysctl "
                f"net/ipv4/conf/{dev}/arp_ignore=1 net/ipv4/conf/{dev}/arp_announce=2"
            )


def _for_tunnels(encap: str) -> Iterator[str]:
    if not any(one.kind in _TUNNELS and one.is_up for one in read_links(OwnNamespace()).values()):
        yield "no tunnel device is up; run: ip link add lb4 up type sit mode any remote BALANCER"
    if encap == "gue" and not Path("/sys/module/fou").exists():
        yield "nothing takes GUE apart; run: modprobe fou; ip fou add port 6080 gue"


def _for_answers(dev: str, vip: IPAddress) -> Iterator[str]:
    from pyroute2 import IPRoute, NetlinkError

    client = {4: "198.18.0.1", 6: "2001:2::1"}[vip.version]  # stands for any far one
    with IPRoute() as ip, suppress(NetlinkError):
        (route,) = ip.route("get", dst=client, src=str(vip), src_len=vip.max_prefixlen)
        if (used := socket.if_indextoname(route.get("oif"))) != dev:
            yield (
                f"answers from {vip} leave by {used}, and so bypass the agent on {dev}; "
                f"route all packets from the VIP through {dev}, or use `dataplane agent`"
            )


def for_server(dev: str, vips: Sequence[IPAddress], has_agent: bool, encap: str) -> Iterator[str]:
    """`dev` is the interface by which a balancer's packets come, or an agent's."""
    if dev not in (one.name for one in read_links(OwnNamespace()).values()):
        raise InputError(f"there is no interface {dev!r}; name one that `ip link` lists")
    has_srv6 = encap == "srv6" and not has_agent
    needs_ipv6 = has_srv6 or any(one.version == 6 for one in vips)
    if needs_ipv6 and _setting(f"ipv6/conf/{dev}/disable_ipv6") != 0:
        yield f"IPv6 is off on {dev}; run: sysctl net/ipv6/conf/{dev}/disable_ipv6=0"
    if not has_agent:
        yield from _for_srv6(dev) if has_srv6 else _for_tunnels(encap)
    for vip in vips if has_agent else ():
        yield from _for_answers(dev, vip)
    yield from _for_the_link(dev, vips)
    filters = (_setting(f"ipv4/conf/{scope}/rp_filter") or 0 for scope in ("all", dev))
    if (has_srv6 or has_agent) and max(filters) == 1:
        yield (
            f"an IPv4 VIP's clients are dropped unless they are routed by {dev}; "
            f"run: sysctl net/ipv4/conf/{dev}/rp_filter=2"
        )
    if _setting("ipv4/tcp_timestamps") == 0:
        yield "SHELL's choice travels in TCP timestamps; run: sysctl net/ipv4/tcp_timestamps=1"
