"""Compiles the [bier] section to the engine's tables."""

from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from ipaddress import IPv4Address, ip_network
from itertools import chain

from pydantic import Field

from dataplane.bier.bift import deterministic_tables, forwarding_masks, split_by_set
from dataplane.bier.membership.feature import Link, Membership, Place
from dataplane.bier.paths import Paths, find_paths
from dataplane.bier.reliable.install import Attachment
from dataplane.bier.settings import Bier, Ingress
from dataplane.engine.native import CData, lib, packed, words
from dataplane.engine.plugins.cfunction import CFunction
from dataplane.engine.plugins.declarations import Action, behaviour
from dataplane.engine.port import link_local
from dataplane.engine.rib import ip
from dataplane.engine.rib.feature import Feature
from dataplane.engine.rib.graph import Claims
from dataplane.engine.rib.ports import Ports
from dataplane.engine.rib.prefixes import fixed_table
from dataplane.engine.rib.routes import Route
from dataplane.engine.rib.setup import Setup
from dataplane.engine.workers.steps import Steps
from dataplane.inputs import InputError, IPNetwork, located

_ALL_GROUPS = (ip_network("ff00::/8"), ip_network("224.0.0.0/4"))
# Groups of interface or link scope stay where they are, whatever prefix a setting gives.
_LINK_SCOPE = (
    ip_network("224.0.0.0/24"),
    *(ip_network(f"ff{flags:x}{scope}::/16") for flags in range(16) for scope in range(3)),
)


def _bits(bitstring: int, length: int, setup: Setup) -> CData:
    return setup.keep(words(bitstring.to_bytes(length // 8)))


def _port_list(
    names: Iterable[str], setup: Setup, by_membership: bool = False
) -> tuple[CData, int, bool]:
    indexes = sorted({setup.port_index(name) for name in names})
    return setup.new("uint16_t[]", indexes), len(indexes), by_membership


def _link(name: str, setup: Setup) -> Link:
    """Queries come from the port's link-local address, and from its first IPv4 address if any."""
    given = [one.ip for one in setup.ask_ports(Ports.settings, name).addresses]
    own = [one for one in given if one.version == 4 or one.is_link_local]
    own += [link_local(setup.ask_ports(Ports.attachment, name).mac).ip, IPv4Address(0)]
    return Link(setup.port_index(name), {one.version: packed(one) for one in reversed(own)})


class Sinks(Feature):
    """A simulated host claims an action here, which gets the packets for this router's bit."""

    name = "bier sinks"

    def start(self, setup: Setup) -> None:
        self.actions: Claims[None, int] = Claims()


class _Domain:
    """The `struct dp_bier` that forwarding and every ingress group share."""

    def __init__(self, setup: Setup, settings: Bier) -> None:
        self._setup, self.settings = setup, settings
        self._length = settings.bitstring_length
        self.paths = find_paths(settings, setup)
        self.core = {hop.dev for one in {*self.paths.values()} for hop in chain(*one)}
        paths = self._by_set()
        sets = [
            self._set(paths[number]) if number in paths else {}
            for number in range(max(paths, default=-1) + 1)
        ]
        groups, egress = self._egress()
        self.c = self._setup.new(
            "struct dp_bier *",
            {
                "bift_id": settings.bift_id,
                "set_count": len(sets),
                "sets": self._setup.new("struct dp_bier_set[]", sets),
                "id": settings.id or 0,
                "words": self._length // 64,
                "length_code": self._length.bit_length() - 6,
                "vectors": lib.dp_best_vectors(),
                "ipv6_groups": setup.keep(fixed_table(groups, 6)).lpm[0],
                "ipv4_groups": setup.keep(fixed_table(groups, 4)).lpm[0],
                "egress": self._setup.new("struct dp_port_list[]", egress),
            },
        )
        self.reliable = None
        if settings.reliable:
            mtus = [
                setup.ask_ports(Ports.attachment, name).mtu for name in self.core or setup.ports
            ]
            self.reliable = Attachment(setup, settings, self.c, min(*mtus, settings.mtu or 65535))
        self.c.sink, *_ = setup.claimed(setup.feature(Sinks).actions, None) or [0]
        if settings.has_membership():
            self._attach_membership()

    def _by_set(self) -> dict[int, dict[int, Paths]]:
        """By set and bit position."""
        sets: dict[int, dict[int, Paths]] = defaultdict(dict)
        if self.settings.id:
            sets[(self.settings.id - 1) // self._length].clear()
        for one, paths in self.paths.items():
            number, position = divmod(one - 1, self._length)
            sets[number][position] = paths
        return sets

    def _set(self, paths: dict[int, Paths]) -> dict[str, object]:
        setup, bifts = self._setup, []
        best = {
            position: [hop.number for hop in one.best]
            for position, one in paths.items()
            if one.best
        }
        for table in deterministic_tables(best):
            masks = forwarding_masks(table, self._length)
            row_of = {next_hop: row for row, next_hop in enumerate(masks)}
            rows = [
                (_bits(mask, self._length, setup), next_hop) for next_hop, mask in masks.items()
            ]
            places = [row_of[table.get(position, 0)] for position in range(self._length)]
            bifts.append((setup.new("struct dp_bift_row[]", rows), setup.new("uint16_t[]", places)))
        fields = {"bifts": setup.new("struct dp_bift[]", bifts), "count": len(bifts)}
        lists = {one: [hop.number for hop in chain(*one)] for one in {*paths.values(), Paths()}}
        if any(hops[1:] for hops in lists.values()):
            alike = {
                one: (setup.new("uint16_t[]", hops), len(hops), len(one.best))
                for one, hops in lists.items()
            }
            each = [alike[paths.get(position, Paths())] for position in range(self._length)]
            fields["paths"] = setup.new("struct dp_bier_paths[]", each)
        return fields

    def _attach_membership(self) -> None:
        setup, settings = self._setup, self.settings
        names = {name for one in settings.egress or () if one.membership for name in one.ports}
        membership = setup.feature(Membership)
        endpoint = self.reliable.endpoint if self.reliable else None
        links = {name: _link(name, setup) for name in sorted(names)}
        place = Place(settings, links, settings.known_ids(), endpoint, self.c)
        self.c.membership = membership.c
        setup.on_commit(partial(membership.configure, place))
        setup.on_link(membership.follow_link)

    def _egress(self) -> tuple[dict[IPNetwork, int], list[tuple[CData, int, bool]]]:
        groups: dict[IPNetwork, int] = {}
        lists = [_port_list([], self._setup)]
        if self.settings.egress is None:
            ports = self._setup.ports
            lists.append(
                _port_list(
                    (name for name in ports.keys() - self.core if not ports[name].external),
                    self._setup,
                )
            )
            groups = dict.fromkeys(_ALL_GROUPS, 1)
        for index, egress in enumerate(self.settings.egress or ()):
            with located(f"egress[{index}]"):
                if egress.group in groups:
                    raise InputError(f"{egress.group} is listed twice; merge the ports")
                groups[egress.group] = len(lists)
                lists.append(_port_list(egress.ports, self._setup, egress.membership))
        return groups | dict.fromkeys(_LINK_SCOPE, len(lists)), [*lists, lists[0]]


def domain_of(setup: Setup) -> _Domain:
    return setup.shared("bier", _build_domain)


def _build_domain(setup: Setup) -> _Domain:
    if (settings := setup.settings("bier")) is None:
        raise InputError("it needs a [bier] section; add one")
    return _Domain(setup, settings)


@behaviour("BIER", function=CFunction("dp_bier_forward", parallel=True))
class _Forward(Action):
    def prepare(self, setup: Setup) -> CData:
        return domain_of(setup).c


@behaviour("BIER-ingress", function=CFunction("dp_bier_ingress", parallel=True))
class IngressAction(Action):
    group: str
    settings: Ingress = Field(repr=False)

    def prepare(self, setup: Setup) -> CData:
        domain = domain_of(setup)
        ids, fields = set(self.settings.ids), {}
        if self.settings.membership:
            ids, is_reliable = set(), domain.reliable and self.settings.reliable
            fields = domain.reliable.without_sender() if domain.reliable and is_reliable else {}
        elif domain.reliable and self.settings.reliable and ids != {domain.settings.id}:
            fields = domain.reliable.group(self.group, ids - {domain.settings.id or 0}, setup)
            ids &= {domain.settings.id}
        sets = split_by_set(ids, length := domain.settings.bitstring_length)
        receivers = [(number, _bits(bits, length, setup)) for number, bits in sets.items()]
        sources = self.settings.ports
        if sources is None:
            sources = tuple(name for name, port in setup.ports.items() if not port.external)
        allowed = {setup.port_index(name) for name in sources}
        return setup.new(
            "struct dp_bier_group *",
            {
                "bier": domain.c,
                "receivers": setup.new("struct dp_bier_receivers[]", receivers),
                "count": len(receivers),
                "from_port": setup.new("bool[]", [at in allowed for at in range(lib.DP_MAX_PORTS)]),
                "core": setup.new("struct dp_port_list *", _port_list(domain.core, setup)),
                "mtu": domain.settings.mtu or 0,
                "ttl": domain.settings.ttl,
                "by_membership": self.settings.membership,
            }
            | fields,
        )


@behaviour("membership", function=CFunction("dp_membership_receive"))
class _GroupMessages(_Forward):
    pass


class Multicast(Feature):
    name = "bier"
    domain: _Domain | None = None

    def commit(self, prepared: _Domain, steps: Steps) -> None:
        self.domain = prepared

    def close(self, steps: Steps) -> None:
        self.domain = None

    def prepare(self, setup: Setup, settings: Bier) -> _Domain:
        if domain_of(setup).c.membership:
            setup.listen("group_messages", _GroupMessages())
        setup.take_ethertype(lib.DP_ETHERTYPE_BIER, _Forward(), lib.DP_INTERNAL)
        if reliable := domain_of(setup).reliable:
            reliable.add_route(setup)
        for index, ingress in enumerate(settings.ingress):
            with located(f"ingress[{index}]"):
                action = IngressAction(group=str(ingress.group), settings=ingress)
                setup.route(Route(ingress.group, action=action))
        if settings.ingress:
            for prefix in set(_LINK_SCOPE) - ip.SPECIAL.keys():
                setup.add_default(prefix, ip.LINK_SCOPE_ONLY)
        return domain_of(setup)


install = Multicast.section()
