"""The changes that commands have made, which the router's file does not have."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

from dataplane.engine.runtime.batch import Batch
from dataplane.inputs import InputError

MAX_KEPT = 100_000
_MOST_NOTED, _MOST_NAMED = 1000, 20  # of the route changes that are not kept
log = logging.getLogger("dataplane")


class History:
    """Each line is filed under what it is about, so it replaces an earlier line about the same."""

    def __init__(self, saved: Mapping[str, Any]) -> None:
        self.kept: dict[str, str] = dict(saved.get("kept", ()))
        self.passing: dict[str, str] = dict(saved.get("passing", ()))  # until the next reload
        self.skipped: set[str] = set()  # kept lines that do not fit the configuration
        self._unnoted: int = saved.get("unnoted", 0)

    def check_room(self, lines: Sequence[str]) -> None:
        if len(self.kept) + len(lines) > MAX_KEPT:
            raise InputError(
                f"a router keeps at most {MAX_KEPT} changes; put them in its file, and reload"
            )

    def record(self, lines: Sequence[str], batch: Batch, keep: bool) -> None:
        most = len(lines) if keep else max(0, _MOST_NOTED - len(self.passing))
        self._unnoted += max(0, len(batch.routes) - most)
        if not most and not batch.others:
            return
        own = self.kept if keep else self.passing
        for index, subject in sorted(batch.subjects(most).items()):
            for filed in (own, self.passing) if keep else (own,):
                filed.pop(subject, None)
                if index in batch.others:  # a line about a port outdates those about its addresses
                    for part in [one for one in filed if one.startswith(f"{subject} ")]:
                        del filed[part]
            own[subject] = lines[index].strip()

    def drop_passing(self, cause: str) -> None:
        """Warns of the changes that were not kept."""
        self.warn(cause)
        self.passing, self._unnoted = {}, 0

    def warn(self, cause: str) -> None:
        if not self.passing:
            return
        lines = sorted(self.passing.items(), key=lambda pair: pair[0].startswith("route "))
        named = [repr(line) for _, line in lines[:_MOST_NAMED]]
        if more := len(lines) + self._unnoted - len(named):
            named.append(f"and {more} more")
        log.warning(
            "%s these changes that commands have made, "
            "unless the file has them too: %s. Use --keep to make a "
            "change last.",
            cause,
            ", ".join(named),
        )

    def save(self) -> dict[str, Any]:
        """Lists, because the state file sorts the keys of tables."""
        if not self.kept and not self.passing:
            return {}
        lists = {"kept": [*self.kept.items()], "passing": [*self.passing.items()]}
        return {**lists, "unnoted": self._unnoted}
