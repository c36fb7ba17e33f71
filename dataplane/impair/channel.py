"""A link's conditions, as the engine takes them."""

from dataplane.conditions import Conditions
from dataplane.engine.native import lib


def channel_fields(link: Conditions, seed: int) -> dict[str, object]:
    """Those of a `struct dp_channel`."""
    fields = {
        "byte_time": 8e9 / link.rate if link.rate else 0,
        "delay": round(link.delay * 1e9),
        "jitter": link.jitter * 1e9,
        "duplicate": link.duplicate,
        "queue": link.queue,
        "ethertype": lib.DP_ETHERTYPE_BIER if link.loses == "bier" else 0,
        "random": seed,
    }
    bad = link.burst or (link.burst_seconds or 0) * 1e9
    if not bad or not link.loss:
        return fields | {"loss": link.loss, "bad": True}
    good = bad * (link.burst_loss - link.loss) / link.loss
    return fields | {"loss": link.burst_loss, "lengths": (good, bad), "by_clock": not link.burst}
