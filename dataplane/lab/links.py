"""Has the routers' ports apply the conditions of a lab's links."""

from dataplane.conditions import Conditions
from dataplane.deploy.plan import Plan
from dataplane.inputs import InputError, located


def impairments(plan: Plan, number: int, conditions: Conditions) -> dict[str, dict[str, object]]:
    """By router, the keys of [impair] that give a link those conditions."""
    ends = [end for end in plan.addressing.pairs[number - 1] if end.node in plan.topology.routers]
    if not ends:
        raise InputError("only a router can apply rate, delay or loss; put one between these hosts")
    keys = {key: getattr(conditions, key) for key in Conditions.model_fields}
    keys["direction"] = "out" if len(ends) == 2 else "both"
    return {end.node: {end.name: keys} for end in ends}


def impair_links(plan: Plan) -> None:
    for index, link in enumerate(plan.topology.links):
        with located(f"links[{index}]"):
            found = {} if link.is_ideal else impairments(plan, index + 1, link)
        for router, keys in found.items():
            given = plan.keys[router].get("impair", {})
            if isinstance(given, dict):  # anything else is refused with the other keys
                plan.keys[router]["impair"] = keys | given
