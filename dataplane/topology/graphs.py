"""Turns a NetworkX graph into a topology's keys."""

import math
from collections import Counter
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

from dataplane.inputs import InputError, has_control_characters, located, parse_rate, parse_seconds

_EARTH_RADIUS, _SPEED_IN_FIBRE = 6_371e3, 2e8  # in metres and seconds
_LONGEST_KM = 3600 * _SPEED_IN_FIBRE / 1000  # an hour's delay
_COORDINATES = (("longitude", "latitude"), ("lon", "lat"), ("long", "lat"), ("lng", "lat"))
MAX_NODES = MAX_LINKS = 1_000_000
MAX_NAME = 200
Place = tuple[float, float]


def check_size(nodes: float = 0, links: float = 0) -> None:
    for what, count, most in (("nodes", nodes, MAX_NODES), ("links", links, MAX_LINKS)):
        if count > most:
            raise InputError(f"a network has up to {most} {what}; use fewer")


def keys_of(graph: Any) -> dict[str, Any]:
    """Every node is a router. Of the edges between two nodes, either way, the cheapest is kept."""
    check_size(len(graph), graph.number_of_edges())
    nodes = {str(node): _lowered(data) for node, data in graph.nodes(data=True)}
    if len(nodes) < len(graph):
        raise InputError("two nodes have ids that are the same as text; rename one")
    coordinates = {name: _coordinates(data) for name, data in nodes.items()}
    links: dict[frozenset[str], dict[str, Any]] = {}
    for *pair, data in graph.edges(data=True):
        ends = (str(pair[0]), str(pair[1]))
        link = _link(ends, _lowered(data))
        if ends[0] != ends[1] and link["cost"] < links.get(frozenset(ends), {}).get(
            "cost", math.inf
        ):
            links[frozenset(ends)] = link
    _add_delays(links.values(), coordinates)
    return {
        "routers": {
            name: {
                "label": _label(name, data),
                "position": coordinates[name] or _place(data, "x", "y"),
            }
            for name, data in nodes.items()
        },
        "links": [*links.values()],
        "terminals": [str(node) for node in graph.graph.get("terminals", ())],
    }


def named_by_labels(keys: dict[str, Any]) -> dict[str, Any]:
    """A router keeps its id if its label is missing, repeated, or the id of another."""
    labels = {name: (one["label"] or "").strip() for name, one in keys["routers"].items()}
    counts = Counter([*labels.values(), *labels])
    names = {
        name: label
        if counts[label] == 1 and 1 <= len(label) <= MAX_NAME and not has_control_characters(label)
        else name
        for name, label in labels.items()
    }
    return {
        "routers": {names[name]: one for name, one in keys["routers"].items()},
        "links": [one | {"ends": (*map(names.get, one["ends"]),)} for one in keys["links"]],
        "terminals": [names[name] for name in keys["terminals"]],
    }


def _lowered(data: Mapping[Any, Any]) -> dict[str, Any]:
    return {
        str(key).lower(): value
        for key, value in data.items()
        if value is not None and not (isinstance(value, str) and not value.strip())
    }


def _label(name: str, data: Mapping[str, Any]) -> str | None:
    if "label" in data:
        return None if data["label"] == "None" else str(data["label"])
    return str(data["name"]) if str(data.get("name", name)) != name else None


def _coordinates(data: Mapping[str, Any]) -> Place | None:
    return next(filter(None, (_place(data, *keys) for keys in _COORDINATES)), None)


def _place(data: Mapping[str, Any], across: str, up: str) -> Place | None:
    try:
        x, y = map(
            float, data["pos"] if across == "x" and "pos" in data else (data[across], data[up])
        )
    except (KeyError, TypeError, ValueError, OverflowError):
        return None
    return (x, y) if math.isfinite(x) and math.isfinite(y) else None


def _link(ends: tuple[str, str], data: Mapping[str, Any]) -> dict[str, Any]:
    with located(f"the edge from {ends[0]} to {ends[1]}"):
        given = data.get("cost", data.get("weight", 1))
        try:
            cost = float(given)
        except (TypeError, ValueError, OverflowError):
            cost = math.nan
        if not 0 <= cost <= 1e15:
            raise InputError(f"{given!r:.40} is not a cost; use a number from 0 to 1e15")
        link: dict[str, Any] = {"ends": ends, "cost": cost}
        if "rate" in data:
            link["rate"] = parse_rate(data["rate"])
        if "delay" in data:
            link["delay"] = parse_seconds(data["delay"])
        elif "dist" in data:
            with suppress(TypeError, ValueError, OverflowError):  # other programs mean other things
                if 0 <= (kilometres := float(data["dist"])) <= _LONGEST_KM:
                    link["delay"] = kilometres * 1000 / _SPEED_IN_FIBRE
        return link


def _add_delays(links: Collection[dict[str, Any]], coordinates: Mapping[str, Place | None]) -> None:
    """For the links that have none. What the coordinates do not tell either stays unknown."""
    # Some files hold a drawing's pixels, or kilometres on a plane, under these names.
    if any(abs(x) > 360 or abs(y) > 90 for x, y in filter(None, coordinates.values())):
        return
    places = [[place for end in link["ends"] if (place := coordinates[end])] for link in links]
    delays = [_delay(*pair) if len(pair) == 2 else None for pair in places]
    known = [delay for delay in delays if delay is not None]
    mean = sum(known) / max(1, len(known))
    for link, delay in zip(links, delays, strict=True):
        if "delay" not in link and delay is not None:
            link["delay"] = delay
        elif "delay" not in link and mean:
            link |= {"delay": mean, "delay_is_estimate": True}


def _delay(one: Place, other: Place) -> float:
    """Along the great circle."""
    (x1, y1), (x2, y2) = (map(math.radians, place) for place in (one, other))
    chord = (
        math.sin((y2 - y1) / 2) ** 2 + math.cos(y1) * math.cos(y2) * math.sin((x2 - x1) / 2) ** 2
    )
    return 2 * _EARTH_RADIUS * math.asin(math.sqrt(min(1, abs(chord)))) / _SPEED_IN_FIBRE
