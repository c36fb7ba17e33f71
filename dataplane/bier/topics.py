"""`dataplane show groups`, `show members` and `show bift`."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from dataplane.bier.ids import format_ids
from dataplane.bier.install import Multicast
from dataplane.bier.membership.feature import Membership
from dataplane.bier.membership.messages import text_of
from dataplane.bier.paths import NextHop, Paths
from dataplane.engine.native import lib
from dataplane.engine.runtime.core import Core
from dataplane.engine.runtime.extensions import Report, topic


def _groups(core: Core) -> Iterator[tuple[str, str, list[int], list[str], str]]:
    multicast, membership = core.context.feature(Multicast), core.context.feature(Membership)
    if not (multicast and multicast.domain):
        return
    settings = multicast.domain.settings
    for ingress in (one for one in settings.ingress if not one.membership):
        yield str(ingress.group), "*", sorted(ingress.ids), [], "static"
    for egress in (one for one in settings.egress or () if not one.membership):
        yield str(egress.group), "*", [], [*egress.ports], "static"
    if membership:
        hosts, routers = membership.hosts, membership.routers
        for one in sorted({channel for _, channel in (*hosts, *routers)}):
            ids, ports = sorted(routers.receivers(one)), sorted(hosts.receivers(one))
            yield text_of(one[0]), text_of(one[1]), ids, ports, "joined"


@topic("groups")
def groups(core: Core) -> Report:
    rows: list[dict[str, Any]] = [
        dict(zip(("group", "source", "ids", "ports", "origin"), one, strict=True))
        for one in _groups(core)
    ]
    shown = [one | {"ids": format_ids(one["ids"]), "ports": ",".join(one["ports"])} for one in rows]
    return Report({"groups": rows}, [shown], "" if rows else "There are no groups.", words=5)


@topic("members")
def members(core: Core) -> Report:
    membership, rows = core.context.feature(Membership), list[dict[str, Any]]()
    if membership:
        late = core.context.workers.now / 1e9 - membership.agenda.now
        ports = [(c, port, None, membership.hosts.left(port, c)) for port, c in membership.hosts]
        ids = [(c, None, one, membership.routers.left(one, c)) for one, c in membership.routers]
        rows = [
            {
                "group": text_of(group),
                "source": text_of(source),
                "port": port,
                "id": one,
                "expires": round(max(0, left - late), 1),
            }
            for (group, source), port, one, left in (*sorted(ports), *sorted(ids))
        ]
    return Report.of("members", rows, words=3)


@topic("bift")
def bift(core: Core) -> Report:
    multicast, workers = core.context.feature(Multicast), core.context.workers
    by_paths = defaultdict[Paths, list[int]](list)
    for one, paths in (
        sorted(multicast.domain.paths.items()) if multicast and multicast.domain else ()
    ):
        by_paths[paths].append(one)

    def is_up(hop: NextHop) -> bool:
        has_failed = workers.call(lib.dp_next_hop_has_failed, workers.first, hop.number)
        return bool(workers.port(hop.dev).up and not has_failed)

    rows: list[dict[str, Any]] = []
    for paths, ids in by_paths.items():
        hops = [(one, False) for one in paths.best] + [(one, True) for one in paths.backups]
        rows += [
            {"ids": ids, "via": str(hop.via), "dev": hop.dev, "backup": is_backup, "up": is_up(hop)}
            for hop, is_backup in hops
        ] or [{"ids": ids, "via": None, "dev": None, "backup": False, "up": False}]
    shown = [one | {"ids": format_ids(one["ids"])} for one in rows]
    return Report({"bift": rows}, [shown], "" if rows else "No BFR-id is known.", words=3)
