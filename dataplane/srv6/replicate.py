"""Replication segments: RFC 9524."""

from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from dataplane.engine.native import CData, ffi, lib
from dataplane.engine.plugins.cfunction import CFunction
from dataplane.engine.plugins.declarations import Action, behaviour, with_traits
from dataplane.engine.rib.setup import Setup
from dataplane.inputs import MAIN_TABLE, InputError, Name, Table, Whole
from dataplane.srv6.keys import keyring_of
from dataplane.srv6.srh import Segments, Srh
from dataplane.srv6.steering import aim, fill_tunnel

Branch = Annotated[
    Segments, BeforeValidator(lambda one: one if isinstance(one, list | tuple) else [one])
]


@with_traits(repeated=("branch",))
@behaviour("End.Replicate", function=CFunction("dp_srv6_replicate", parallel=True), sid=True)
class EndReplicate(Action):
    """Sends a copy down each branch: to its last address, through any that stand before that.

    With `oif` or `table` it is a leaf too. It then sends multicast and Ethernet frames on the ports
    `oif`, and routes the rest. `threshold` is the least hop limit that it accepts.
    """

    branches: tuple[Branch, ...] = Field(
        default=(), validation_alias="branch", max_length=lib.DP_MAX_BRANCHES
    )
    oif: tuple[Name, ...] = ()
    table: Table | None = None
    threshold: Annotated[Whole, Field(ge=0, le=255)] = 0

    @model_validator(mode="after")
    def _check_copies(self) -> Self:
        if not (self.branches or self.oif or self.table):
            raise InputError("it sends no copy; add `branch SID`, `oif PORT` or `table N`")
        for listed in (self.branches, self.oif):
            if len(set(listed)) < len(listed):
                raise InputError(
                    "a branch or port is listed twice, and would get two copies; keep one"
                )
        return self

    def prepare(self, setup: Setup) -> CData:
        branches = setup.new("struct dp_branch[]", len(self.branches))
        for branch, (*path, sid) in zip(branches, self.branches, strict=True):
            branch.sid = list(sid.packed)
            if path:
                fill_tunnel(ffi.addressof(branch, "path"), Srh(tuple(path)), setup, reduced=True)
            else:
                aim(ffi.addressof(branch, "path"), sid, 0, setup)
        ports = [setup.port_index(name) for name in self.oif]
        return setup.new(
            "struct dp_replication *",
            {
                "keyring": keyring_of(setup).c,
                "threshold": self.threshold,
                "leaf": bool(self.oif or self.table),
                "table": setup.table_id(self.table or MAIN_TABLE),
                "branches": branches,
                "branch_count": len(branches),
                "ports": setup.new("uint16_t[]", ports),
                "port_count": len(ports),
            },
        )
