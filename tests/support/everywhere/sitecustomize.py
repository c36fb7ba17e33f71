"""With this folder in PYTHONPATH, every port of every live router that can have `ebpf` has it."""

import os

from dataplane.engine.runtime.live import LiveRouter

_open = LiveRouter._open


def _open_with_ebpf(router, name, port, index, resources):
    is_reachable = router._namespaces.get(name, router._usual) is router._usual
    is_root = open("/proc/self/uid_map").read().split() == ["0", "0", "4294967295"]  # noqa: SIM115
    if is_reachable and is_root and not (port.vlan or os.geteuid()):
        port = port.model_copy(update={"ebpf": "xdp" if port.driver == "xdp" else "tc"})
    return _open(router, name, port, index, resources)


LiveRouter._open = _open_with_ebpf
