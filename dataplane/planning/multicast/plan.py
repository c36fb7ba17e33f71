"""What a planner decides."""

from typing import Annotated

from pydantic import ConfigDict, Field

from dataplane.inputs import Finite, Model, Whole
from dataplane.planning.documents import Document
from dataplane.planning.graph import Id

Stage = Annotated[Whole, Field(ge=0)]


class Hop(Model):
    """Traffic that has passed `stage` services crosses a link."""

    source: Id = Field(alias="from")
    target: Id = Field(alias="to")
    stage: Stage = 0


class Visit(Model):
    """The chain's service number `stage`, from 0, runs at `node`."""

    node: Id
    stage: Stage


class Tree(Model):
    """A session's way through the network, or the `reason` why it has none.

    `cost` is that of its links. Without `destinations` it has those of the workload's session.
    """

    model_config = ConfigDict(extra="ignore")
    id: Id
    admitted: bool = True
    reason: str | None = None
    cost: Finite | None = None
    destinations: tuple[Id, ...] | None = None
    links: tuple[Hop, ...] = ()
    services: tuple[Visit, ...] = ()


class Plan(Document):
    """A tree, or the reason for a refusal, for each of the `sessions`."""

    model_config = ConfigDict(extra="ignore")
    sessions: tuple[Tree, ...]
