"""Compiles how packets travel between balancers, agents and servers, and listens for them."""

import socket
import struct
from collections.abc import Iterable
from ipaddress import IPv6Address, ip_network
from typing import Any

from dataplane.balance.settings import Agent, Service
from dataplane.engine.native import CData, Key, ffi, lib, packed
from dataplane.engine.plugins.cfunction import CFunction
from dataplane.engine.plugins.declarations import Action, behaviour
from dataplane.engine.port import Selector
from dataplane.engine.rib import ip
from dataplane.engine.rib.feature import Feature
from dataplane.engine.rib.prefixes import Votes
from dataplane.engine.rib.setup import Listened, Setup
from dataplane.inputs import InputError, IPAddress, IPNetwork
from dataplane.srv6.keys import Keyring
from dataplane.srv6.settings import HmacKey, Srv6, own_address, settings_of, source_of
from dataplane.srv6.srh import Srh
from dataplane.srv6.steering import aim, fill_insertion, fill_tunnel, own_source

_ENCAPS = {"srv6": lib.DP_ENCAP_SRV6, "ipip": lib.DP_ENCAP_IPIP, "gue": lib.DP_ENCAP_GUE}
_LONGEST_OUTER = 48


class _Receivers(Feature):
    """The agents' actions, by those of their addresses that have other uses too."""

    name = "receivers"
    votes: Votes

    def start(self, setup: Setup) -> None:
        self.votes = Votes(setup.tables.new_table(6, ffi.new("struct dp_lpm *")), min)


class _Listener(Action):
    def prepare(self, setup: Setup) -> CData:
        return setup.feature(_Receivers).votes.table.lpm


@behaviour("balance-message", function=CFunction("dp_balance_listen", parallel=True))
class _Messages(_Listener):
    pass


@behaviour("balance-error", function=CFunction("dp_balance_error", parallel=True))
class _Errors(_Listener):
    pass


def listen(setup: Setup, *protocols: Listened) -> None:
    for one in protocols:
        setup.listen(one, _Errors() if one == socket.IPPROTO_ICMP else _Messages())


def listen_for_agent(setup: Setup, agent: Agent, action: Action) -> None:
    """For an agent whose address is also the router's own, or which gets ICMP errors there."""
    key = Key.of(IPv6Address(packed(agent.sid)))
    setup.claim(setup.feature(_Receivers).votes, key, setup.compile(action))
    if agent.encap == "gue":
        listen(setup, socket.IPPROTO_UDP, socket.IPPROTO_ICMP)
        setup.take(Selector(socket.IPPROTO_UDP, destination=agent.sid, port=agent.gue_port))
    else:
        listen(setup, socket.IPPROTO_ROUTING, "untagged_srh")
        setup.take(Selector(socket.IPPROTO_ROUTING, destination=agent.sid))


def carrier_of(
    given: Service | Agent, own: IPAddress | None, setup: Setup, peers: Iterable[IPNetwork] = ()
) -> dict[str, Any]:
    """The fields of a `struct dp_carrier`."""
    rows = [([*packed(one[0])], one.prefixlen + 128 - one.max_prefixlen) for one in peers]
    fields = {
        "own": [*packed(own or IPv6Address(0))],
        "encap": _ENCAPS[given.encap],
        "port": given.gue_port,
        "peers": setup.new("struct dp_peer[]", rows),
        "peer_count": len(rows),
    }
    if given.secret is not None:
        keys = Srv6(hmac_keys=(HmacKey(id=1, secret=given.secret),))
        fields["key"] = setup.keep(Keyring(keys)).key(1)
    return fields


def find_source(service: Service, version: int, setup: Setup) -> IPAddress | None:
    """The balancer's own address of that family."""
    given = next((one for one in service.source if one.version == version), None)
    return (
        given
        or (settings_of(setup).source if version == 6 else None)
        or own_address(setup, version)
    )


def _tunnel_source(service: Service, version: int, setup: Setup) -> IPAddress:
    if not (source := find_source(service, version, setup)):
        raise InputError(
            f"{service}: the router has no IPv{version} address to reach its servers from; "
            "set the service's `source`"
        )
    setup.add_default(ip_network(source), ip.Local())
    listen(setup, socket.IPPROTO_ICMP)
    return source


class Tunnels:
    """From a balancer to a service's servers. `task` is that of a packet to one of them."""

    def __init__(self, service: Service, task: int, is_probed: bool, setup: Setup) -> None:
        self._service, self._task, self._setup = service, task, setup
        versions = {one.sid.version for one in service.backends}
        self._sources: dict[int, IPAddress] = {}
        if service.encap != "srv6":
            self._sources = {one: _tunnel_source(service, one, setup) for one in sorted(versions)}
        elif service.mode != "maglev" or is_probed:
            self._sources = {6: source_of(setup)}
            own_source(setup)
            listen(setup, socket.IPPROTO_ROUTING)
        own = next(iter(self._sources.values()), None)
        if service.encap == "gue" and service.mode != "maglev" and own:
            listen(setup, socket.IPPROTO_UDP)
            setup.take(Selector(socket.IPPROTO_UDP, destination=own, port=service.gue_port))
        self.carrier = setup.new("struct dp_carrier *", carrier_of(service, own, setup))
        if service.secret is not None:
            self.delivery = lib.DP_BY_SIGNED_MESSAGE
        elif service.encap == "srv6":
            inserts = service.vip.version == 6
            self.delivery = lib.DP_BY_INSERTION if inserts else lib.DP_BY_SRV6_TUNNEL
        elif service.mode == "maglev" and {*versions, service.vip.version} == {4}:
            self.delivery = lib.DP_BY_IPV4_IN_IPV4
        else:
            self.delivery = lib.DP_BY_OTHER_TUNNEL

    def fill(self, server: CData, sid: IPAddress) -> None:
        """A `struct dp_server`'s insertion or tunnel."""
        service, setup = self._service, self._setup
        if service.encap == "srv6":
            assert isinstance(sid, IPv6Address)
            sender = source_of(setup) if self._task == lib.DP_STEER else None
            srh = Srh((sid,), tag=self._task << 8, sender=sender)
            if service.vip.version == 6:
                fill_insertion(ffi.addressof(server, "insertion"), srh, setup)
            else:
                fill_tunnel(ffi.addressof(server, "tunnel"), srh, setup)
        else:
            source, outer = self._sources[sid.version], ffi.new("uint8_t[]", _LONGEST_OUTER)
            size = lib.dp_write_outer(outer, self.carrier, packed(source), packed(sid))
            header = bytes(outer[0:size]) + self._message(source, sid)
            server.tunnel.header, server.tunnel.size = setup.new("uint8_t[]", header), len(header)
            aim(ffi.addressof(server, "tunnel"), sid, len(header), setup)
        if sid.version == 6 and (service.encap == "srv6" or service.mode != "maglev"):
            setup.protect(sid)

    def _message(self, source: IPAddress, sid: IPAddress) -> bytes:
        """GUE's header, and an SRH."""
        if self._service.mode == "maglev":
            return b""
        entries = [packed(sid), *[packed(source)] * (self._task == lib.DP_STEER)]
        inner = socket.IPPROTO_IPV6 if self._service.vip.version == 6 else socket.IPPROTO_IPIP
        srh = inner, 2 * len(entries), 4, 0, len(entries) - 1, 0, self._task << 8
        return struct.pack("!xBxx6BH", socket.IPPROTO_ROUTING, *srh) + b"".join(entries)
