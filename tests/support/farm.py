"""Servers behind agents and balancers, on the kernel's own sockets."""

import selectors
import threading
from contextlib import ExitStack

from dataplane import balance

from support.traffic import connect, listen, wait_until

VIPS, PORT = {6: "2001:db8:f::1", 4: "203.0.113.1"}, 7000
QUICK = {"interval": 0.05}


class Farm(ExitStack):
    """client -- edge -- lb1, lb2 and a router for each server, which is its agent.

    The edge sends the VIP's packets to lb1 until it is told otherwise.
    """

    def __init__(
        self,
        make_lab,
        mode,
        count=3,
        version=6,
        driver="veth",
        client=None,
        host=None,
        mtu=1500,
        workers=1,
        **service,
    ):
        super().__init__()
        self.vip, self.names = VIPS[version], [f"s{n}" for n in range(1, count + 1)]
        self.lab = make_lab(
            hosts={"client": {"sysctls": client or {}}}
            | {name: {"sysctls": host or {}} for name in self.names},
            routers={
                "edge": {"routes": [self._route("lb1")]},
                "lb1": {"workers": workers},
                "lb2": {},
            }
            | {f"{name}-agent": {"workers": workers} for name in self.names},
            links=[
                {"ends": ["client", "edge"], "external": True, "mtu": mtu},
                ["edge", "lb1"],
                ["edge", "lb2"],
                *(["edge", f"{name}-agent"] for name in self.names),
                *({"ends": [f"{name}-agent", name], "driver": driver} for name in self.names),
            ],
            services=[
                {
                    "vip": self.vip,
                    "port": PORT,
                    "mode": mode,
                    "balancers": ["lb1", "lb2"],
                    "servers": self.names,
                }
                | service
            ],
        )
        self.client, self.balancer = self.lab.hosts["client"], self.lab.routers["lb1"]
        self.listeners, self._checks_quickly = {}, service.get("health") == QUICK

    def _route(self, balancer):
        link = {"lb1": 2, "lb2": 3}[balancer]
        return f"{self.vip} via {f'2001:db8:0:{link}::2' if ':' in self.vip else f'10.0.{link}.2'}"

    def move_to(self, balancer):
        routes = [self._route(balancer), *self.lab.config("edge").routes[1:]]
        self.lab.routers["edge"].reconfigure(self.lab.config("edge", routes=routes))
        self.balancer = self.lab.routers[balancer]

    def set_weights(self, weights):
        """The servers that are not named leave the list."""
        for name in ("lb1", "lb2"):
            (service,) = self.lab.config(name).sections["services"][1]
            sid = self.lab.sid if service.mode == "maglev" else self.lab.agent
            backends = [
                {"sid": sid(server), "weight": weight} for server, weight in weights.items()
            ]
            changed = balance.Service(**dict(service) | {"backends": backends})
            self.lab.routers[name].reconfigure(self.lab.config(name, services=[changed]))

    def listen(self, *names):
        """Quick health checks have judged the servers down by now. A Maglev connection that opens
        before they are all back goes to a server that another balancer would not choose."""
        for count, name in enumerate(names or self.names, 1):
            self.listeners[name] = self.enter_context(listen(self.lab.hosts[name], self.vip, PORT))
            for balancer in ("lb1", "lb2") if self._checks_quickly and not names else ():
                expected = ["up"] * count + ["refusing"] * (len(self.names) - count)
                self.await_health(*expected, balancer=self.lab.routers[balancer])

    def open(self):
        """A new connection: the server that has it, and its two ends."""
        near = self.enter_context(connect(self.client, self.vip, PORT))
        with selectors.PollSelector() as selector:
            for name, listener in self.listeners.items():
                selector.register(listener, selectors.EVENT_READ, name)
            ((key, _),) = selector.select(10)
        far = self.enter_context(key.fileobj.accept()[0])
        far.settimeout(10)
        return key.data, near, far

    def agent(self, name):
        (state,) = balance.agents(self.lab.routers[f"{name}-agent"])
        return state

    def await_health(self, *expected, balancer=None):
        def is_so():
            servers = balance.servers(balancer or self.balancer)
            usable = "up" if "up" in expected else "refusing"
            return [(one.health, one.takes_new_flows) for one in servers] == [
                (one, one == usable) for one in expected
            ]

        wait_until(is_so)


def exchange(near, far, data=b"ping"):
    for sender, receiver in ((near, far), (far, near)):
        sender.sendall(data)
        assert receiver.recv(len(data), 256) == data


class Busy(threading.Thread):
    """Keeps connections talking, in a `with` block. `broken` has the failed ones' servers."""

    def __init__(self, connections):
        super().__init__()
        self.connections, self.broken, self.rounds, self._done = list(connections), [], 0, False

    def run(self):
        while not self._done:
            for one in list(self.connections):
                try:
                    exchange(*one[1:])
                except (OSError, AssertionError):
                    self.broken.append(one[0])
                    self.connections.remove(one)
            self.rounds += 1

    def await_round(self):
        target = self.rounds + 2
        wait_until(lambda: self.rounds >= target, 60)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self._done = True
        self.join()
