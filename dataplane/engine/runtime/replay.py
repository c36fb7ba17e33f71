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


class Captures:
    """The time, port and bytes of their frames, in order. Making it checks the files."""

    def __init__(
        self, router: Router, config: Settings, inputs: Sequence[tuple[str, Path]], outgoing: bool
    ) -> None:
        self._each, self._framers = list[Iterator[tuple[int, str, bytes]]](), dict[str, Framer]()
        self.has_nanoseconds = False
        for port, path in inputs:
            with located(place := f"--in {port}={path}"):
                router.core.workers.port_index(port)
                data = map_capture(path)
                frames = read_capture(data, Framer(takes_outgoing=outgoing))
                self.has_nanoseconds |= sum(time % 1000 for time, _ in frames) > 0
            mac = bytes.fromhex(router.core.workers.macs[port].replace(":", ""))
            self._framers[place] = Framer(mac, config.ports[port].vlan, outgoing)
            self._each.append(_arrivals(port, data, self._framers[place]))

    def __iter__(self) -> Iterator[tuple[int, str, bytes]]:
        return iter(heapq.merge(*self._each, key=lambda arrival: arrival[0]))

    def warn(self) -> None:
        """Of what was left out, once they are read."""
        for place, framer in self._framers.items():
            for warning in framer.warnings():
                log.warning("%s: %s", place, warning)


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
    captures = Captures(router, config, inputs, outgoing)
    for port, path in inputs:
        if any(out.exists() and out.samefile(path) for out in outputs.values()):
            raise InputError(
                f"--in {port}={path}: the output would overwrite it; give --out another folder"
            )

    try:
        folder.mkdir(parents=True, exist_ok=True)
        with ExitStack() as files:
            writers = {
                port: PcapWriter(files.enter_context(path.open("wb")), captures.has_nanoseconds)
                for port, path in outputs.items()
            }

            def write() -> None:
                for sent_at, out, sent in router.take_frames():
                    writers[out].write(sent_at, sent)

            for time, port, frame in captures:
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
    captures.warn()
    return router.counters()
