"""Runs capture files through a router on memory ports."""

import heapq
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

from dataplane.engine.observe.capture import Data, PcapWriter, map_capture, read_capture
from dataplane.engine.observe.counters import Counters
from dataplane.engine.observe.link_types import Framer
from dataplane.engine.observe.watching import Trace
from dataplane.engine.rib.settings import Settings
from dataplane.engine.runtime.memory import Router
from dataplane.inputs import InputError, located

log = logging.getLogger("dataplane")


def _arrivals(port: str, data: Data, framer: Framer) -> Iterator[tuple[int, str, bytes]]:
    return ((time, port, frame) for time, frame in read_capture(data, framer))


def replay(
    config: Settings,
    inputs: Sequence[tuple[str, Path]],
    folder: Path,
    on_trace: Callable[[Trace], None] | None = None,
    outgoing: bool = False,
) -> Counters:
    """Writes `folder`/PORT.pcap for every port. Bad input is found before anything is written.

    With `outgoing`, what a cooked capture marks as sent by its host is received too.
    """
    router = Router(config)
    router.core.workers.first.replaying = True
    outputs = {port: folder / f"{port}.pcap" for port in config.ports}
    captures, framers, nanoseconds = [], {}, False
    for port, path in inputs:
        with located(place := f"--in {port}={path}"):
            router.core.workers.port_index(port)
            data = map_capture(path)
            nanoseconds |= (
                sum(time % 1000 for time, _ in read_capture(data, Framer(takes_outgoing=outgoing)))
                > 0
            )
            if any(out.exists() and out.samefile(path) for out in outputs.values()):
                raise InputError("the output would overwrite it; give --out another folder")
        mac = bytes.fromhex(router.core.workers.macs[port].replace(":", ""))
        framers[place] = Framer(mac, config.ports[port].vlan, outgoing)
        captures.append(_arrivals(port, data, framers[place]))

    try:
        folder.mkdir(parents=True, exist_ok=True)
        with ExitStack() as files:
            writers = {
                port: PcapWriter(files.enter_context(path.open("wb")), nanoseconds)
                for port, path in outputs.items()
            }

            def write() -> None:
                for sent_at, out, sent in router.take_frames():
                    writers[out].write(sent_at, sent)

            for time, port, frame in heapq.merge(*captures, key=lambda arrival: arrival[0]):
                router.advance_to(time)
                if on_trace:
                    router.trace()
                router.receive_frames(port, [frame])
                write()
                if on_trace:
                    for trace in router.traces():
                        on_trace(trace)
            features = router.core.context.features.values()
            while due := [time for one in features if (time := one.next_release())]:
                router.advance_to(min(due))
                write()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(
            f"--out {folder}: cannot write there ({error.strerror}); choose another"
        ) from None
    for place, framer in framers.items():
        for warning in framer.warnings():
            log.warning("%s: %s", place, warning)
    return router.counters()
