"""A service whose ports change gets a new name. Its flows name their servers by number, so it
takes those numbers over from the services that had its ports before."""

from collections.abc import Iterable, Mapping, Sequence

from dataplane.balance.ports import bits_of, endpoint, parse_service
from dataplane.balance.settings import Service
from dataplane.inputs import InputError


def find_predecessors(service: Service, bits: int, names: Iterable[str]) -> list[str]:
    """The services among `names` that had any of the ports in `bits`."""
    start = endpoint(service.vip, "")
    found, singles = list[str](), 0
    alike = (one for one in names if one.startswith(start) and one.endswith(service.protocol))
    for name in sorted(alike, key=lambda one: "-" in one or "," in one):
        ports = parse_service(name)[1]
        if bits_of(ports) & bits & ~singles:
            found.append(name)
        singles |= bits_of(ports) if isinstance(ports, int) else 0
    return found


def choose_predecessor(service: Service, servers: Mapping[str, Sequence[object]]) -> str:
    """`servers` has each one's in the order of their numbers, in which they must agree."""
    longest = max(servers, key=lambda name: len(servers[name]))
    for name, listed in servers.items():
        if listed != servers[longest][: len(listed)]:
            raise InputError(
                f"{service}: it joins {name} and {longest}, whose connections could not all be "
                "found; keep them apart, or remove one of them first, which ends its connections"
            )
    return longest
