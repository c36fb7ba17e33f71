"""Policies in Python, which choose the peers that a NACK visits."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial

from dataplane.engine.native import CData, ffi, lib
from dataplane.engine.plugins.declarations import Choice
from dataplane.engine.plugins.threads import PluginThread
from dataplane.engine.rib.setup import Setup
from dataplane.engine.workers.steps import Steps
from dataplane.inputs import InputError, suggest

BUILT_IN = {
    "source": lib.DP_NO_PEERS,
    "random": lib.DP_RANDOM,
    "clustered": lib.DP_CLUSTERED,
    "epsilon-greedy": lib.DP_GREEDY,
}
_KIND = "peer policy "


@dataclass(frozen=True)
class Peers:
    """The BFR-ids of both peerstrings; and the packets lately asked of each, and brought by it."""

    near: tuple[int, ...]
    far: tuple[int, ...]
    asked: Mapping[int, int]
    repairs: Mapping[int, int]


def peer_policy(name: str) -> Callable[[Callable[[Peers], Iterable[int]]], Choice]:
    """Declares a plugin that `policy` can name. It returns up to four ids to ask, in that order."""
    if not isinstance(name, str) or name.lower() in BUILT_IN:
        raise InputError('a policy needs a name of its own; write @peer_policy("name")')
    return lambda function: Choice(_KIND + name, function)


def policy_fields(
    setup: Setup, name: str, reliable: CData, own_id: int
) -> tuple[dict[str, object], Callable[[], object] | None]:
    """Those of a `struct dp_reliable_settings`; and on a live router, what has the policy answer an
    open question."""
    if name.strip().lower() in BUILT_IN:
        return {"policy": BUILT_IN[name.strip().lower()]}, None
    choice = setup.registry().choice(_KIND + name)
    if choice is None:
        raise InputError(
            f"policy: there is no {name!r} (a plugin's file must be listed in `plugins`); "
            + suggest(name, BUILT_IN)
        )
    length = reliable.words * 64
    first = (own_id - 1) // length * length + 1

    def ids(string: CData) -> tuple[int, ...]:
        bits = f"{int.from_bytes(ffi.buffer(string, length // 8)):b}"[::-1]
        return tuple(first + position for position, bit in enumerate(bits) if bit == "1")

    def choose(question: CData) -> CData:
        near, far = ids(question.near), ids(question.far)
        merits = {one: question.merits[one - first] for one in (*near, *far)}
        asked = {one: merit.asked for one, merit in merits.items()}
        repairs = {one: merit.brought for one, merit in merits.items()}
        chosen = [one for one in choice.function(Peers(near, far, asked, repairs)) if one != own_id]
        if len(chosen) > lib.DP_MAX_PEERS:
            raise ValueError(f"a policy returns at most {lib.DP_MAX_PEERS} peers")
        return ffi.new("uint16_t[]", chosen)

    def answer() -> None:
        question = (steps := Steps()).read(reliable, "question")
        workers.look(steps, 0)
        if not question.open:
            return
        peers = ffi.new("uint16_t[]", 0)
        try:
            peers = choose(question)
        finally:
            (steps := Steps()).call(lib.dp_reliable_choose, reliable, peers, len(peers))
            workers.look(steps, 0)

    workers, name = setup.context.workers, choice.name
    thread = setup.plugin_thread(name, choice.function.__module__, partial(PluginThread, name))
    ask = partial(thread.submit, answer, name)
    if workers.threads:
        return {"policy": lib.DP_BY_HOOK}, ask
    handle = setup.keep(ffi.new_handle(ask))
    return {"policy": lib.DP_BY_HOOK, "ask": lib.dp_python_call, "handle": handle}, None
