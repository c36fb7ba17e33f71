"""A simulation's hosts: routers with synthetic clients and servers in them."""

import operator
import socket
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dataplane.balance.ports import bits_of, parse_ports
from dataplane.control.config import Config
from dataplane.deploy.arrivals import Seconds
from dataplane.deploy.plan import Plan
from dataplane.engine.native import CData, ffi, lib, packed
from dataplane.engine.plugins.cfunction import CFunction
from dataplane.engine.plugins.declarations import Action, behaviour, section
from dataplane.engine.rib.setup import Setup
from dataplane.inputs import InputError, IPAddress
from dataplane.sim.streams import OwnOnly, Streams, install_streams
from dataplane.sim.viewer import Viewer, install_viewer
from dataplane.topology import Pool, Requests

_NEVER = np.iinfo(np.uint64).max  # the time of an open request; one less, of a failed one


class Client:
    def __init__(
        self, stream: Requests, address: IPAddress, drawn: tuple[Seconds, Seconds]
    ) -> None:
        self.starts, works = drawn
        nanoseconds = [(seconds * 1e9).astype(np.uint64) for seconds in (self.starts, works)]
        self._arrays = [*nanoseconds, np.full(len(works), _NEVER, np.uint64)]
        views = [ffi.from_buffer("uint64_t[]", array) for array in self._arrays]
        fields = (list(packed(address)), list(packed(stream.vip)), stream.port, *views, len(works))
        self.c: CData = ffi.gc(ffi.new("struct dp_client *", fields), lib.dp_client_destroy)

    @property
    def done(self) -> bool:
        return bool(self.c.ended == self.c.count)

    def response_times(self, part: slice = slice(None)) -> NDArray[np.float64]:
        times = self._arrays[-1][part]
        return np.where(times >= _NEVER - 1, np.nan, times / 1e9)

    def ended(self) -> NDArray[np.bool_]:
        return np.asarray(self._arrays[-1] != _NEVER)


class Server:
    def __init__(self, pools: Sequence[Pool], cores: int) -> None:
        self.vips = {pool.vip for pool in pools}
        ports = (bits_of(parse_ports((pool.model_extra or {})["port"])) for pool in pools)
        self._ports = ffi.new("uint8_t[]", reduce(operator.or_, ports).to_bytes(8192, "little"))
        responder = ffi.new("struct dp_responder *", (self._ports, cores))
        self.c: CData = ffi.gc(responder, lib.dp_responder_destroy)

    @property
    def open(self) -> int:
        """Its requests that wait or are being served."""
        return int(self.c.open)


@behaviour("sim-client", function=CFunction("dp_sim_client"))
class _Client(Action):
    def prepare(self, setup: Setup) -> CData:
        return setup.settings("client").c


@behaviour("sim-server", function=CFunction("dp_sim_server"))
class _Server(Action):
    def prepare(self, setup: Setup) -> CData:
        return setup.settings("server").c


@section("client")
def _install_client(setup: Setup, client: Any) -> None:
    setup.listen(socket.IPPROTO_TCP, _Client())
    if not lib.dp_client_start(setup.context.workers.first, client.c):
        raise MemoryError("no memory for a client")


@section("server")
def _install_server(setup: Setup, server: Any) -> None:
    for vip in server.vips:
        setup.own(vip, _Server())


def host_config(
    name: str,
    plan: Plan,
    client: Client | None,
    server: Server | None,
    streams: Streams,
    viewer: Viewer | None,
) -> Config:
    """Like a lab's host, it takes SRHs and tunnels off at its SID."""
    topology, addressing = plan.topology, plan.addressing
    ends = addressing.attachments[name]
    if not ends:
        raise InputError("it has no link; add one")
    ports: dict[str, dict[str, Any]] = {
        end.name: {"addresses": [end.ipv6, end.ipv4], "mac": end.mac, "mtu": end.link.mtu}
        for end in ends
    }
    routes = [f"{addressing.sid(name)} encap seg6local action End flavors psp,usd"]
    sections: dict[str, Any] = {"client": client} if client else {}
    if gateway := addressing.gateway(name):
        own = addressing.peer(gateway)
        routes += [f"default via {gateway.address(version)}" for version in (6, 4)]
        if own.link.loss:
            ports[own.name]["neighbours"] = {gateway.address(v): gateway.mac for v in (6, 4)}
        if name in plan.host_keys:
            sections["bier"] = plan.host_keys[name]["bier"]
        else:
            sent = {one.group for one in topology.groups if name in one.sources}
            routes += [f"{group} metric 1 via {gateway.address(group.version)}" for group in sent]
            relays = topology.hosts[name].relays
            planned = {
                one.destination
                for one in streams.flows
                if one.stream.receivers and (relays or one.stream.source == name)
            }
            for group in planned:
                via = gateway.address(group.version)
                way = f"via {via}" if relays else f"action sim-own gateway {via} port {own.name}"
                routes.append(f"{group} metric 1 {way}")
    if viewer:
        sections["viewer"] = viewer
    if topology.streams:
        sections["streams"] = streams.of_host(name)
    if server:
        sections["server"] = server
    plugins = [
        _install_client,
        _install_server,
        install_streams,
        OwnOnly,
        install_viewer,
        *plan.host_keys.get(name, {}).get("plugins", ()),
    ]
    return Config(ports=ports, routes=routes, plugins=plugins, **sections)
