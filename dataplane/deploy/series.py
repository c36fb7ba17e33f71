"""What an experiment has measured, interval by interval."""

import csv
import io
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dataplane.deploy.arrivals import Seconds
from dataplane.files.storage import write_text
from dataplane.topology import Event, Topology

Ends = tuple[str, str]
Numbers = Seconds


@dataclass(frozen=True)
class RequestSeries:
    """Of the requests that began in each interval. `mean` is NaN where none has been answered."""

    rate: Numbers
    mean: Seconds
    unanswered: Numbers


def request_series(edges: Seconds, starts: Seconds, times: Seconds) -> RequestSeries:
    is_answered = ~np.isnan(times)
    count, answered = (np.histogram(one, edges)[0] for one in (starts, starts[is_answered]))
    total = np.histogram(starts[is_answered], edges, weights=times[is_answered])[0]
    mean = np.divide(total, answered, out=np.full(len(total), np.nan), where=answered > 0)
    return RequestSeries(count / np.diff(edges), mean, (count - answered).astype(float))


@dataclass(frozen=True)
class Series:
    """Each array has a value for each interval, and `time` has the seconds at which those end.
    The first begins at `start`.

    `links` are by sender and receiver, with parallel links added up. `streams` are in the
    topology's order, and by receiver. Both are in bit/s. `requests` are by client.
    """

    start: float
    time: Seconds
    links: Mapping[Ends, Numbers]
    streams: Sequence[Mapping[str, Numbers]]
    requests: Mapping[str, RequestSeries]
    events: Sequence[Event]
    topology: Topology = field(repr=False)

    def write_csv(self, path: str | os.PathLike[str]) -> None:
        """A row for each interval, and a column for each array."""
        names, columns = zip(*self._columns(), strict=True)
        writer = csv.writer(text := io.StringIO(), lineterminator="\n")
        writer.writerow(names)
        rows = np.transpose(columns).tolist()
        writer.writerows(["" if one != one else f"{one:.9g}" for one in row] for row in rows)
        write_text(Path(path), text.getvalue())

    def plot(
        self, path: str | os.PathLike[str], start: float = 0, end: float | None = None
    ) -> None:
        """The streams, the response times and the busiest links over time, with the events."""
        from dataplane.deploy.plots import plot

        plot(self, Path(path), start, end)

    def draw(
        self, path: str | os.PathLike[str], start: float = 0, end: float | None = None
    ) -> None:
        """The network, with each link's mean load between those seconds."""
        from dataplane.deploy.plots import draw

        draw(self, Path(path), start, end)

    def _columns(self) -> Iterator[tuple[str, Numbers]]:
        """Each name begins with a word of ours, so no spreadsheet takes it for a formula."""
        yield "time", self.time
        for index, (given, stream) in enumerate(
            zip(self.topology.streams, self.streams, strict=True)
        ):
            for receiver, rates in stream.items():
                yield f"stream {index} {given.source} > {receiver} bit/s", rates
        for client, one in self.requests.items():
            for name, values in zip(
                ("a second", "mean s", "unanswered"), vars(one).values(), strict=True
            ):
                yield f"requests {client} {name}", values
        for (sender, receiver), rates in self.links.items():
            yield f"link {sender} > {receiver} bit/s", rates
