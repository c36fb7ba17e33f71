import json
import signal
import socket
import struct
from contextlib import suppress

import pytest
import tomli_w

from dataplane.dsrp import Client, RefusedError
from dataplane.dsrp.line import Line
from dataplane.dsrp.messages import Query, Teardown
from dataplane.experiments.dsrp.systems import Systems
from dataplane.lab import Topology

from support import DATAPLANE, built_in_lab
from support.traffic import assert_bulk_tcp, udp, wait_until

pytestmark = pytest.mark.live
TARGET = "2001:db8:f::1"


def test_the_built_in_lab():
    report = built_in_lab("service-routing")
    assert report["connections"] == report["delivered_in_chain_order"] == report["rerouted"] == 6


def test_a_connection_outlives_nodes_controllers_and_bad_messages():
    links = [("a1", "b1"), ("b1", "d1"), {"ends": ("a1", "c1"), "delay": 0.02}, ("c1", "d1")]
    topology = Topology(routers=["a1", "b1", "c1", "d1"], links=links)
    with Systems(topology, {"ids": ["b1", "c1"]}, {"a1": [], "d1": [TARGET]}) as systems:
        client, management = systems.client("a"), systems.lab.hosts["management"]
        near, far = (systems.lab.hosts[systems.hosts[node, None]] for node in ("a1", "d1"))

        def goes_by(node):
            wait_until(
                lambda: [(one.up, one.places) for one in client.connections()] == [(True, (node,))],
                20,
            )
            before = systems.lab.routers[node].counters().behaviours.get("End.AD", 0)
            with udp(far, TARGET, 9) as receiver, near.socket(type=socket.SOCK_DGRAM) as sender:

                def has_passed():
                    sender.sendto(b"x", (TARGET, 9))
                    return systems.lab.routers[node].counters().behaviours.get("End.AD", 0) > before

                wait_until(has_passed)
                assert receiver.recv(99) == b"x ids"

        wait_until(lambda: 0.018 < client.ask(Query()).nodes["a1"].links["c1"].cost < 0.04)

        def has_settled():
            """A connection stays where it began, which is c1 until b's matrix has come."""
            with suppress(RefusedError):
                if client.connect("a1", "d1", TARGET, ["ids"]).places == ("b1",):
                    return True
                client.disconnect("a1", TARGET)
            return False

        wait_until(has_settled, 20)
        goes_by("b1")
        near.namespace.call("finish_checksums", name="eth0")  # a packet socket cannot do that
        assert_bulk_tcp(near, far, TARGET, size=2_000_000)
        with pytest.raises(RefusedError, match="end that first"):
            client.connect("a1", "d1", TARGET)
        with pytest.raises(ConnectionError, match=r"not authentic|closed the connection"):
            Client(systems.addresses["a"], "another secret", management.socket).connections()
        for junk in (b"GET / HTTP/1.1\r\n\r\n", struct.pack("!BI", 1, 2) + b"{}"):
            with management.socket() as wire:
                wire.settimeout(3)
                wire.connect(("::1", 7400))
                wire.sendall(junk)
                with pytest.raises(ConnectionError):
                    while wire.recv(999):
                        pass
                    raise ConnectionError
        with management.socket() as wire:
            line = Line(wire, ("::1", 7400), "client", "rude", systems._secret)
            line.send(Teardown(leg=1))
            with pytest.raises(ConnectionError):
                wait_until(lambda: line.receive(0.1) is None)
        assert set(client.ask(Query()).peers) == {"b", "c"}
        assert "is down" not in systems.controllers["a"].stderr

        systems.controllers["b"].send_signal(signal.SIGKILL)
        goes_by("c1")
        for system in "ab":
            systems.controllers[system].send_signal(signal.SIGKILL)
            systems.controllers[system].wait(5)
            systems.start_controller(system)
        wait_until(lambda: all(map(systems._is_whole, "abcd")), 20)
        systems.nodes.pop("c1").close()
        goes_by("b1")
        client.disconnect("a1", TARGET)
        wait_until(lambda: not any(systems.client(one).ask(Query()).legs for one in "abcd"))


def test_the_commands(make_lab, tmp_path):
    host, secret = make_lab(hosts=["h"]).hosts["h"], "a secret of some length"
    host.run("ip link add x0 up type veth peer name x1")
    host.run("ip link set x1 up")

    def save(name, /, **keys):
        (tmp_path / name).write_text(tomli_w.dumps({"version": 1, **keys}))
        return tmp_path / name

    def run(*words, **options):
        return host.run([*DATAPLANE, "dsrp", words[0], controller, *words[1:]], **options)

    controller = save("c.toml", system="a", listen="[::]:7400", secret=secret)
    programs = [host.start([*DATAPLANE, "dsrp", "controller", controller])]
    (tmp_path / "cost").write_text("3 ms\n")
    for n in (0, 1):
        save(f"r{n}.toml", ports={f"x{n}": {"addresses": [f"2001:db8::{n + 1}/64"]}})
        keys = {
            "controller": "[::1]:7400",
            "secret": secret,
            "locator": f"fc00:{n}::/48",
            "links": [f"x{n}"],
        }
        services = {"ids": {"via": "2001:db8::9", "cost_file": "cost"}} if n else {}
        file = save(f"n{n}.toml", name=f"n{n}", router=f"r{n}.toml", services=services, **keys)
        programs.append(host.start([*DATAPLANE, "dsrp", "node", file]))
    host.wait_for_port(7400)
    # The service's proxy takes the port's packets, which is no matter to the control plane.
    wait_until(
        lambda: json.loads(run("show", "--json").stdout)["nodes"].get("n1", {}).get("links"), 30
    )
    ends = ("--from", "n0", "--prefix", "fd00::/64")
    made = json.loads(run("connect", *ends, "--to", "n1", "--chain", "ids", "--json").stdout)
    assert (made["path"], made["places"], made["cost"] > 0.003) == (["n0", "n1"], ["n1"], True)
    (tmp_path / "cost").unlink()
    wait_until(lambda: "no way from n0 to n1 passes ids" in run("show").stdout)
    run("disconnect", *ends)
    assert run("disconnect", *ends, check=False).returncode == 1
    for program in programs:
        program.send_signal(signal.SIGTERM)
        assert program.wait(10) == 0, program.stderr
