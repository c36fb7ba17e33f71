"""Servers that were slow to start are down until a probe has found them."""

import time

from dataplane import LiveRouter, balance

_SECONDS = 10


def await_servers(balancer: LiveRouter, count: int) -> None:
    deadline = time.monotonic() + _SECONDS
    while (
        sum(one.health == "up" and one.takes_new_flows for one in balance.servers(balancer)) < count
    ):
        if time.monotonic() > deadline:
            raise TimeoutError("the lab's servers do not answer their health checks")
        time.sleep(0.02)
