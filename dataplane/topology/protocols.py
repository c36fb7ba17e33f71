"""Configurations of BIRD and FRR for a lab's routers."""

from collections.abc import Iterator, Mapping

from dataplane.inputs import IPAddress, IPNetwork
from dataplane.topology.addressing import Addressing, Attachment

FIRST_AS, _MOST_PREPENDS = 4_200_000_000, 16  # RFC 6996


class Speaker:
    """One router. `announced` has the next hop of each prefix that it announces, or None."""

    def __init__(
        self, addressing: Addressing, name: str, announced: Mapping[IPNetwork, IPAddress | None]
    ) -> None:
        assert addressing.topology.routing
        self._addressing, self._announced = addressing, announced
        self._settings, self._number = addressing.topology.routing, addressing.numbers[name]
        self._id, self._name = f"10.255.{self._number >> 8}.{self._number & 255}", name
        self._bfd = round(self._settings.bfd * 1000)
        routers, ends = addressing.topology.routers, addressing.attachments[name]
        self.links = [end for end in ends if addressing.peer(end).node in routers]

    def configuration(self) -> str:
        settings = self._settings
        lines = self._bird() if settings.daemon == "bird" else self._frr()
        given = self._addressing.expand([settings.config, settings.extra.get(self._name, "")])
        return "\n".join([*lines, *given, ""])

    def _sessions(self) -> Iterator[tuple[Attachment, int, IPAddress, int, int]]:
        """Of BGP: the link, IP version, peer, its AS, and the prepends that stand for the cost."""
        for end in self.links:
            peer, prepends = self._addressing.peer(end), min(_cost(end) - 1, _MOST_PREPENDS)
            system = FIRST_AS + self._addressing.numbers[peer.node]
            yield from ((end, one, peer.address(one), system, prepends) for one in (4, 6))

    def _bird(self) -> Iterator[str]:
        bfd = "bfd on;" * bool(self._bfd)
        yield f"router id {self._id};\nlog stderr all;\nprotocol device {{}}"
        yield 'protocol direct { ipv4; ipv6; check link on; interface -"lo", "*"; }'
        if self._bfd:
            yield f'protocol bfd {{ interface "*" {{ interval {self._bfd} ms; multiplier 3; }}; }}'
        for version in (4, 6):
            export = "export where source != RTS_DEVICE;"
            yield f"protocol kernel {{ merge paths on; ipv{version} {{ {export} }}; }}"
            yield f"protocol static {{\n  ipv{version};"
            for prefix, via in self._announced.items():
                if prefix.version == version:
                    yield f"  route {prefix} {f'via {via}' if via else 'unreachable'};"
            yield "}"
        for version in (4, 6) if self._settings.protocol == "ospf" else ():
            export = "export where source ~ [RTS_STATIC, RTS_DEVICE];"
            yield f"protocol ospf v3 ospf{version} {{\n  ipv{version} {{ {export} }};\n  area 0 {{"
            for end in self.links:
                timers = f"hello 1; dead 4; retransmit 2; {bfd}"
                yield f'    interface "{end.name}" {{ type ptp; cost {_cost(end)}; {timers} }};'
            yield "  };\n}"
        own = FIRST_AS + self._number
        for end, version, peer, system, prepends in self._sessions():
            if self._settings.protocol == "bgp":
                export = f"export filter {{ {f'bgp_path.prepend({own}); ' * prepends}accept; }};"
                yield f"protocol bgp link{end.number}_ipv{version} {{"
                yield f"  local as {own};\n  neighbor {peer} as {system};\n  hold time 9; {bfd}"
                yield "  connect delay time 1; connect retry time 1; error wait time 1, 2;"
                yield f"  ipv{version} {{ import all; {export} }};\n}}"

    def _frr(self) -> Iterator[str]:
        if self._bfd:
            intervals = f"  receive-interval {self._bfd}\n  transmit-interval {self._bfd}"
            yield f"bfd\n profile lab\n{intervals}\n exit\nexit"
        for prefix, via in self._announced.items():
            yield f"{'ip' if prefix.version == 4 else 'ipv6'} route {prefix} {via or 'reject'}"
        protocols = {"ospf": self._frr_ospf, "isis": self._frr_isis, "bgp": self._frr_bgp}
        yield from protocols[self._settings.protocol]()

    def _frr_ospf(self) -> Iterator[str]:
        """Its OSPFv3 carries only IPv6, so OSPFv2 runs beside that."""
        for process, word, setting in (
            ("ospf", "ospf", "ip ospf"),
            ("ospf6", "ospf6", "ipv6 ospf6"),
        ):
            yield f"router {process}\n {word} router-id {self._id}"
            yield " redistribute connected\n redistribute static\n timers lsa min-arrival 0"
            yield " timers throttle spf 0 20 200" + "\n timers throttle lsa all 0" * (
                word == "ospf"
            )
            yield "exit"
            for end in self.links:
                options = [
                    "area 0",
                    "network point-to-point",
                    "hello-interval 1",
                    "dead-interval 4",
                ]
                options += [f"cost {_cost(end)}", *["bfd", "bfd profile lab"] * bool(self._bfd)]
                yield from (f"interface {end.name}", *(f" {setting} {x}" for x in options), "exit")

    def _frr_isis(self) -> Iterator[str]:
        yield f"router isis lab\n net 49.0001.0000.0000.{self._number:04x}.00"
        yield " is-type level-2-only\n lsp-gen-interval 1\n spf-interval 1"
        for source in ("connected", "static"):
            yield from (f" redistribute ipv{version} {source} level-2" for version in (4, 6))
        yield "exit"
        for end in self.links:
            options = ["network point-to-point", "hello-interval 1", "hello-multiplier 4"]
            options += [f"metric {_cost(end)}", *["bfd", "bfd profile lab"] * bool(self._bfd)]
            yield f"interface {end.name}\n ip router isis lab\n ipv6 router isis lab"
            yield from (*(f" isis {one}" for one in options), "exit")

    def _frr_bgp(self) -> Iterator[str]:
        own = FIRST_AS + self._number
        for end, version, _, _, prepends in self._sessions():
            yield f"route-map link{end.number}_ipv{version} permit 10"
            yield f" set as-path prepend {f'{own} ' * prepends}\nexit" if prepends else "exit"
        yield f"router bgp {own}\n bgp router-id {self._id}\n no bgp default ipv4-unicast"
        yield " no bgp ebgp-requires-policy\n bgp bestpath as-path multipath-relax\n timers bgp 3 9"
        for end, version, peer, system, _ in self._sessions():
            options = [f"remote-as {system}", "timers connect 1"]
            options += ["bfd", "bfd profile lab"] * bool(self._bfd)
            yield from (f" neighbor {peer} {one}" for one in options)
            yield f" address-family ipv{version} unicast\n  neighbor {peer} activate"
            yield f"  neighbor {peer} route-map link{end.number}_ipv{version} out"
            yield "  redistribute connected\n  redistribute static\n exit-address-family"
        yield "exit"


def _cost(end: Attachment) -> int:
    return min(max(round(end.link.cost), 1), 65535)
