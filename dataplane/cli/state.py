"""Commands on the maps and counters of a running router's plugins."""

import json
import re
from typing import Annotated, Any

import typer

from dataplane import Client, InputError
from dataplane.cli.live import Control
from dataplane.cli.output import Json, print_json, print_table

maps = typer.Typer(help="Read and write a plugin's map.", no_args_is_help=True)
counters = typer.Typer(help="Set a plugin's counter.", no_args_is_help=True)
_NUMBERS = {"ignore_unknown_options": True}  # which may begin with a minus
Name = Annotated[str, typer.Argument(metavar="NAME")]
Key = Annotated[str, typer.Argument(metavar="KEY", help="Like 7, 2001:db8::1 or 192.0.2.1,80.")]


def _parse(text: str) -> Any:
    """A tuple's items are separated by commas, and an inner tuple is in brackets."""

    def as_json(word: re.Match[str]) -> str:
        is_plain = re.fullmatch(r"true|false|-?\d+(\.\d+)?(e[+-]?\d+)?", word[0].lower())
        return word[0].lower() if is_plain else json.dumps(word[0])

    listed = re.sub(r"""[^][,\s]+""", as_json, text.translate(str.maketrans("()", "[]", "'\"")))
    try:
        items = json.loads(f"[{listed}]")
    except (ValueError, RecursionError):
        items = []
    if not items:
        raise InputError(f"cannot read {text!r:.100}; write it like 7, 2001:db8::1 or 192.0.2.1,80")
    return items[0] if len(items) == 1 else items


def _text(value: Any) -> str:
    if not isinstance(value, tuple):
        return str(value)
    return ",".join(f"({_text(one)})" if isinstance(one, tuple) else str(one) for one in value)


@maps.command("list")
def list_entries(name: Name, control: Control, as_json: Json = False) -> None:
    """Print all entries."""
    entries = Client(control).map(name).items()
    if as_json:
        print_json({"entries": [{"key": key, "value": value} for key, value in entries]})
    else:
        print_table(("key", "value"), ([*map(_text, entry)] for entry in entries), words=2)


@maps.command(context_settings=_NUMBERS)
def get(name: Name, key: Key, control: Control, as_json: Json = False) -> None:
    """Print a key's value. The status is 1 if there is none."""
    value = Client(control).map(name).get(_parse(key))
    if as_json:
        print_json({"value": value})
    else:
        print(f"{name} has no key {key}." if value is None else _text(value))
    raise typer.Exit(value is None)


@maps.command("set", context_settings=_NUMBERS)
def set_entry(
    name: Name, key: Key, value: Annotated[str, typer.Argument(metavar="VALUE")], control: Control
) -> None:
    """Add or replace an entry."""
    Client(control).map(name)[_parse(key)] = _parse(value)


@maps.command(context_settings=_NUMBERS)
def remove(name: Name, key: Key, control: Control) -> None:
    """Remove an entry."""
    if Client(control).map(name).pop(_parse(key), None) is None:
        raise InputError(f"{name} has no key {key}; see `dataplane map list {name}`")


@maps.command()
def clear(name: Name, control: Control) -> None:
    """Remove all entries."""
    Client(control).map(name).clear()


@counters.command("set")
def set_counter(
    name: Name, value: Annotated[int, typer.Argument(metavar="VALUE")], control: Control
) -> None:
    """Give a counter a value, such as 0."""
    Client(control).counter(name).value = value
