"""Workloads and plans as JSON files."""

import json
import os
from pathlib import Path
from typing import Any, ClassVar, Self

from dataplane.files.storage import check_version, parse_json, read_text, write_text
from dataplane.inputs import Loaded, checked, located


class Document(Loaded):
    """A file that leaves its version out has version 1."""

    _VERSION: ClassVar[int] = 1

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Reads it from a JSON file. Raises InputError, with the place of the fault."""
        with located(path):
            keys = parse_json(read_text(Path(path)))
            check_version(keys.pop("version", 1), cls._VERSION)
            return checked(cls, keys).note_file(path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes it to a JSON file, with the format's version."""
        write_text(Path(path), json.dumps(self.as_json()) + "\n")

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def as_json(self) -> dict[str, Any]:
        keys = self.model_dump(mode="json", by_alias=True, exclude_none=True)
        return {"version": self._VERSION, **keys}
