"""When a client's requests start, and how long their service takes."""

import csv
import io
import math
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dataplane.files.storage import read_text
from dataplane.inputs import InputError, located, parse_seconds
from dataplane.topology.traffic import MAX_SECONDS, Distribution, Requests

Seconds = NDArray[np.float64]
_COLUMNS = ("time", "service_time")


def _sample(kind: Distribution, mean: float, count: int, rng: np.random.Generator) -> Seconds:
    shape = kind.shape or 1
    match kind.name:
        case "constant":
            return np.full(count, float(mean))
        case "uniform":
            return rng.uniform(0, 2 * mean, count)
        case "lognormal":
            return mean * rng.lognormal(-(shape**2) / 2, shape, count)
        case "pareto":
            return mean * (shape - 1) / shape * (1 + rng.pareto(shape, count))
        case "weibull":
            return mean / math.gamma(1 + 1 / shape) * rng.weibull(shape, count)
        case "gamma":
            return rng.gamma(shape, mean / shape, count)
    return rng.exponential(mean, count)


def _starts(stream: Requests, rng: np.random.Generator) -> Seconds:
    if stream.count:
        return np.cumsum(_sample(stream.arrivals, 1 / stream.rate[0], stream.count, rng))
    seconds, peak = stream.seconds or 0, max(stream.rate)
    marks = np.linspace(0, seconds, len(stream.rate))
    if stream.arrivals.name == "exponential":  # thinned from the highest rate
        starts = np.sort(rng.uniform(0, seconds, rng.poisson(peak * seconds)))
        return starts[rng.uniform(0, peak, len(starts)) < np.interp(starts, marks, stream.rate)]
    # Gaps with a mean of 1, on a clock that runs at the rate.
    times = np.linspace(0, seconds, 256 * len(stream.rate) + 1)
    clock = np.r_[0, np.cumsum(np.interp(times[1:] - times[1] / 2, marks, stream.rate) * times[1])]
    ticks = np.cumsum(_sample(stream.arrivals, 1, round(2 * clock[-1]) + 100, rng))
    return np.asarray(np.interp(ticks[ticks < clock[-1]], clock, times))


def _time(text: str) -> float:
    """In seconds, with a unit, or as a date."""
    with suppress(ValueError):
        if math.isfinite(seconds := float(text)):
            return seconds
    with suppress(ValueError):
        moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    with suppress(InputError):
        return parse_seconds(text)
    raise InputError(f"{text!r:.40} is not a time; write 12.5, 200 ms or 2025-01-31T12:00:00.5")


def _cell(row: list[str], place: int, name: str) -> float:
    with located(name):
        if place >= len(row) or not (text := row[place].strip()):
            raise InputError("it has no value; add one")
        return _time(text) if name == "time" else parse_seconds(text)


def read_trace(path: Path) -> tuple[Seconds, Seconds | None]:
    """In the order of their times, which count from the first. The second is None if it has no
    service times."""
    if path.suffix.lower() in (".gz", ".bz2", ".xz", ".zip", ".xlsx"):
        raise InputError("it is compressed; unpack it, or save it as CSV")
    text = read_text(path)
    head = next((line for line in text.splitlines() if line.strip()), "")
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=max(",;\t", key=head.count))
    rows = (row for row in reader if "".join(row).strip())
    try:
        names = [one.strip("# ").lower().replace(" ", "_") for one in next(rows, [])]
        if _COLUMNS[0] not in names:
            raise InputError(
                "its first row must name the columns; remove any rows above the names, "
                "or write `time,service_time` there"
            )
        places = {name: names.index(name) for name in _COLUMNS if name in names}
        found = []
        for row in rows:
            with located(f"line {reader.line_num}"):
                if "".join(row[len(names) :]).strip():
                    raise InputError(
                        "it has more values than there are columns; write 0.5, not 0,5"
                    )
                found.append([_cell(row, at, name) for name, at in places.items()])
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: it is not CSV ({error}); fix that") from None
    if not found:
        raise InputError("it has no requests; add a row for each")
    starts, *works = np.array(sorted(found, key=lambda one: one[0])).T
    if starts[-1] - starts[0] > MAX_SECONDS:
        raise InputError(f"it lasts for over {MAX_SECONDS} s; give its times in seconds")
    return starts - starts[0], works[0] if works else None


def draw(stream: Requests, rng: np.random.Generator) -> tuple[Seconds, Seconds]:
    works = None
    if stream.trace:
        with located(stream.trace):
            starts, works = read_trace(stream.trace)
            if (works is None) == (stream.service_time is None):
                raise InputError("give service times once: as its column, or as `service_time`")
        starts = starts[starts < (stream.seconds or math.inf)][: stream.count]
    else:
        starts = _starts(stream, rng)
    if works is None:
        works = _sample(stream.service, stream.service_time or 0, len(starts), rng)
    return starts, works[: len(starts)].clip(max=MAX_SECONDS)


def draw_all(
    requests: tuple[Requests, ...], rngs: list[np.random.Generator]
) -> list[tuple[Seconds, Seconds]]:
    drawn = []
    for index, (stream, rng) in enumerate(zip(requests, rngs, strict=True)):
        with located(f"requests[{index}]"):
            drawn.append(draw(stream, rng))
    return drawn
