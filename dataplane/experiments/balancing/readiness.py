"""Servers that were slow to start are down until a probe has found them."""

from dataplane import LiveRouter, balance
from dataplane.lab.waiting import wait_until


def await_servers(balancer: LiveRouter, count: int) -> None:
    def ready() -> int:
        return sum(one.health == "up" and one.takes_new_flows for one in balance.servers(balancer))

    wait_until(lambda: ready() >= count, "the lab's servers do not answer their health checks", 10)
