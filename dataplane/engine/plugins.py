"""How behaviours and sections of the configuration are declared, by users and built-ins alike."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, get_type_hints, overload

import pydantic

from dataplane.engine.cfunction import CFunction
from dataplane.inputs import InputError, Model, explained

if TYPE_CHECKING:
    from dataplane.engine.setup import Setup


@dataclass(frozen=True)
class Declaration:
    name: str
    function: Callable[..., Any] | CFunction
    batch: bool
    offloads: bool
    sid: bool

    @property
    def passes_on(self) -> bool:
        """Users' code ends in dp_continue, so it may be attached anywhere. The engine's may not."""
        return not isinstance(self.function, CFunction) or self.function.source is not None


class Action(Model):
    """A behaviour with its options: what a route, an ethertype or a port does with packets."""

    _declaration: ClassVar[Declaration]
    _ipv6_only: ClassVar[bool] = False
    _takes_a_port: ClassVar[bool] = False  # it may end the chain of a port's ingress hooks
    _repeated: ClassVar[tuple[str, ...]] = ()  # options that a line may give many times

    def prepare(self, setup: "Setup") -> bytes | None:
        """For a behaviour in C: the bytes that its `argument` points to."""
        return None

    def __str__(self) -> str:
        words = [self._declaration.name]
        for key, name in self._keys().items():
            field, value = type(self).model_fields[name], getattr(self, name)
            if field.repr and (field.is_required() or value != field.default):
                for one in value if key in self._repeated else [value]:
                    listed = isinstance(one, tuple | list)
                    words += [key, ",".join(map(str, one)) if listed else str(one)]
        return " ".join(words)


@dataclass(frozen=True)
class Drop:
    """What a behaviour returns to drop its packet under a reason of its own."""

    reason: str


@dataclass(frozen=True)
class Send:
    """What a behaviour returns to put an Ethernet frame on a port, with no route lookup."""

    frame: Any
    port: str


A = TypeVar("A", bound=Action)
_FROM_FUNCTION = Callable[[Callable[..., Any]], Callable[..., Action]]


@overload
def behaviour(
    name: str, *, batch: bool = False, offloads: bool = False, sid: bool = False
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
    offloads: bool = False,
    sid: bool = False,
) -> Callable[[Any], Any]:
    """Declares a behaviour that route lines can name. The result makes its Actions.

    On a function: it gets one Scapy packet or, with `batch`, a Batch. Its other parameters are the
    options. On a subclass of Action: the fields are the options, and `function` is the code, in C.

    With `offloads`, batch and C code also gets GSO frames and unfinished checksums as they are.
    With `sid`, the prefix of a route to it is a SID, however the route is written.
    """
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9_.+-]{0,47}", name):
        raise InputError('a behaviour needs a name of one word; write @behaviour("Name")')

    def declare(target: Any) -> Any:
        is_action = isinstance(target, type) and issubclass(target, Action)
        if is_action != (function is not None):
            raise InputError(f"{name}: use function= on a subclass of Action, and only there")
        action = target if is_action else _action_for(target)
        whole = offloads and (batch or is_action)
        action._declaration = Declaration(name, function or target, batch, whole, sid)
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
    """A function that a feature's setting can name."""

    name: str  # starts with its kind, like "peer policy nearest"
    function: Callable[..., Any]


@dataclass(frozen=True)
class Section:
    name: str
    install: Callable[["Setup", Any], None]

    @property
    def kind(self) -> Any:
        _, settings = inspect.signature(self.install).parameters
        return _annotation(self.install, settings)

    def check(self, data: object) -> Any:
        # The tuple lets "no unknown keys" reach into a plain dataclass.
        kind: Any = tuple[self.kind]  # type: ignore[name-defined]
        adapter: Any = pydantic.TypeAdapter(kind, config=pydantic.ConfigDict(extra="forbid"))
        with explained(self.name, skip=1):
            return adapter.validate_python((data,))[0]


def section(name: str) -> Callable[[Callable[["Setup", Any], None]], Section]:
    """Declares `install(setup, settings)` the owner of a top-level key of the configuration.

    It runs if the key is there. The annotation of `settings` says what the key may hold.
    """

    def declare(install: Callable[["Setup", Any], None]) -> Section:
        if len(inspect.signature(install).parameters) != 2:
            raise InputError(f"section {name}: give its function two parameters, (setup, settings)")
        return Section(name, install)

    return declare
