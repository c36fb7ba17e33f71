"""Compiles the [bier.reliable] section."""

from dataplane.bier.reliable.endpoint import Reliability, Shape
from dataplane.bier.reliable.policies import policy_fields
from dataplane.bier.reliable.settings import Reliable
from dataplane.bier.settings import Bier
from dataplane.engine.native import CData, lib
from dataplane.engine.plugins.cfunction import CFunction
from dataplane.engine.plugins.declarations import Action, behaviour
from dataplane.engine.rib.routes import Route
from dataplane.engine.rib.setup import Setup
from dataplane.engine.workers.steps import Steps
from dataplane.inputs import InputError, located

_REPAIRS = {
    "bier": lib.DP_REPAIR_BIER,
    "unicast": lib.DP_REPAIR_UNICAST,
    "multicast": lib.DP_REPAIR_MULTICAST,
}
_TIMES = ("aggregation", "retry", "source_hold", "peer_hold", "timeout")


@behaviour("reliable", function=CFunction("dp_reliable_receive"))
class _Receive(Action):
    def prepare(self, setup: Setup) -> CData:
        return setup.feature(Reliability).settings


@behaviour("reliable-feedback", function=CFunction("dp_reliable_feedback"), sid=True)
class _Feedback(_Receive):
    pass


def _sid_fields(setup: Setup, settings: Reliable) -> dict[str, object]:
    if isinstance(settings.sids, str):
        low, high = (int(settings.sid_of(one) or 0) for one in (0, 0xFFFF))
        return {"sid": list(low.to_bytes(16)), "id_at": 16 - (low ^ high).bit_length() // 8}
    count = max(settings.sids) + 1
    table = b"".join(int(settings.sids.get(one, 0)).to_bytes(16) for one in range(count))
    return {"sids": setup.new("uint8_t[]", table), "sid_count": count}


class Attachment:
    """Ties the router's endpoint to one configuration."""

    def __init__(self, setup: Setup, bier: Bier, c_bier: CData, core_mtu: int) -> None:
        assert bier.reliable and bier.id
        settings, self._feature = bier.reliable, setup.feature(Reliability)
        self._sid, self._length = settings.sid_of(bier.id), bier.bitstring_length
        shape = Shape(bier.id, self._length, settings.flows, settings.window, settings.cache)
        self.endpoint = endpoint = self._feature.endpoint_for(shape, setup)
        self._overhead = lib.DP_SHIM_SIZE + settings.peerstrings * self._length // 8
        headers = lib.DP_BIER_HEADER + self._length // 8 + self._overhead
        if core_mtu - headers < 68:
            raise InputError(
                f"reliable: its {headers} bytes of headers leave no room in an MTU of {core_mtu}; "
                "use fewer peerstrings, or shorter bitstrings"
            )
        with located("reliable"):
            fields, ask_policy = policy_fields(setup, settings.policy, endpoint.c, bier.id)
        fields |= _sid_fields(setup, settings)
        fields |= {key: round(getattr(settings, key) * 1e9) for key in _TIMES}
        fields |= {
            "bier": c_bier,
            "reliable": endpoint.c,
            "peerstrings": settings.peerstrings,
            "repair_mode": _REPAIRS[settings.repair],
            "peer_tries": settings.peer_tries,
            "ttl": bier.ttl,
            "retries": settings.retries or 0,
            "epsilon": settings.epsilon,
            "repair_gap": 10**9 // settings.repair_rate,
        }
        c_bier.reliable = setup.compile(_Receive())

        def commit(steps: Steps) -> None:
            steps.store(self._feature.settings, fields)
            steps.set(endpoint.c, settings=self._feature.settings)
            self._feature.endpoint, endpoint.ask_policy = endpoint, ask_policy
            endpoint.reachable = bier.known_ids()
            endpoint.max_size = min(core_mtu - headers, endpoint.c.slot_size)

        setup.on_commit(commit)

    def add_route(self, setup: Setup) -> None:
        setup.route(Route(str(self._sid), action=_Feedback()))

    def group(self, name: str, ids: set[int], setup: Setup) -> dict[str, object]:
        """The fields that make a `struct dp_bier_group` reliable."""
        endpoint, user = self.endpoint, object()
        sender = setup.keep(endpoint.group_sender(name))
        setup.on_commit(lambda steps: endpoint.start_group(name, sender, ids, user, steps))
        setup.on_retire(lambda steps: endpoint.end_group(name, user, steps))
        return self.without_sender() | {"sender": sender.c}

    def without_sender(self) -> dict[str, object]:
        """For a group with membership, whose channels have the senders."""
        c = self.endpoint.c
        return {"reliable": c, "overhead": self._overhead, "most_payload": c.slot_size}
