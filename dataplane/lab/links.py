"""Has the routers' ports apply the conditions of a lab's links."""

from dataplane.conditions import Conditions
from dataplane.deploy.plan import Plan
from dataplane.inputs import InputError


def impair_links(plan: Plan) -> None:
    for pair in plan.addressing.pairs:
        link = pair[0].link
        ends = [end for end in pair if end.node in plan.topology.routers]
        if link.is_ideal:
            continue
        if not ends:
            raise InputError(
                f"links[{pair[0].number - 1}]: only a router can apply rate, delay or loss; "
                "put one between these hosts"
            )
        keys = {key: getattr(link, key) for key in Conditions.model_fields}
        keys["direction"] = "out" if len(ends) == 2 else "both"
        for end in ends:
            sections = plan.keys[end.node].setdefault("impair", {})
            if isinstance(sections, dict):  # anything else is refused with the other keys
                sections.setdefault(end.name, keys)
