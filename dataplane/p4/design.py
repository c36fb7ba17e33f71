"""What a target has been given: the file project.json, from which a later update starts."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field

from dataplane.files.storage import check_version, read_text
from dataplane.inputs import InputError, Model, Whole, checked, located
from dataplane.p4.tables import Entries, Row, Table, tables_of
from dataplane.p4.targets import TARGETS, ProgramName, Target, TargetName

VERSION, FILE = 1, "project.json"
_Count = Annotated[Whole, Field(ge=0, le=1 << 20)]
_DAMAGED = "it is damaged; restore it, or export a new project"


class _Stored(Model):
    program: ProgramName
    target: TargetName
    settings: dict[str, _Count]
    ports: dict[str, _Count]
    replicas: list[_Count]
    services: dict[str, tuple[_Count, _Count]]
    key_digests: dict[str, str] = Field(default_factory=dict)
    entries: dict[str, list[str]]  # lists, since a JSON object need not keep its order


@dataclass
class Design:
    """`settings` are those of settings.p4. Entries keep the order in which they were first added,
    since bmv2 names them by that."""

    program: ProgramName
    target: Target
    ports: dict[str, int]  # by name, from 0
    settings: dict[str, int] = field(default_factory=dict)
    entries: Entries = field(default_factory=dict)
    replicas: list[int] = field(default_factory=list)  # by BIER neighbour, its port
    services: dict[str, tuple[int, int]] = field(default_factory=dict)  # candidates and history
    key_digests: dict[str, str] = field(default_factory=dict)  # by service

    @property
    def top(self) -> str:
        return self.target.top(self.program)

    @property
    def tables(self) -> list[Table]:
        return tables_of(self.program, self.target, self.settings)

    def live(self, table: str) -> dict[Row, Row]:
        """Without the blanked entries of an exact table."""
        return {key: values for key, values in self.entries[table].items() if any(values)}

    def dumps(self) -> str:
        entries = {
            name: [f"{_text(key)} => {_text(values)}" for key, values in rows.items()]
            for name, rows in self.entries.items()
        }
        keys = vars(self) | {"target": self.target.name}
        del keys["entries"]
        return json.dumps({"version": VERSION, **keys, "entries": entries}, indent=1) + "\n"

    @classmethod
    def load(cls, folder: Path) -> Self:
        path = folder / FILE
        if not path.exists():
            raise InputError(
                f"{folder}: it has no {FILE}; give a folder that `dataplane p4 export` has written"
            )
        with located(path):
            text = read_text(path)
            try:
                keys = dict(json.loads(text))
            except (ValueError, TypeError, RecursionError):
                raise InputError(_DAMAGED) from None
            check_version(keys.pop("version", None), VERSION)
            stored = checked(_Stored, keys)
            design = cls(stored.program, TARGETS[stored.target], stored.ports, stored.settings)
            design.replicas, design.services = stored.replicas, stored.services
            design.key_digests = stored.key_digests
            try:
                for table in design.tables:
                    design.entries[table.name] = _rows(table, stored.entries[table.name])
                    if len(design.entries[table.name]) > design.settings[table.size_setting]:
                        raise ValueError
            except (KeyError, ValueError):
                raise InputError(_DAMAGED) from None
        return design


def _text(row: Row) -> str:
    return " ".join(f"{number:x}" for number in row)


def _row(text: str, widths: Row) -> Row:
    row = tuple(int(word, 16) for word in text.split())
    if any(number >> width for number, width in zip(row, widths, strict=True)):
        raise ValueError
    return row


def _rows(table: Table, texts: list[str]) -> dict[Row, Row]:
    widths = {
        "exact": table.keys,
        "lpm": (*table.keys, 8),
        "ternary": tuple(width for width in table.keys for _ in range(2)),
    }[table.kind]
    pairs = (text.split("=>") for text in texts)
    return {_row(key, widths): _row(values, table.values) for key, values in pairs}
