"""Runs capture files through a router on memory ports."""

import heapq
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

from dataplane.engine.capture import Data, PcapWriter, map_capture, read_capture
from dataplane.engine.memory import Router
from dataplane.engine.reports import Counters, Trace
from dataplane.engine.settings import Settings
from dataplane.inputs import InputError, located


def _arrivals(port: str, data: Data) -> Iterator[tuple[int, str, bytes]]:
    return ((time, port, frame) for time, frame in read_capture(data))


def replay(
    config: Settings,
    inputs: Sequence[tuple[str, Path]],
    folder: Path,
    on_trace: Callable[[Trace], None] | None = None,
) -> Counters:
    """Writes `folder`/PORT.pcap for every port. Bad input is found before anything is written."""
    router = Router(config)
    router._worker.c.replaying = True
    outputs = {port: folder / f"{port}.pcap" for port in config.ports}
    captures, nanoseconds = [], False
    for port, path in inputs:
        with located(f"--in {port}={path}"):
            router._worker.port_index(port)
            data = map_capture(path)
            nanoseconds |= sum(time % 1000 for time, _ in read_capture(data)) > 0
            if any(out.exists() and out.samefile(path) for out in outputs.values()):
                raise InputError("the output would overwrite it; give --out another folder")
        captures.append(_arrivals(port, data))

    try:
        folder.mkdir(parents=True, exist_ok=True)
        with ExitStack() as files:
            writers = {
                port: PcapWriter(files.enter_context(path.open("wb")), nanoseconds)
                for port, path in outputs.items()
            }

            def write() -> None:
                for sent_at, out, sent in router._take():
                    writers[out].write(sent_at, sent)

            for time, port, frame in heapq.merge(*captures, key=lambda arrival: arrival[0]):
                router._advance(time)
                if on_trace:
                    router.trace()
                router._receive(port, [frame])
                write()
                if on_trace:
                    for trace in router.traces():
                        on_trace(trace)
            while due := [time for delay in router._setup.delays if (time := delay())]:
                router._advance(min(due))
                write()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(
            f"--out {folder}: cannot write there ({error.strerror}); choose another"
        ) from None
    return router.counters()
