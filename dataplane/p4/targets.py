"""What each target can hold, and how it numbers its ports."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

TargetName = Literal["sume", "bmv2"]
ProgramName = Literal["shell", "srv6", "bier"]

LIST_LENGTH, ID_BITS = 4, 12
MAX_SERVICES = 255
DATA_OFFSETS = (8, 11, 13, 15)


@dataclass(frozen=True)
class Target:
    """`wire` and `host` give the numbers of a port's two ends in P4."""

    name: TargetName
    title: str
    architecture: str
    ports: int
    wire: Callable[[int], int]
    host: Callable[[int], int]
    largest_mtu: int
    longest_bitstring: int
    memory_bits: int | None
    replicates: bool

    def top(self, program: ProgramName) -> str:
        return f"{program}_{self.architecture}"


SUME = Target(
    name="sume",
    title="the SUME",
    architecture="sume",
    ports=4,
    wire=lambda port: 1 << 2 * port,
    host=lambda port: 2 << 2 * port,
    largest_mtu=16384 // 8 - 14,  # the parser's MaxPacketRegion
    longest_bitstring=256,  # with the BIFT-id, in a ternary key of 512 bits
    memory_bits=1470 * 36 * 1024,  # all block RAM of its XC7VX690T
    replicates=False,
)
BMV2 = Target(
    name="bmv2",
    title="bmv2",
    architecture="v1model",
    ports=127,
    wire=lambda port: port + 1,
    host=lambda port: port + 129,
    largest_mtu=9216,
    longest_bitstring=2048,  # p4c's widest field
    memory_bits=None,
    replicates=True,
)
TARGETS = {target.name: target for target in (SUME, BMV2)}
