"""The tables of the programs in p4/, as their entries must know them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from dataplane.p4.targets import LIST_LENGTH, ProgramName, Target

# A prefix's key is its address and length. A ternary key has a value and a mask for each field.
Row = tuple[int, ...]
Entries = dict[str, dict[Row, Row]]  # by table and key, the action's values
Kind = Literal["exact", "lpm", "ternary"]
_MOST = {"exact": 1 << 19, "lpm": 65535, "ternary": 4096}
_LEAST = {"exact": 256, "lpm": 255, "ternary": 64}


@dataclass(frozen=True)
class Table:
    """`keys` and `values` are widths in bits. `holds` names its entries to users."""

    name: str
    kind: Kind
    keys: Row
    action: str
    values: Row
    holds: str
    copies: int = 1
    grows: bool = True  # with the servers and neighbours, so it is given room

    @property
    def size_setting(self) -> str:
        return f"{self.name.upper()}_SIZE"

    @property
    def most(self) -> int:
        return _MOST[self.kind]

    @property
    def instances(self) -> list[tuple[str, str]]:
        """The names in P4 of each copy, and of its action."""
        if self.copies == 1:
            return [(self.name, self.action)]
        return [(f"{self.name}_{n}", f"{self.action}_{n}") for n in range(self.copies)]

    def size_for(self, count: int) -> int:
        wanted = max(count * (1 + self.grows), _LEAST[self.kind])
        odd = self.kind == "lpm"
        return min(self.most, (1 << (wanted - 1 + odd).bit_length()) - odd)

    def bits(self, size: int) -> int:
        return self.copies * size * (sum(self.keys) + sum(self.values))


def tables_of(program: ProgramName, target: Target, settings: Mapping[str, int]) -> list[Table]:
    """In an order in which they may be filled under traffic: each names entries of those before."""
    tables = [
        Table("edge_addresses", "exact", (128,), "set_guarded", (1,), "guarded addresses"),
        Table("edge_prefixes", "lpm", (128,), "set_open", (1,), "guarded prefixes"),
        Table("neighbours", "exact", (12, 128), "set_link", (48, 48, 16), "neighbours"),
        Table("routes", "lpm", (128,), "set_route", (12, 128), "IPv6 routes"),
    ]
    if program != "bier":
        tables += [Table("segments", "exact", (12,), "set_sid", (128,), "SIDs", LIST_LENGTH)]
    if program == "shell":
        history, candidates = (settings["HISTORY_BITS"],), (settings["CANDIDATES_BITS"],)
        cells = "history lists (buckets times candidates)"
        tables += [
            Table("history", "exact", (8, 20, 2), "find", history, cells, grows=False),
            Table("candidates", "exact", (8, 20), "offer", candidates, "buckets", grows=False),
            Table("services", "exact", (128, 16), "set_service", (8, 2, 16, 128), "services"),
        ]
    if program == "srv6":
        tables += [Table("policies", "lpm", (128,), "set_policy", (1, 48, 16), "SRv6 routes")]
    if program == "bier":
        bits, holds = settings["BITSTRING_LENGTH"], "BIER neighbours, counted in each set"
        tables += [Table("one_neighbour", "ternary", (20, bits), "set_neighbour", (12, 128), holds)]
        if target.replicates:
            tables += [
                Table("copies", "exact", (20, 16), "set_copy", (bits, 48, 48), holds),
                Table("sets", "exact", (20,), "set_known", (bits, 16), "BIER sets"),
            ]
    return [*tables, Table("ports", "exact", (12,), "set_port", (48, 1), "ports")]
