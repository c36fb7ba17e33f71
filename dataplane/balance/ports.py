"""Sets of numbers as users write them: a service's ports, and a health check's HTTP statuses."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache, partial
from typing import Annotated, Any

from pydantic import PlainValidator

from dataplane.engine.native import ffi, lib
from dataplane.engine.rib.setup import Setup
from dataplane.inputs import InputError, IPAddress, parse_address

MAX_RANGES = 256
Numbers = int | str  # one, or several as in "80,443,8000-8100": sorted, and joined where they touch
_PART = re.compile(r"\s*([0-9]{1,9})\s*(?:[-\u2013]\s*([0-9]{1,9})\s*)?")


def _parse(given: object, kind: str, least: int, most: int, example: str) -> Numbers:
    if isinstance(given, bool):
        raise InputError(f"write a number here, or several: {example}")
    items = given if isinstance(given, list | tuple) else [given]
    parts = [part for one in items[: MAX_RANGES + 1] for part in str(one).split(",", MAX_RANGES)]
    if len(parts) > MAX_RANGES:
        raise InputError(f"it may have at most {MAX_RANGES} numbers and ranges; use wider ranges")
    ranges = []
    for part in parts or [""]:
        if not (match := _PART.fullmatch(part.removesuffix(".0"))):
            raise InputError(f"{part!r:.80} is not {kind}; write it like {example}")
        first, last = int(match[1]), int(match[2] or match[1])
        if first > last:
            raise InputError(f"{first}-{last} runs backwards; write {last}-{first}")
        if first < least or last > most:
            raise InputError(f'{part.strip()} is not allowed: it must be within "{least}-{most}"')
        ranges.append((first, last))
    joined: list[tuple[int, int]] = []
    for first, last in sorted(ranges):
        if joined and first <= joined[-1][1] + 1:
            first, last = joined[-1][0], max(last, joined.pop()[1])
        joined.append((first, last))
    text = ",".join(f"{first}-{last}" if last > first else str(first) for first, last in joined)
    return int(text) if text.isdecimal() else text


parse_ports = partial(
    _parse, kind="a port", least=1, most=65535, example='80, "8000-8100" or [80, 443]'
)
parse_statuses = partial(
    _parse, kind="an HTTP status", least=200, most=lib.DP_STATUSES - 1, example='200 or "200-399"'
)
_WRITTEN = int | str | Sequence[int | str]
Ports = Annotated[Numbers, PlainValidator(parse_ports, json_schema_input_type=_WRITTEN)]
Statuses = Annotated[Numbers, PlainValidator(parse_statuses, json_schema_input_type=_WRITTEN)]


@lru_cache(256)
def bits_of(numbers: Numbers) -> int:
    """With a bit for each number."""
    ends = ([*map(int, part.split("-"))] for part in str(numbers).split(","))
    return sum((2 << part[-1]) - (1 << part[0]) for part in ends)


def first_of(bits: int) -> int:
    return (bits & -bits).bit_length() - 1


def endpoint(address: IPAddress, port: Numbers) -> str:
    return f"[{address}]:{port}" if address.version == 6 else f"{address}:{port}"


def parse_service(text: str) -> tuple[IPAddress, Numbers, str]:
    """The VIP, the ports and any protocol of a name like `192.0.2.1:8000-8100/tcp`."""
    match = re.fullmatch(r"(?:\[(.+)\]|([^:]+)):([0-9][0-9,-]*)(?:/(.*))?", text.strip().lower())
    if not match:
        raise InputError(
            f"{text!r:.100} is not an address and port; "
            "write it like [2001:db8::1]:80 or 192.0.2.1:80"
        )
    return parse_address(match[1] or match[2]), parse_ports(match[3]), match[4] or ""


class SharedPorts:
    """Those of the services at one VIP and protocol. One with a single port takes it from a set."""

    def __init__(self, name: str, ports: Iterable[Numbers]) -> None:
        kinds = defaultdict[type, list[Any]](list)
        for one in ports:
            kinds[type(one)].append(one)
        self._singles, seen = sum(1 << one for one in {*kinds[int]}) if kinds[str] else 0, 0
        for one in kinds[str]:
            if twice := seen & self.bits(one):
                raise InputError(
                    f"{name} has port {first_of(twice)} in two ranges or lists; keep it in one"
                )
            if not self.bits(one):
                raise InputError(f"{name} has each of the ports {one} on its own too; remove some")
            seen |= self.bits(one)

    def bits(self, ports: Numbers) -> int:
        return 1 << ports if isinstance(ports, int) else bits_of(ports) & ~self._singles

    def fields(self, ports: Numbers, setup: Setup) -> dict[str, Any]:
        """As the engine's services and applications have them."""
        if isinstance(ports, int):
            return {"port": ports, "ports": ffi.NULL}
        bits = self.bits(ports)
        return {
            "port": first_of(bits),
            "ports": setup.new("uint8_t[]", bits.to_bytes(8192, "little")),
        }
