"""How behaviours and sections of the configuration are declared, by users and built-ins alike."""

import inspect
import linecache
import re
import weakref
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeVar, get_type_hints, overload

import pydantic

from dataplane.engine.plugins.cfunction import CFunction
from dataplane.inputs import InputError, Model, explained, keys_of


@dataclass(frozen=True)
class Traits:
    """What only built-in behaviours may declare."""

    ipv6_only: bool = False
    takes_a_port: bool = False  # it may end the chain of a port's ingress hooks
    repeated: tuple[str, ...] = ()  # options that a line may give many times


@dataclass(frozen=True)
class Compiled:
    source: str  # of the function's file, as it was when that ran
    offloads: bool | None  # None leaves it to the compiler


@dataclass(frozen=True)
class Declaration:
    name: str
    function: Callable[..., Any] | CFunction
    batch: bool
    offloads: bool
    sid: bool
    traits: Traits = Traits()
    compiled: Compiled | None = None

    @property
    def passes_on(self) -> bool:
        """Users' code ends in dp_continue, so it may be attached anywhere. The engine's may not."""
        return not isinstance(self.function, CFunction) or self.function.source is not None


class Action(Model):
    """A behaviour with its options: what a route, an ethertype or a port does with packets."""

    _declaration: ClassVar[Declaration]

    def prepare(self, setup: Any) -> bytes | None:
        """For a behaviour in C: gets a `Setup`, and gives the bytes that `argument` points to."""
        return None

    def __str__(self) -> str:
        words = [declaration_of(self).name]
        for key, name in keys_of(self).items():
            field, value = type(self).model_fields[name], getattr(self, name)
            if field.repr and (field.is_required() or value != field.default):
                for one in value if key in declaration_of(self).traits.repeated else [value]:
                    listed = isinstance(one, tuple | list)
                    words += [key, ",".join(map(str, one)) if listed else str(one)]
        return " ".join(words)


def declaration_of(action: Action | type[Action]) -> Declaration:
    return action._declaration


def is_declared(item: object) -> bool:
    return isinstance(item, type) and issubclass(item, Action) and "_declaration" in vars(item)


class _Identity:
    def __init__(self, value: object) -> None:
        self._value = value

    def __hash__(self) -> int:
        return id(self._value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other._value is self._value


def value_of(value: object) -> Hashable:
    """Equal only for actions, or options, that are interchangeable. What can change is equal only
    to itself."""
    if isinstance(value, Model):
        private = (value.__pydantic_private__ or {}).values()
        return type(value), *map(value_of, vars(value).values()), *map(value_of, private)
    if isinstance(value, tuple):
        return type(value), *map(value_of, value)
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return type(value), value  # since 1 == 1.0 == True


@dataclass(frozen=True)
class Drop:
    """What a behaviour returns to drop its packet under a reason of its own."""

    reason: str


@dataclass(frozen=True)
class Send:
    """What a behaviour returns to put an Ethernet frame on a port, with no route lookup."""

    frame: Any
    port: str


class Hold:
    """What a Scapy behaviour returns to keep its packet. The behaviour's file may change `packet`,
    and later calls `resume()`."""

    def __init__(self, packet: Any) -> None:
        self.packet = packet
        self.on_resume: Callable[[Any], object] | None = None  # the router's

    def resume(self) -> None:
        """Lets the packet go on, as if the behaviour had just returned it."""
        call, self.on_resume = self.on_resume, None
        if not call:
            raise RuntimeError("a Hold can be resumed once, after a behaviour has returned it")
        call(self.packet)


A = TypeVar("A", bound=Action)
_FROM_FUNCTION = Callable[[Callable[..., Any]], Callable[..., Action]]


@overload
def behaviour(
    name: str,
    *,
    batch: bool = False,
    compiled: bool = False,
    offloads: bool | None = None,
    sid: bool = False,
) -> _FROM_FUNCTION: ...
@overload
def behaviour(
    name: str, *, function: CFunction, offloads: bool = False, sid: bool = False
) -> Callable[[type[A]], type[A]]: ...
def behaviour(
    name: str,
    *,
    function: CFunction | None = None,
    batch: bool = False,
    compiled: bool = False,
    offloads: bool | None = None,
    sid: bool = False,
) -> Callable[[Any], Any]:
    """Declares a behaviour that route lines can name. The result makes its Actions.

    On a function: it gets one Scapy packet or, with `batch`, a Batch. Its other parameters are the
    options. With `compiled`, a function on Scapy packets is turned into C. On a subclass of Action:
    the fields are the options, and `function` is the code, in C.

    With `offloads`, batch and C code also gets GSO frames and unfinished checksums as they are.
    Compiled code gets them by default, unless it looks at what differs between their segments.
    With `sid`, the prefix of a route to it is a SID, however the route is written.
    """
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9_.+-]{0,47}", name):
        raise InputError('a behaviour needs a name of one word; write @behaviour("Name")')

    def declare(target: Any) -> Any:
        is_action = isinstance(target, type) and issubclass(target, Action)
        if is_action != (function is not None):
            raise InputError(f"{name}: use function= on a subclass of Action, and only there")
        if compiled and (batch or is_action):
            raise InputError(f"{name}: only a function on Scapy packets can be compiled")
        action = target if is_action else _action_for(target)
        whole = bool(offloads and (batch or is_action))
        form = Compiled(source_of(target), offloads) if compiled else None
        action._declaration = Declaration(
            name, function or target, batch, whole, sid, compiled=form
        )
        return action

    return declare


_sources = weakref.WeakKeyDictionary[object, str]()


def source_of(function: Callable[..., Any]) -> str:
    """Of its whole file, as that was when first asked for; empty if it has none."""
    if not inspect.isfunction(function):
        return ""
    if function not in _sources:
        linecache.checkcache(file := function.__code__.co_filename)
        _sources[function] = "".join(linecache.getlines(file, function.__globals__))
    return _sources[function]


def with_traits(**traits: Any) -> Callable[[type[A]], type[A]]:
    """Goes above `behaviour`."""

    def declare(action: type[A]) -> type[A]:
        action._declaration = replace(action._declaration, traits=Traits(**traits))
        return action

    return declare


def _action_for(function: Callable[..., Any]) -> type[Action]:
    _, *options = inspect.signature(function).parameters.values()
    fields: dict[str, Any] = {
        option.name: (
            _annotation(function, option.name, option.default),
            ... if option.default is option.empty else option.default,
        )
        for option in options
    }
    return pydantic.create_model(
        function.__name__, __base__=Action, __doc__=function.__doc__, **fields
    )


def _annotation(function: Callable[..., Any], name: str, default: object = None) -> Any:
    # Only this hint is evaluated: others may name what is imported for type checkers alone.
    def holder() -> None: ...

    annotations = getattr(function, "__annotations__", {})
    if name not in annotations:
        return type(default) if isinstance(default, int | float | str) else Any
    holder.__annotations__ = {name: annotations[name]}
    return get_type_hints(holder, function.__globals__, include_extras=True)[name]


@dataclass(frozen=True)
class Choice:
    """A function that is found by its name: a policy, a kind of change, a topic of `show`."""

    name: str  # starts with its kind, like "peer policy nearest"
    function: Callable[..., Any]


@dataclass(frozen=True)
class Section:
    """Only a feature's has the other fields: see `Feature`."""

    name: str
    install: Callable[[Any, Any], None]
    prepare: Callable[..., Any] | None = None
    parts: Callable[[Any, Any], Mapping[str, object]] | None = None
    is_first: bool = False

    @property
    def kind(self) -> Any:
        function = self.prepare or self.install
        *_, settings = inspect.signature(function).parameters
        return _annotation(function, settings)

    def check(self, data: object) -> Any:
        # The tuple lets "no unknown keys" reach into a plain dataclass.
        kind: Any = tuple[self.kind]  # type: ignore[name-defined]
        adapter: Any = pydantic.TypeAdapter(kind, config=pydantic.ConfigDict(extra="forbid"))
        with explained(self.name, skip=1):
            return adapter.validate_python((data,))[0]


def section(name: str) -> Callable[[Callable[[Any, Any], None]], Section]:
    """Declares `install(setup, settings)` the owner of a top-level key of the configuration.

    It runs if the key is there. The annotation of `settings` says what the key may hold.
    """

    def declare(install: Callable[[Any, Any], None]) -> Section:
        if len(inspect.signature(install).parameters) != 2:
            raise InputError(f"section {name}: give its function two parameters, (setup, settings)")
        return Section(name, install)

    return declare
