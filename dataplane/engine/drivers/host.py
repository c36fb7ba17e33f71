"""Finds the settings of the host that would lose or double a port's packets."""

import socket
from collections.abc import Iterator, Mapping
from contextlib import suppress

from dataplane.engine.drivers import Namespace
from dataplane.engine.drivers.base import KERNEL
from dataplane.engine.drivers.device import Device
from dataplane.engine.drivers.netlink import LinkInfo, has_policy_rules, read_links
from dataplane.engine.drivers.nftables import chains
from dataplane.engine.drivers.shared import sharing_obstacle
from dataplane.engine.port import Port


def find_hazards(ports: Mapping[str, Port], namespace: Namespace) -> list[str]:
    """A line for each, with its fix. It changes nothing, and passes over what it cannot see."""
    try:
        links = read_links(namespace)
    except OSError:
        return []
    by_name = {link.name: link for link in links.values()}
    return [
        f"port {name}: {hazard}"
        for name, port in ports.items()
        if (own := by_name.get(port.interface or name))
        for find in (
            _from_sharing if port.shared else _from_the_stack,
            _from_bridges,
            _from_the_device,
        )
        for hazard in find(port, own, links, namespace)
    ] + (
        [*_bypassed(namespace)]
        if any(port.shared and port.transit for port in ports.values())
        else []
    )


def find_obstacles(ports: Mapping[str, Port], namespace: Namespace) -> Iterator[str]:
    """What a router would find out by itself, once it is started."""
    links = read_links(namespace)
    by_name = {link.name: link for link in links.values()}
    for name, port in ports.items():
        dev = port.interface or name
        if not (own := by_name.get(dev)):
            if port.driver != "tap" and not port.hotplug:
                yield f"port {name}: there is no interface {dev}; create it, or set `interface`"
            continue
        if port.shared and (obstacle := sharing_obstacle(dev, links)):
            yield f"port {name}: {obstacle}"
        if not own.running and port.driver != "tap":
            yield f"port {name}: {dev} is down; run `ip link set {dev} up`, and check its far end"
        if (port.mtu or 0) > own.mtu and port.driver != "tap":
            yield f"port {name}: the MTU of {dev} is lower; run: ip link set {dev} mtu {port.mtu}"


def _is_on(setting: str, namespace: Namespace) -> bool:
    try:
        return namespace.read(f"/proc/sys/net/{setting}").strip() != "0"
    except OSError:
        return False


def _from_the_stack(
    port: Port, own: LinkInfo, _links: Mapping[int, LinkInfo], namespace: Namespace
) -> Iterator[str]:
    dev, kernels = own.name, {address.ip for address in own.addresses}
    for address in port.addresses:
        if address.ip in kernels:
            yield (
                f"the kernel has {address.ip} too, and answers in the router's place; "
                "remove it with `ip address del`, or give the port another"
            )
    if port.driver == "tap" or own.bridge or port.vlan or port.mac not in (None, own.mac):
        return  # the kernel does not route the router's frames on this interface
    doubled = (
        f"the kernel forwards on {dev} too, which doubles packets or refuses them; "
        "set shared = true, or run:"
    )
    if _is_on(f"ipv4/conf/{dev}/forwarding", namespace):
        yield f"{doubled} sysctl net/ipv4/conf/{dev}/forwarding=0"
    has_ipv6 = not _is_on(f"ipv6/conf/{dev}/disable_ipv6", namespace)
    if has_ipv6 and _is_on("ipv6/conf/all/forwarding", namespace):
        yield f"{doubled} sysctl net/ipv6/conf/{dev}/disable_ipv6=1"


def _from_sharing(
    port: Port, own: LinkInfo, links: Mapping[int, LinkInfo], _namespace: Namespace
) -> Iterator[str]:
    above = (
        one for one in links.values() if one.kind == "vlan" and links.get(one.lower or 0) is own
    )
    if port.driver == "xdp" and (vlan := next(above, None)):
        yield (
            f"XDP cannot see an offloaded VLAN tag, and would take the traffic of {vlan.name}; "
            f'use driver = "packet", or run: ethtool -K {own.name} rxvlan off'
        )


def _bypassed(namespace: Namespace) -> Iterator[str]:
    tables = set[str]()
    with suppress(OSError):
        tables.update(one.table for one in chains(namespace) if one.sees_transit)
    for legacy in ("ip_tables_names", "ip6_tables_names"):
        with suppress(OSError):
            tables.update(namespace.read(f"/proc/self/net/{legacy}").split())
    if tables:
        yield (
            f"transit traffic on shared ports bypasses the host's firewall and NAT (tables "
            f"{', '.join(sorted(tables))}); if it needs those rules, "
            "use a plugin or do not share the port"
        )
    if has_policy_rules(namespace):
        yield (
            "transit traffic on shared ports ignores `ip rule`, and uses its port's table; "
            "if it needs those rules, do not share the port"
        )


def _far_end(port: Port, own: LinkInfo, links: Mapping[int, LinkInfo]) -> LinkInfo | None:
    """The interface at which the port's frames enter this namespace's kernel."""
    if port.driver == "tap":
        return own
    return links.get(own.peer or 0) if own.peer_namespace is None else None


def _from_bridges(
    port: Port, own: LinkInfo, links: Mapping[int, LinkInfo], namespace: Namespace
) -> Iterator[str]:
    bridge = (far_end := _far_end(port, own, links)) and far_end.bridge
    if not bridge or not (port.offloads and port.srh_offloads) or port.driver == "xdp":
        return
    if _is_on("bridge/bridge-nf-call-ip6tables", namespace):
        yield (
            f"the bridge behind {own.name} loses GSO frames with an SRH; remove srh_offloads, "
            "or run: sysctl net.bridge.bridge-nf-call-ip6tables=0"
        )
    for nic in links.values():
        if nic.bridge == bridge and nic.kind not in ("veth", "tun"):
            yield (
                f"the bridge behind {own.name} leads to {nic.name}, and some NICs give wrong "
                "checksums to GSO frames with an SRH; remove srh_offloads"
            )
            return


def _from_the_device(
    port: Port, own: LinkInfo, links: Mapping[int, LinkInfo], namespace: Namespace
) -> Iterator[str]:
    dev = own.name
    if not own.takes_other_macs and (
        port.mac not in (None, own.mac) or (port.hotplug and not port.mac)
    ):
        yield (
            f"{dev} is a {own.kind}, which receives frames for its own MAC address only; "
            f'set mac = "{own.mac}"'
        )
    if port.driver != "packet":
        return
    with suppress(OSError), namespace.socket(socket.AF_INET, socket.SOCK_DGRAM) as control:
        device = Device(control, dev)
        # vmxnet3 says what it has merged. Most drivers do not, and a packet socket drops those.
        if "rx-lro" in device.features() and device.driver() != "vmxnet3":
            yield f"frames that {dev} merges by LRO can be lost; run: ethtool -K {dev} lro off"
        sender = (far_end := _far_end(port, own, links)) and Device(control, far_end.name)
        if KERNEL < (6, 2) and sender and "tx-udp-segmentation" in sender.features():
            yield (
                f"this kernel drops the UDP GSO frames that {sender.name} sends to the router; "
                f"run: ethtool -K {sender.name} tx-udp-segmentation off"
            )
