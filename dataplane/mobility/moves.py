"""A whole move, as an orchestrator carries it out: section 3.3.2 of the thesis."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from dataplane.engine.state.views import Commanded
from dataplane.inputs import InputError, parse_ipv6, suggest

_POLL = 0.001
_LONGEST_ANSWER = 10  # seconds; a live gateway answers within its own patience
_LINK_NOTICE = 0.5  # seconds that a busy host may take to notice that a link has come up
_UP = ("present", "catching up")  # the latter with packets still in its buffer
Hook = Callable[[], object]
Gateways = Commanded | Sequence[Commanded]


class MoveError(RuntimeError):
    """A move has not come about. The text says where the workload's packets go now."""


@dataclass(frozen=True)
class Location:
    """`state` is "running" on `host`, or "migrating" from there `to` another; for `seconds` now."""

    workload: str
    state: str
    host: str
    to: str | None
    seconds: float


class _Workload:
    """One workload, as all its gateways see it."""

    def __init__(self, gateways: Gateways, address: object) -> None:
        self._gateways = list(gateways) if isinstance(gateways, Sequence) else [gateways]
        if not self._gateways:
            raise InputError("a move needs a gateway; name one")
        self.address = str(parse_ipv6(address))
        self.views = [self._call(gateway, "show") for gateway in self._gateways]
        self._hosts = [tuple(view["hosts"]) for view in self.views]

    def location(self) -> Location:
        """A gateway that has missed the start or the end of a move does not hide that move."""
        hosts = max(self._hosts, key=len)
        if not all(set(other) <= set(hosts) for other in self._hosts):
            places = " and ".join(sorted({"-".join(other) for other in self._hosts}))
            raise MoveError(
                f"the gateways have {self.address} on {places}; move it on one gateway at a time, "
                "with no hook, to where it is"
            )
        state, to = ("migrating", hosts[1]) if len(hosts) > 1 else ("running", None)
        return Location(
            self.address, state, hosts[0], to, self.views[self._hosts.index(hosts)]["seconds"]
        )

    def ask(self, *hosts: str) -> list[list[str]]:
        """By gateway, what these hosts say: present, catching up, absent, unknown or silent."""
        return [self._probe(index, along=hosts) for index in range(len(self._gateways))]

    def steer(self, *hosts: str, event: str | None = None) -> None:
        for index in range(len(self._gateways)):
            if self._hosts[index] != hosts:
                self._probe(index, then=hosts, event=event)

    def give_up(self) -> None:
        for gateway in self._gateways:
            self._call(gateway, "give_up")

    def _call(self, gateway: Commanded, name: str, **arguments: Any) -> Any:
        return gateway.command(f"mobility.{name}", address=self.address, **arguments)

    def _await(self, gateway: Commanded, name: str, **arguments: Any) -> Any:
        deadline = time.monotonic() + _LONGEST_ANSWER
        while (result := self._call(gateway, name, **arguments)) is None:
            if time.monotonic() > deadline:
                raise MoveError("a gateway's clock stands still; it must be a running LiveRouter")
            time.sleep(_POLL)
        return result

    def _probe(self, index: int, **arguments: Any) -> list[str]:
        gateway = self._gateways[index]
        token = self._await(gateway, "probe", expected=self._hosts[index], **arguments)
        self._hosts[index] = arguments.get("then", self._hosts[index])
        return list(self._await(gateway, "answer", token=token))


def locate(gateways: Gateways, workload: object) -> Location:
    """Where the gateways send a workload's packets."""
    return _Workload(gateways, workload).location()


def move(
    gateways: Gateways,
    workload: object,
    to: str,
    hook: Hook | None = None,
    *,
    undo: Hook | None = None,
    timeout: float = 30,
) -> Location:
    """Moves the workload with that address to the host `to`, and loses none of its packets.

    `hook()` is where a hypervisor does its part. If it raises, `undo()` is called, the gateways
    roll back, and MoveError is raised. After the hook the workload has `timeout` s to come up.
    """
    if not 0 <= timeout < 1e9:
        raise InputError(f"a timeout of {timeout} s is out of range; use 0 or more, below 1e9")
    moving = _Workload(gateways, workload)
    origin = _check_start(moving, to)
    try:
        moving.steer(origin, to, event="started")
        if hook:
            hook()
    except BaseException as error:
        outcome = _roll_back(moving, origin, to, undo)
        if not isinstance(error, Exception):
            error.add_note(outcome)
            raise
        why = str(error) or type(error).__name__
        raise MoveError(f"the move of {moving.address} failed: {why}; {outcome}") from error
    deadline = time.monotonic() + timeout
    while not _has_arrived(moving, origin, to):
        if time.monotonic() > deadline:
            moving.give_up()
            raise MoveError(
                f"after {timeout:g} s {moving.address} is not up on {to} alone; it stays "
                "migrating, which reaches it on either host, until the move is finished or aborted"
            )
        time.sleep(10 * _POLL)
    moving.steer(to, event="finished")
    return locate(gateways, workload)


def finish(gateways: Gateways, workload: object) -> Location:
    """Ends a move that was left migrating, at its destination."""
    moving, origin, to = _under_way(gateways, workload)
    left, came = moving.ask(origin, to)[0]
    if left in _UP and came not in _UP:
        raise MoveError(
            f"{moving.address} is up on {origin} and not on {to}; abort the move instead"
        )
    moving.steer(to, event="finished")
    return locate(gateways, workload)


def abort(gateways: Gateways, workload: object) -> Location:
    """Ends such a move at its origin, and sends there what has been buffered."""
    moving, origin, to = _under_way(gateways, workload)
    left, came = moving.ask(origin, to)[0]
    if came in _UP and left not in _UP:
        raise MoveError(
            f"{moving.address} is up on {to} and not on {origin}; finish the move instead"
        )
    moving.steer(to, origin)
    moving.steer(origin, event="rolled_back")
    return locate(gateways, workload)


def _under_way(gateways: Gateways, workload: object) -> tuple[_Workload, str, str]:
    moving = _Workload(gateways, workload)
    location = moving.location()
    if location.to is None:
        raise InputError(f"{moving.address} is running on {location.host}; there is no move to end")
    return moving, location.host, location.to


def _check_start(moving: _Workload, to: str) -> str:
    location, address = moving.location(), moving.address
    for view in moving.views:
        if to not in view["known"]:
            raise InputError(f"a gateway knows no host {to!r}; {suggest(to, view['known'])}")
    if location.to is not None:
        raise InputError(
            f"{address} is migrating from {location.host} to {location.to}; "
            "finish or abort that first"
        )
    if location.host == to:
        raise InputError(f"{address} is on {to} already; name another host")
    for answers in moving.ask(location.host, to):
        if "silent" in answers:
            raise MoveError(
                f"no answer came by way of {location.host} and {to}, so nothing was changed; "
                "check their SIDs, and the routes to them and back to the gateway's srv6.source"
            )
        if answers[1] == "unknown":
            raise MoveError(f"{to} has no port for {address}; add it to mobility.workloads there")
    return location.host


def _has_arrived(moving: _Workload, origin: str, to: str) -> bool:
    return all(left not in _UP and came == "present" for left, came in moving.ask(origin, to))


def _roll_back(moving: _Workload, origin: str, to: str, undo: Hook | None) -> str:
    """A move in the other direction, which brings back what `to` has buffered."""
    with suppress(
        InputError, MoveError
    ):  # a gateway that is lost must not keep `undo` from running
        moving.steer(to, origin)
    remark = ""
    try:
        if undo:
            undo()
    except Exception as error:
        remark = f"undoing it failed too: {error}; "
    try:
        return remark + _return(moving, origin, to, _LINK_NOTICE if undo else 0)
    except (InputError, MoveError) as error:
        return f"{remark}the gateways are not rolled back: {error}"


def _return(moving: _Workload, origin: str, to: str, patience: float) -> str:
    moving.steer(to, origin)
    deadline = time.monotonic() + patience
    there, back = moving.ask(to, origin)[0]
    while back not in _UP and time.monotonic() < deadline:
        time.sleep(10 * _POLL)
        there, back = moving.ask(to, origin)[0]
    if there in _UP and back not in _UP:
        moving.steer(origin, to)
        moving.give_up()
        return (
            f"it is up on {to} all the same, so it stays migrating until the move is "
            "finished or aborted"
        )
    moving.steer(origin, event="rolled_back")
    return f"rolled back to {origin}" + ("" if back in _UP else ", where it is not up")
