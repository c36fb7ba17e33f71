"""Users' own Scapy layers, when their file is loaded more than once.

Scapy's bindings belong to the process, while each reload and each router runs the file anew.
"""

import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any


def own_class(cls: Any, module: Mapping[str, Any]) -> Any:
    """The class that this run of a file has made in its place, if there is one."""
    own = module.get(cls.__name__)
    if not isinstance(own, type) or own.__qualname__ != cls.__qualname__:
        return cls
    return own if own.__module__ == cls.__module__ == module.get("__name__") else cls


def forget_earlier(module: ModuleType) -> None:
    """Unbinds the layers of the file's earlier runs, which would hide the new ones."""
    if not (scapy := sys.modules.get("scapy.config")):
        return
    layers, variables = scapy.conf.layers, vars(module)
    if old := {cls for cls in layers if own_class(cls, variables) is not cls}:
        layers[:] = [cls for cls in layers if cls not in old]
        for cls in layers:
            if any(follower in old for _, follower in cls.payload_guess):
                cls.payload_guess = [one for one in cls.payload_guess if one[1] not in old]
        own = layers.ldict[module.__name__]
        own[:] = [cls for cls in own if cls not in old]
