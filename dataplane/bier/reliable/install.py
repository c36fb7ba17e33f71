"""Compiles the [bier.reliable] section."""

from functools import partial

from dataplane.bier.reliable.endpoint import STATE_KEY, Endpoint, Sender, Shape
from dataplane.bier.reliable.policies import policy_fields
from dataplane.bier.reliable.settings import Reliable
from dataplane.bier.settings import Bier
from dataplane.engine.cfunction import CFunction
from dataplane.engine.native import CData, ffi, lib
from dataplane.engine.plugins import Action, behaviour
from dataplane.engine.routes import Route
from dataplane.engine.setup import Setup
from dataplane.inputs import InputError, located

_REPAIRS = {
    "bier": lib.DP_REPAIR_BIER,
    "unicast": lib.DP_REPAIR_UNICAST,
    "multicast": lib.DP_REPAIR_MULTICAST,
}
_TIMES = ("aggregation", "retry", "source_hold", "peer_hold", "timeout")
_COUNTS = (
    "sent",
    "delivered",
    "given_up",
    "nacks_sent",
    "nacks_passed_on",
    "repairs_as_source",
    "repairs_as_peer",
    "recovered_from_source",
    "recovered_from_peers",
)


def _shared(setup: Setup) -> CData:
    return setup.tables.shared(STATE_KEY, lambda: ffi.new("struct dp_reliable_settings *"))


@behaviour("reliable", function=CFunction("dp_reliable_receive"))
class _Receive(Action):
    def prepare(self, setup: Setup) -> CData:
        return _shared(setup)


@behaviour("reliable-feedback", function=CFunction("dp_reliable_feedback"), sid=True)
class _Feedback(Action):
    def prepare(self, setup: Setup) -> CData:
        return _shared(setup)


def _sid_fields(setup: Setup, settings: Reliable) -> dict[str, object]:
    if isinstance(settings.sids, str):
        low, high = (int(settings._sid(one) or 0) for one in (0, 0xFFFF))
        return {"sid": list(low.to_bytes(16)), "id_at": 16 - (low ^ high).bit_length() // 8}
    count = max(settings.sids) + 1
    table = b"".join(int(settings.sids.get(one, 0)).to_bytes(16) for one in range(count))
    return {"sids": setup.tables.new("uint8_t[]", table), "sid_count": count}


class Attachment:
    """Ties the router's endpoint to one configuration."""

    def __init__(self, setup: Setup, bier: Bier, c_bier: CData) -> None:
        assert bier.reliable and bier.id
        self._setup, self._bier, self._c_bier, self._settings = setup, bier, c_bier, bier.reliable
        self._groups: dict[str, tuple[Sender, set[int]]] = {}
        shape = Shape(
            bier.id,
            bier.bitstring_length,
            *(getattr(bier.reliable, key) for key in ("flows", "window", "cache")),
        )
        worker = setup.tables.worker
        self._endpoint: Endpoint = worker.state.get(STATE_KEY) or Endpoint(
            worker, shape, setup.router._random.getrandbits(64)
        )
        for key, value in vars(self._endpoint.shape).items():
            if getattr(shape, key) != value:
                raise InputError(
                    f"{key}: reliable multicast runs with {value}, which cannot change; "
                    "start a new router"
                )
        self._overhead = lib.DP_SHIM_SIZE + bier.reliable.peerstrings * bier.bitstring_length // 8

    def group(self, name: str, ids: set[int]) -> dict[str, object]:
        """The fields that make a `struct dp_bier_group` reliable."""
        sender = self._endpoint.groups.get(name) or Sender(self._bier.bitstring_length)
        self._groups[name] = (sender, ids)
        return {
            "reliable": self._endpoint.c,
            "sender": sender.c,
            "overhead": self._overhead,
            "most_payload": self._endpoint.c.slot_size,
        }

    def attach(self, core_mtu: int) -> None:
        setup, settings, endpoint = self._setup, self._settings, self._endpoint
        own_id = endpoint.shape.id
        with located("reliable"):
            fields = policy_fields(setup, settings.policy, endpoint.c, own_id)
            setup.route(Route(str(settings._sid(own_id)), action=_Feedback()))
        fields |= _sid_fields(setup, settings)
        fields |= {key: round(getattr(settings, key) * 1e9) for key in _TIMES}
        c = _shared(setup)
        c[0] = fields | {
            "bier": self._c_bier,
            "reliable": endpoint.c,
            "peerstrings": settings.peerstrings,
            "repair_mode": _REPAIRS[settings.repair],
            "peer_tries": settings.peer_tries,
            "ttl": self._bier.ttl,
            "retries": settings.retries or 0,
            "epsilon": settings.epsilon,
            "repair_gap": 10**9 // settings.repair_rate,
        }
        self._c_bier.reliable = setup.compile(_Receive())
        headers = lib.DP_BIER_HEADER + self._bier.bitstring_length // 8 + self._overhead
        reachable = {own_id}.union(*(one.ids for one in self._bier.neighbours))

        def begin() -> None:
            endpoint.worker.state[STATE_KEY] = endpoint
            endpoint.c.settings = c
            endpoint.reachable = frozenset(reachable)
            endpoint.max_size = min(core_mtu - headers, endpoint.c.slot_size)
            endpoint.keep_groups(self._groups)

        def end() -> None:
            if endpoint.c.settings == c:  # the next configuration lacks the section
                del endpoint.worker.state[STATE_KEY]
                endpoint.stop()

        if core_mtu - headers < 68:
            raise InputError(
                f"reliable: its {headers} bytes of headers leave no room in an MTU of {core_mtu}; "
                "use fewer peerstrings, or shorter bitstrings"
            )
        setup.when_installed.append(begin)
        setup.when_replaced.append(end)
        setup.when_called.append(endpoint.answer_call)
        for name in _COUNTS:
            setup.gauges[f"reliable_{name}"] = partial(getattr, endpoint.c.counts, name)
        setup.gauges["reliable_flows"] = lambda: int(endpoint.c.flow_count)
        setup.gauges["reliable_cached"] = lambda: int(endpoint.c.cached)
