"""Compiles the [bier] section to the engine's tables."""

from collections import defaultdict
from collections.abc import Iterable
from ipaddress import ip_network

from pydantic import Field

from dataplane.bier.bift import deterministic_tables, forwarding_masks, split_by_set
from dataplane.bier.reliable.install import Attachment
from dataplane.bier.settings import Bier, Ingress
from dataplane.engine import ip
from dataplane.engine.cfunction import CFunction
from dataplane.engine.native import CData, build_lpm, lib, words
from dataplane.engine.plugins import Action, behaviour, section
from dataplane.engine.routes import Route
from dataplane.engine.setup import Setup
from dataplane.inputs import InputError, IPNetwork, located

_ALL_GROUPS = (ip_network("ff00::/8"), ip_network("224.0.0.0/4"))
# Groups of interface or link scope stay where they are, whatever prefix a setting gives.
_LINK_SCOPE = (
    ip_network("224.0.0.0/24"),
    *(ip_network(f"ff{flags:x}{scope}::/16") for flags in range(16) for scope in range(3)),
)


class _Domain:
    """The `struct dp_bier` that forwarding and every ingress group share."""

    def __init__(self, setup: Setup, settings: Bier) -> None:
        self._setup, self._tables, self.settings = setup, setup.tables, settings
        self._length = settings.bitstring_length
        self.core: set[str] = set()
        paths = self._paths()
        sets = [
            self._set(paths[number]) if number in paths else {}
            for number in range(max(paths, default=-1) + 1)
        ]
        groups, egress = self._egress()
        self.c = self._tables.new(
            "struct dp_bier *",
            {
                "bift_id": settings.bift_id,
                "set_count": len(sets),
                "sets": self._tables.new("struct dp_bier_set[]", sets),
                "id": settings.id or 0,
                "words": self._length // 64,
                "length_code": self._length.bit_length() - 6,
                "vectors": lib.dp_best_vectors(),
                "ipv6_groups": self._tables.keep(build_lpm(groups, 6))[0],
                "ipv4_groups": self._tables.keep(build_lpm(groups, 4))[0],
                "egress": self._tables.new("struct dp_port_list[]", egress),
            },
        )
        self.reliable = Attachment(setup, settings, self.c) if settings.reliable else None

    def bits(self, bitstring: int) -> CData:
        return self._tables.keep(words(bitstring.to_bytes(self._length // 8)))

    def port_list(self, names: Iterable[str]) -> tuple[CData, int]:
        indexes = sorted({self._tables.worker.port_index(name) for name in names})
        return self._tables.new("uint16_t[]", indexes), len(indexes)

    def _paths(self) -> dict[int, dict[int, list[int]]]:
        """By set and bit position, the next hops; in an order that the file's does not change."""
        paths: dict[int, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
        if self.settings.id:
            paths[(self.settings.id - 1) // self._length].clear()
        neighbours = []
        for index, neighbour in enumerate(self.settings.neighbours):
            with located(f"neighbours[{index}]"):
                dev = self._setup.routing.port_towards(neighbour.via, neighbour.dev)
            neighbours.append((neighbour.via.packed, dev, neighbour))
            self.core.add(dev)
        for _, dev, neighbour in sorted(neighbours, key=lambda row: row[:2]):
            next_hop = self._tables.next_hop(neighbour.via, dev)
            for one in neighbour.ids:
                number, position = divmod(one - 1, self._length)
                if next_hop not in paths[number][position]:
                    paths[number][position].append(next_hop)
        return paths

    def _set(self, paths: dict[int, list[int]]) -> dict[str, object]:
        bifts = []
        for table in deterministic_tables(paths):
            masks = forwarding_masks(table, self._length)
            row_of = {next_hop: row for row, next_hop in enumerate(masks)}
            rows = [(self.bits(mask), next_hop) for next_hop, mask in masks.items()]
            places = [row_of[table.get(position, 0)] for position in range(self._length)]
            bifts.append(
                (
                    self._tables.new("struct dp_bift_row[]", rows),
                    self._tables.new("uint16_t[]", places),
                )
            )
        return {"bifts": self._tables.new("struct dp_bift[]", bifts), "count": len(bifts)}

    def _egress(self) -> tuple[dict[IPNetwork, int], list[tuple[CData, int]]]:
        groups: dict[IPNetwork, int] = {}
        lists = [self.port_list([])]
        if self.settings.egress is None:
            ports = self._setup.ports
            lists.append(
                self.port_list(
                    name for name in ports.keys() - self.core if not ports[name].external
                )
            )
            groups = dict.fromkeys(_ALL_GROUPS, 1)
        for index, egress in enumerate(self.settings.egress or ()):
            with located(f"egress[{index}]"):
                if egress.group in groups:
                    raise InputError(f"{egress.group} is listed twice; merge the ports")
                groups[egress.group] = len(lists)
                lists.append(self.port_list(egress.ports))
        return groups | dict.fromkeys(_LINK_SCOPE, len(lists)), [*lists, lists[0]]


def domain_of(setup: Setup) -> _Domain:
    return setup.tables.shared("bier", lambda: _Domain(setup, setup.settings("bier")))


@behaviour("BIER", function=CFunction("dp_bier_forward", parallel=True))
class _Forward(Action):
    def prepare(self, setup: Setup) -> CData:
        return domain_of(setup).c


@behaviour("BIER-ingress", function=CFunction("dp_bier_ingress", parallel=True))
class _Ingress(Action):
    group: str
    settings: Ingress = Field(repr=False)

    def prepare(self, setup: Setup) -> CData:
        domain, tables = domain_of(setup), setup.tables
        ids, fields = set(self.settings.ids), {}
        if domain.reliable and self.settings.reliable and ids != {domain.settings.id}:
            fields = domain.reliable.group(self.group, ids - {domain.settings.id or 0})
            ids &= {domain.settings.id}
        sets = split_by_set(ids, domain.settings.bitstring_length)
        receivers = [(number, domain.bits(bits)) for number, bits in sets.items()]
        sources = self.settings.ports
        if sources is None:
            sources = tuple(name for name, port in setup.ports.items() if not port.external)
        allowed = {tables.worker.port_index(name) for name in sources}
        return tables.new(
            "struct dp_bier_group *",
            {
                "bier": domain.c,
                "receivers": tables.new("struct dp_bier_receivers[]", receivers),
                "count": len(receivers),
                "from_port": tables.new(
                    "bool[]", [at in allowed for at in range(len(setup.ports))]
                ),
                "core": tables.new("struct dp_port_list *", domain.port_list(domain.core)),
                "mtu": domain.settings.mtu or 0,
                "ttl": domain.settings.ttl,
            }
            | fields,
        )


@section("bier")
def install(setup: Setup, settings: Bier) -> None:
    setup.take_ethertype(lib.DP_ETHERTYPE_BIER, _Forward(), lib.DP_INTERNAL)
    domain = domain_of(setup)
    if domain.reliable:
        mtus = [setup.tables.worker.port(name).mtu for name in domain.core or setup.ports]
        domain.reliable.attach(min(*mtus, settings.mtu or 65535))
    for index, ingress in enumerate(settings.ingress):
        with located(f"ingress[{index}]"):
            action = _Ingress(group=str(ingress.group), settings=ingress)
            setup.route(Route(ingress.group, action=action))
    if settings.ingress:
        for prefix in set(_LINK_SCOPE) - ip.SPECIAL.keys():
            setup.routing.add_default(prefix, ip.LINK_SCOPE_ONLY)
