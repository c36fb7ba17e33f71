"""Compiles a service's health checks, and words their results."""

import socket
from ipaddress import ip_network
from typing import Any

from dataplane.balance.carrier import find_source, listen
from dataplane.balance.ports import bits_of, endpoint
from dataplane.balance.settings import Health, Service
from dataplane.engine.native import CData, lib, packed
from dataplane.engine.plugins.cfunction import CFunction
from dataplane.engine.plugins.declarations import Action, behaviour
from dataplane.engine.port import Selector
from dataplane.engine.rib import ip
from dataplane.engine.rib.setup import Setup
from dataplane.inputs import InputError, IPAddress

STATES = {lib.DP_SERVING: "up", lib.DP_REFUSING: "refusing", lib.DP_SILENT: "silent"}
_FAULTS = {
    lib.DP_NO_FAULT: "its application takes no connections",
    lib.DP_CLOSED_PORT: "its application takes no connections",
    lib.DP_WRONG_STATUS: "it answers the health check with HTTP status {status}",
    lib.DP_TOO_SLOW: "its answer to the health check does not end within the interval",
    lib.DP_TOO_LONG: f"its answer to the health check has over {lib.DP_MAX_ANSWER >> 10} KiB",
    lib.DP_GARBLED: "its answer to the health check is not HTTP/1",
    lib.DP_CUT_SHORT: "it closes the health check's connection before its answer is complete",
    lib.DP_UNEXPECTED: "its answer to the health check lacks the expected bytes",
    lib.DP_UNSIGNED: "its agent does not sign with the service's secret; give it the same one",
    lib.DP_NOT_AT_AGENT: "its agent does not have this VIP and port; add them there",
    lib.DP_BYPASSES_AGENT: (
        "its application's answers do not pass its agent; route them through the agent"
    ),
}
_STOCK_HOSTS = {
    "srv6": "without an agent it needs net.ipv6.conf.{all,INTERFACE}.seg6_enabled=1",
    "ipip": "it also needs an IPIP device that is up, without rp_filter",
    "gue": "without an agent it also needs `ip fou add`, and an IPIP device without rp_filter",
}


@behaviour("probe-answer", function=CFunction("dp_balance_answer"))
class _Answer(Action):
    pass


def _request(health: Health, vip: IPAddress, port: int) -> bytes:
    host = health.host or endpoint(vip, port).removesuffix(":80")
    fields = f"Host: {host}", "User-Agent: dataplane", "Connection: close"
    return "\r\n".join([f"GET {health.path} HTTP/1.1", *fields, "\r\n"]).encode()


def compile_probing(service: Service, first_port: int, count: int, setup: Setup) -> dict[str, Any]:
    """The fields of a `struct dp_probing`, for `count` ids of servers. Unless it is told, a router
    probes only where someone could answer."""
    usual = service.health is None and service.protocol == "tcp" and setup.context.has_peers
    health, vip = service.health or Health(), service.vip
    source = health.source or find_source(service, vip.version, setup)
    if not (service.health or usual):
        return {"source": [*packed(source or vip)]}
    if source is None:
        raise InputError(
            f"{service}: the router has no IPv{vip.version} address to probe from; "
            "set health.source, or health = false"
        )
    setup.add_default(ip_network(source), ip.Local())
    port, protocol, request = health.port or first_port, socket.IPPROTO_TCP, health.datagram
    fields: dict[str, Any] = {"interval": round(health.interval * 1e9), "port": port}
    if request is not None:
        protocol, expected = socket.IPPROTO_UDP, health.expected
        listen(setup, protocol, socket.IPPROTO_ICMP)
        fields |= {"kind": lib.DP_UDP_CHECK, "expected_size": len(expected)}
        fields["expected"] = setup.new("uint8_t[]", expected)
    else:
        setup.listen(protocol, _Answer())
    if health.path:
        request, statuses = _request(health, vip, port), bits_of(health.status)
        fields["kind"] = lib.DP_HTTP_CHECK
        fields["statuses"] = setup.new(
            "uint8_t[]", statuses.to_bytes(lib.DP_STATUSES // 8, "little")
        )
        fields["exchanges"] = setup.new("struct dp_exchange[]", count)
    if request is not None:
        fields |= {"request": setup.new("uint8_t[]", request), "request_size": len(request)}
        ports = lib.DP_FIRST_PROBE_PORT, 65536 - lib.DP_PROBE_PORTS
        setup.take(Selector(protocol, vip, None, *ports))
    return fields | {"rise": health.rise, "fall": health.fall, "source": [*packed(source)]}


def explain(service: Service, source: IPAddress, health: int, checks: CData) -> str | None:
    """Why a server is down. `checks` has its `fault` and `status`."""
    if health == lib.DP_SERVING:
        return None
    if health == lib.DP_REFUSING:
        is_udp = service.health and service.health.datagram is not None
        if is_udp and checks.fault == lib.DP_CLOSED_PORT:
            return "nothing listens at its UDP port"
        return _FAULTS[checks.fault].format(status=checks.status)
    advice = (
        "health checks get no answer; check that it and any agent are running, that it "
        f"has the VIP and a route to {source}, and that the port towards it is not external"
    )
    return f"{advice}; {_STOCK_HOSTS[service.encap]}" if service.mode == "maglev" else advice
