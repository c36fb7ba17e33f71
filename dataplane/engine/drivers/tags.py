"""Keeps VLAN tags inside frames, since XDP does not see one that has been taken out.

A NIC takes the tag out as it receives. Between veths it is the sender that keeps the tag apart.
"""

import logging
import os
import socket
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

from dataplane.engine.drivers import netlink
from dataplane.engine.drivers.device import Device
from dataplane.engine.drivers.namespace import Namespace, call_in

_RECEIVING = {"rx-vlan-hw-parse", "rx-vlan-stag-hw-parse"}
_SENDING = {"tx-vlan-hw-insert", "tx-vlan-stag-hw-insert"}
log = logging.getLogger("dataplane")


def keep_tags(
    own: Device, namespace: Namespace, far_end: Namespace | None, resources: ExitStack
) -> str | None:
    """Turns the offload off until `resources` close. If it cannot, it returns what the user must
    do. `far_end` is the namespace of a veth's peer, if that is known."""
    is_veth = own.driver() == "veth"
    with suppress(OSError):
        device = find_peer(own, namespace, far_end, resources) if is_veth else own
        if device and _turn_off(device, _SENDING if is_veth else _RECEIVING, resources):
            return None
    return advice(own.name, is_veth)


def advice(dev: str, is_veth: bool) -> str:
    if is_veth:
        return (
            f"XDP cannot see the VLAN tags that the peer of {dev} offloads, and takes such frames "
            'as untagged; use driver = "packet", or run at the other end of the veth: '
            "ethtool -K PEER txvlan off tx-vlan-stag-hw-insert off"
        )
    return (
        f"XDP cannot see the VLAN tags that {dev} strips, and takes such frames as untagged; "
        f'use driver = "packet", or run: ethtool -K {dev} rxvlan off'
    )


def find_peer(
    own: Device, namespace: Namespace, far_end: Namespace | None, resources: ExitStack
) -> Device | None:
    """The other end of a veth, if this process can reach it."""
    link = next(
        (one for one in netlink.read_links(namespace).values() if one.name == own.name), None
    )
    if not link or link.peer is None:
        return None
    if link.peer_namespace is None:
        return Device.by_index(own.control, link.peer)
    if far_end:
        control = far_end.socket(socket.AF_INET, socket.SOCK_DGRAM)
        return Device.by_index(resources.enter_context(control), link.peer)
    for path in _namespace_files():
        with suppress(OSError), path.open() as file:
            if netlink.namespace_id(namespace, file.fileno()) == link.peer_namespace:
                control = call_in(file.fileno(), lambda: socket.socket(type=socket.SOCK_DGRAM))
                return Device.by_index(resources.enter_context(control), link.peer)
    return None


def _namespace_files() -> Iterator[Path]:
    """One for each namespace that has a name or a process."""
    seen = set()
    processes = (Path("/proc", pid, "ns/net") for pid in os.listdir("/proc") if pid.isdigit())
    for path in (*Path("/run/netns").glob("*"), *processes):
        with suppress(OSError):
            if (inode := path.stat().st_ino) not in seen:
                seen.add(inode)
                yield path


def _turn_off(device: Device, offloads: set[str], resources: ExitStack) -> bool:
    def restore() -> None:
        with suppress(OSError):  # the interface may be gone
            device.set_features(active, on=True)

    if active := offloads & device.features():
        device.set_features(active, on=False)
        resources.callback(restore)
        log.info("VLAN offload is off on %s while XDP runs", device.name)
    return not offloads & device.features()
