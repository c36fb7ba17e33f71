"""Adds to a planner's network what it needs to carry packets."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import tomli_w

from dataplane.files.storage import write_text
from dataplane.inputs import InputError, checked
from dataplane.topology.model import VERSION, Link, Topology

Site = tuple[str, str | None]  # a router, and the name of a service or None
_MTU = 1800  # has room for two outer headers, with a dozen segments


def with_hosts(topology: Topology, sites: Iterable[Site]) -> tuple[Topology, dict[Site, str]]:
    """Also gives the hosts' names. Routers with no link are left out, since they cannot run."""
    hosts, taken = {}, {*topology.routers, *topology.hosts, *topology.workloads}
    for router, service in dict.fromkeys(sites):
        name = re.sub(r"[^A-Za-z0-9_-]|^-", "_", f"{service or 'host':.24}-{router:.24}")
        while name in taken:
            name += "_" if len(name) < 56 else str(len(taken))
        taken.add(name)
        hosts[router, service] = name
    links = []
    for link in topology.links:
        if not link.cost:
            raise InputError(
                "routes could loop over {} to {}, which costs 0; raise that".format(*link.ends)
            )
        is_inner = all(end in topology.routers for end in link.ends)
        is_open = is_inner and "mtu" not in link.model_fields_set
        links.append(link.model_copy(update={"mtu": _MTU}) if is_open else link)
    links += [Link(ends=(name, router)) for (router, _), name in hosts.items()]
    linked = {end for link in links for end in link.ends}
    keys = {
        "hosts": dict(topology.hosts) | {name: {} for name in hosts.values()},
        "routers": {name: one for name, one in topology.routers.items() if name in linked},
        "links": links,
        "terminals": (),
    }
    extended = checked(Topology, dict(topology) | keys)
    extended.note_file(topology.loaded_from)
    return extended, hosts


def with_routes(topology: Topology, routes: Mapping[str, Iterable[str]]) -> Topology:
    routers = {
        name: one.model_copy(
            update={"routes": [*getattr(one, "routes", ()), *routes.get(name, ())]}
        )
        for name, one in topology.routers.items()
    }
    return topology.model_copy(update={"routers": routers})


def save(topology: Topology, path: Path, heading: str = "") -> None:
    keys = topology.model_dump(mode="json", exclude_defaults=True, warnings=False)
    for link, saved in zip(topology.links, keys.get("links", ()), strict=True):
        if link.has_delay:  # also one of 0, which would be read as unknown if it were left out
            saved["delay"] = link.delay
    write_text(path, heading + tomli_w.dumps({"version": VERSION} | keys, multiline_strings=True))
