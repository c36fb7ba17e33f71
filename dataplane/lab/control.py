"""Control sockets for a lab's routers."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from dataplane.control.config import Config
from dataplane.control.operator import Operator
from dataplane.control.server import serve
from dataplane.deploy.plan import Plan
from dataplane.inputs import InputError, located
from dataplane.lab.lab import Lab
from dataplane.lab.links import impair_links
from dataplane.topology import Topology


def _wiring(plan: Plan) -> object:
    return (
        plan.addressing.numbers,
        plan.topology.routing,
        [(link.ends, link.mtu, link.driver) for link in plan.topology.links],
    )


def _reread(lab: Lab, file: Path, router: str) -> Config:
    plan = Plan(Topology.load(file), live=True)
    with located(file):
        if _wiring(plan) != _wiring(lab.plan):
            raise InputError("its nodes, links or `routing` have changed; start the lab anew")
        impair_links(plan)
    return plan.config(router)


@contextmanager
def control_sockets(lab: Lab, file: Path, folder: Path) -> Iterator[None]:
    """Each has its router's name. A reload takes that router's part of `file`."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot make it ({error.strerror}); choose another") from None
    with ExitStack() as servers:
        for name, router in lab.routers.items():
            operator = Operator(router, partial(_reread, lab, file, name))
            servers.enter_context(serve(operator, folder / name))
        yield
