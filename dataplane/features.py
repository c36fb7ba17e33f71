"""The list of the built-in features. No other code outside a feature needs to name it."""

from dataplane import balance, bier, compiler, impair, linux, meter, mobility, srv6
from dataplane.balance import changes as server_changes
from dataplane.balance import topics as balance_topics
from dataplane.balance.fleet import extension as fleet
from dataplane.bier import topics as bier_topics
from dataplane.ebpf import accelerator
from dataplane.engine.plugins.registry import Registry
from dataplane.engine.runtime import port_changes, topics

_MODULES = (
    *(port_changes, topics, srv6, balance, server_changes, balance_topics, fleet),
    *(bier, bier_topics, mobility, impair, meter, compiler, linux, accelerator),
)


def built_in() -> Registry:
    registry = Registry()
    registry.accelerator = accelerator.Ebpf
    for module in _MODULES:
        registry.add(module)
    return registry
