"""The life cycle of a built-in feature, and what its router gives it."""

import random
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar

from dataplane.engine.plugins.declarations import Section
from dataplane.engine.plugins.guard import Guard
from dataplane.engine.plugins.threads import PluginThread, Turns
from dataplane.engine.plugins.timers import Timers
from dataplane.engine.rib.accelerator import Accelerator
from dataplane.engine.state.declarations import Identity
from dataplane.engine.workers.group import Workers
from dataplane.engine.workers.steps import Steps

T = TypeVar("T")
F = TypeVar("F", bound="Feature")


@dataclass(frozen=True)
class Metric:
    """Its name lacks the `dataplane_` in front. `rows` are by the values of `labels`."""

    name: str
    text: str
    labels: Sequence[str]
    rows: Mapping[Any, float]
    is_counter: bool = False


@dataclass(eq=False)
class Part:
    """A long text for the state file. One that a feature gives again is not written again."""

    text: Callable[[], str]
    digest: str = ""  # once it is written


@dataclass(eq=False)
class Context:
    """One router's. Hold `lock` to use all but `workers`. Features are called with it held."""

    workers: Workers
    random: random.Random  # for secrets; a simulation seeds its own
    has_peers: bool  # real or simulated ones, which answer what the router asks them
    simulated: bool  # so it must run no commands
    saved: Mapping[str, Any]  # by feature, what the state file had at the start
    far_ends: Mapping[str, Any]  # by port, the namespace that its cable leads to, if known
    lock: threading.RLock = field(default_factory=threading.RLock)
    running: bool = True
    namespace: Any = None  # the network namespace of a live router
    accelerator: Accelerator = field(default_factory=Accelerator)
    compiles: bool = True  # if not, it runs compiled behaviours on Scapy packets
    unsaved: set[str] = field(default_factory=set)  # features that the state file is behind on
    features: dict[type["Feature"], "Feature"] = field(default_factory=dict)  # those in use
    timers: Timers = field(default_factory=Timers)
    link_watchers: dict[object, Callable[[str, bool], object]] = field(default_factory=dict)
    stores: dict[Identity, Any] = field(default_factory=dict)  # of plugins' maps and counters
    plugins: set[PluginThread] = field(default_factory=set)
    turns: dict[str, Turns] = field(default_factory=dict)  # by a plugin's file

    def feature(self, kind: type[F]) -> F | None:
        found = self.features.get(kind)
        assert found is None or isinstance(found, kind)
        return found

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Takes the lock, unless a hung worker keeps its holder waiting."""
        threads = self.workers.threads
        while not (has_lock := self.lock.acquire(timeout=1)) and not (threads and threads.hung()):
            pass
        try:
            yield
        finally:
            if has_lock:
                self.lock.release()

    def aside(self, work: Callable[[], T], then: Callable[[T], object]) -> None:
        """Does slow `work` without the lock, and then gives its result to `then`, with the lock."""
        if not self.workers.threads:
            then(work())
            return

        def run() -> None:
            result = work()
            with self.lock:
                if self.running:
                    Guard(getattr(then, "__qualname__", "?"), self.workers).run(then, result)

        threading.Thread(target=run, name="dataplane-aside", daemon=True).start()


class Feature:
    """A router makes one of each, when its configuration first needs it, and keeps it for good.

    A change calls `prepare` and then `commit`, if it touches the feature at all. When nothing needs
    the feature any more it calls `close`. In between, the router uses the other methods.
    """

    name: ClassVar[str]  # of its section, and in the state file
    is_first: ClassVar[bool] = False  # the rest of a configuration may depend on what it brings

    def __init__(self, context: Context) -> None:
        self.context = context

    def start(self, setup: Any) -> None:
        """Called once, with a `Setup`, before anything else uses it."""

    def prepare(self, setup: Any, settings: Any) -> Any:
        """Compiles its section with a `Setup`. It must change nothing that packets would notice,
        because the change may yet fail. The annotation of `settings` is the section's type."""

    def commit(self, prepared: Any, steps: Steps) -> None:
        """Gets what `prepare` has returned, and adds the steps that put it in force."""

    def close(self, steps: Steps) -> None:
        """Adds the steps that stop its timers and let go of its frames."""

    def after_change(self) -> None:
        """Called once any change is in force. It may make changes of its own."""

    def stop(self) -> None:
        """Called, without the lock, when a live router closes."""

    def attend(self) -> None:
        """Called when C code, of any feature, has set the worker's `calling`."""

    def commands(self) -> Mapping[str, Callable[..., Any]]:
        """For the control socket. They take and return what JSON can hold."""
        return {}

    def gauges(self) -> Mapping[str, int]:
        """For `Counters.features`."""
        return {}

    def held(self, steps: Steps) -> Callable[[], int] | None:
        """Adds the steps that count the frames that it holds, and returns how to read the count."""
        return None

    def next_release(self) -> int:
        """When the next frame that it delays goes on, or 0. A replay waits for that."""
        return 0

    def metrics(self) -> Iterable[Metric]:
        return ()

    def save(self) -> Callable[[], Mapping[str, Any]] | None:
        """For the state file. The function that it returns is called later, without the lock."""
        return None

    @classmethod
    def parts(cls, settings: Any, other: Any) -> Mapping[str, object]:
        """How a report of changes names its section's parts. Those that are the same in the
        `other` settings, which may be None, can be left out."""
        return {cls.name: settings}

    @classmethod
    def section(cls) -> Section:
        def install(setup: Any, settings: Any) -> None:
            feature = setup.feature(cls)
            prepared = feature.prepare(setup, settings)
            setup.on_commit(lambda steps: feature.commit(prepared, steps))

        return Section(cls.name, install, cls.prepare, cls.parts, cls.is_first)
