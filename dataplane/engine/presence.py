"""The addresses that each port announces, and the groups that it joins by MLD."""

from collections.abc import Iterable
from dataclasses import dataclass
from ipaddress import IPv6Address

from dataplane.engine.native import packed
from dataplane.inputs import IPAddress

_ALL_ROUTERS = IPv6Address("ff02::2").packed
_SOLICITED_NODE = IPv6Address("ff02::1:ff00:0").packed[:13]


@dataclass(frozen=True)
class Presence:
    """A `struct dp_addresses`."""

    unicast: tuple[bytes, ...] = ()
    groups: tuple[bytes, ...] = ()

    @classmethod
    def of(cls, announced: Iterable[IPAddress], unannounced: Iterable[IPAddress]) -> "Presence":
        """Solicitations must get through for both kinds of address."""
        unicast = dict.fromkeys(announced)
        ipv6 = (one for one in (*unicast, *unannounced) if one.version == 6)
        groups = {_ALL_ROUTERS, *(_SOLICITED_NODE + one.packed[13:] for one in ipv6)}
        return cls(tuple(map(packed, unicast)), tuple(sorted(groups)))
