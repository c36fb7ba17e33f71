"""The behaviours and sections that one configuration knows, and where they come from."""

import importlib.metadata
import logging
import os
import sys
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from dataplane.engine.plugins.cfunction import CFunction, address_of
from dataplane.engine.plugins.declarations import (
    Action,
    Choice,
    Section,
    declaration_of,
    is_declared,
)
from dataplane.engine.plugins.scapy_layers import forget_earlier
from dataplane.engine.state.declarations import State, find_state
from dataplane.files.storage import read_bytes
from dataplane.inputs import InputError, located, suggest

ENTRY_POINTS = "dataplane.plugins"
Declared = type[Action] | Section | Choice
log = logging.getLogger("dataplane")


class Registry:
    def __init__(self) -> None:
        self.behaviours: dict[str, type[Action]] = {}
        self.sections: dict[str, Section] = {}
        self.sources: dict[str, bytes] = {}  # of the files, as they were run
        self.state: list[State] = []  # the maps and counters of users' plugins
        self.accelerator: Any = None  # makes the `Accelerator` of a router with `ebpf` ports
        self._choices: dict[str, Choice] = {}
        self._addresses: dict[CFunction, int] = {}
        self._searched = False

    def add(self, plugin: object, folder: Path = Path()) -> None:
        """Takes a behaviour, a section, a module with some, or the path of such a module."""
        if isinstance(plugin, str | os.PathLike):
            with located(plugin):
                source = self.sources[str(plugin)] = read_bytes(folder / plugin)
                with _importing_from((folder / plugin).resolve().parent, self.sources):
                    plugin = _load_file(folder / plugin, source)
        found = _declared_in(plugin)
        if not found:
            name = getattr(plugin, "__file__", None) or repr(plugin)
            raise InputError(f"{name} declares nothing; mark its code with @behaviour or @section")
        if not getattr(plugin, "__name__", "").startswith("dataplane."):
            functions = [*map(_function_of, found)]
            self.state += (one for code in (plugin, *functions) for one in find_state(code))
        for item in found:
            name, known = self._place(item)
            if known.setdefault(name, item) is not item:
                raise InputError(f"the name {name!r} is taken; give this plugin another")

    def behaviour(self, name: str, family: str = "") -> type[Action]:
        """`family` is the start of the names that the route's syntax allows."""
        if family + name not in self.behaviours:
            self._add_installed()
        if family + name not in self.behaviours:
            names = (
                known.removeprefix(family)
                for known in self.behaviours
                if (known.startswith(family) if family else not known.startswith("seg6."))
            )
            what = "mode" if family else "action"
            hint = "" if family else " (a plugin's file must be listed in `plugins`)"
            raise InputError(f"unknown {what} {name!r}{hint}; {suggest(name, names)}")
        return self.behaviours[family + name]

    def section(self, name: str) -> Section | None:
        if name not in self.sections:
            self._add_installed()
        return self.sections.get(name)

    def choice(self, name: str) -> Choice | None:
        if name not in self._choices:
            self._add_installed()
        return self._choices.get(name)

    def choices(self, kind: str) -> dict[str, Choice]:
        """Those that are loaded, by the rest of their names."""
        found = self._choices.items()
        return {name.removeprefix(kind): one for name, one in found if name.startswith(kind)}

    def address(self, function: CFunction) -> int:
        """A source file is read once, so that an edit takes effect only with a reload."""
        if function not in self._addresses:
            self._addresses[function] = address_of(function)
        return self._addresses[function]

    def _place(self, item: Declared) -> tuple[str, dict[str, object]]:
        if isinstance(item, Choice):
            return item.name, self._choices  # type: ignore[return-value]
        if isinstance(item, Section):
            return item.name, self.sections  # type: ignore[return-value]
        return declaration_of(item).name, self.behaviours  # type: ignore[return-value]

    def _add_installed(self) -> None:
        # Only when a name is unknown, so that other routers import none of them.
        if self._searched:
            return
        self._searched = True
        for entry in importlib.metadata.entry_points(group=ENTRY_POINTS):
            try:
                for item in _declared_in(entry.load()):
                    name, known = self._place(item)
                    known.setdefault(name, item)
            except Exception as error:
                log.warning("the installed plugin %s does not load: %r", entry.name, error)


def _function_of(item: Declared) -> object:
    if isinstance(item, Section):
        return item.install
    return item.function if isinstance(item, Choice) else declaration_of(item).function


def _declared_in(plugin: object) -> list[Declared]:
    items: Iterable[Any] = vars(plugin).values() if isinstance(plugin, ModuleType) else [plugin]
    return [item for item in items if isinstance(item, Section | Choice) or is_declared(item)]


@contextmanager
def _importing_from(folder: Path, sources: dict[str, bytes]) -> Iterator[None]:
    """Lets a plugin import the files beside it. They are then forgotten, so that a reload runs them
    again. A folder that Python searches anyway is left to Python."""
    if any(Path(one).resolve() == folder for one in sys.path):
        yield
        return
    before, former = {*sys.modules}, sys.dont_write_bytecode
    sys.dont_write_bytecode = True  # it would hide an edit within the same second
    sys.path.append(str(folder))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path.remove(str(folder))
        sys.dont_write_bytecode = former
        for name in sorted(sys.modules.keys() - before):
            file, own = (
                getattr(sys.modules[name], "__file__", None),
                folder / name.replace(".", "/"),
            )
            if file in (f"{own}.py", f"{own}/__init__.py"):
                sources[name] = read_bytes(Path(file))
                forget_earlier(sys.modules.pop(name))


def _load_file(path: Path, source: bytes) -> ModuleType:
    module = ModuleType(f"dataplane_plugin_{path.stem}")
    module.__file__ = str(path.resolve())
    sys.modules[module.__name__] = module  # dataclasses look their module up
    try:
        exec(compile(source, module.__file__, "exec"), vars(module))
    except SyntaxError as error:
        where = f"line {error.lineno}: " if error.lineno else ""
        raise InputError(f"{where}{error.msg}; fix the plugin") from None
    except (Exception, SystemExit) as error:
        raise InputError(describe_failure(error, module.__file__)) from None
    forget_earlier(module)
    return module


def describe_failure(error: BaseException, file: str) -> str:
    """One line on what a plugin in `file` raised while it was set up."""
    lines = [at.lineno for at in traceback.extract_tb(error.__traceback__) if at.filename == file]
    where = f"line {lines[-1]}: " if lines else ""
    return f"{where}{type(error).__name__}: {error}; fix the plugin"
