"""What users type: its value types, and the errors that speak of it."""

import difflib
import ipaddress
import os
import re
import shlex
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from ipaddress import (
    IPv4Address,
    IPv4Interface,
    IPv4Network,
    IPv6Address,
    IPv6Interface,
    IPv6Network,
)
from pathlib import Path
from typing import Annotated, ClassVar, Self, TypeVar
from weakref import WeakKeyDictionary

import pydantic
from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator

T = TypeVar("T")
M = TypeVar("M", bound=pydantic.BaseModel)
IPAddress = IPv4Address | IPv6Address
IPNetwork = IPv4Network | IPv6Network
MAX_ITEMS = 65536
MAX_QUOTED_LINE = 65536
MAIN_TABLE = 254
# C0 and C1, Unicode's line and paragraph breaks, its two overrides of direction, and surrogates.
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\u202d\u202e\ud800-\udfff]")


class InputError(ValueError):
    """A file, an argument or the host is not as it must be. The text gives the cause and a fix."""


@contextmanager
def located(place: object) -> Iterator[None]:
    """Puts `place` in front of an InputError's text."""
    try:
        yield
    except InputError as error:
        if not place:
            raise
        raise type(error)(f"{place}: {error}") from None


def suggest(word: str, known: Iterable[str]) -> str:
    """The fix for a name that is not known."""
    names = sorted(known)
    close = difflib.get_close_matches(word.lower(), [name.lower() for name in names], n=1)
    if close:
        return f"did you mean {next(name for name in names if name.lower() == close[0])!r}?"
    return f"use one of: {', '.join(names[:30])}" if names else "there are none"


def check_known(kind: str, name: str, known: Collection[str]) -> None:
    if name not in known:
        raise InputError(f"there is no {kind} {name!r}; {suggest(name, known)}")


def without_colours(text: str) -> str:
    """What a command has printed, less its escape sequences for a terminal."""
    return re.sub(r"\x1b\[[0-9;]*m", "", text) if "\x1b" in text else text


def has_control_characters(name: str) -> bool:
    """Whether it could break a line, steer a terminal or show its letters in a false order.

    `str.isprintable` is no such test. It refuses every space but ASCII's, the joiners and marks
    that Persian, Indic scripts and emoji need, and all that is newer than Python's Unicode tables.
    """
    return bool(_CONTROL.search(name))


def split_words(line: str) -> list[str]:
    """Splits a line as a shell would, and expands nothing."""
    line = line.replace("\\\n", " ")
    if not re.search(r"""['"\\]""", line):
        return line.split()
    if len(line) > MAX_QUOTED_LINE:  # shlex would take minutes
        raise InputError(f"a line with quotes has at most {MAX_QUOTED_LINE} characters; shorten it")
    try:
        return shlex.split(line)
    except ValueError:
        raise InputError("a quotation is not closed, or a backslash ends it; fix that") from None


def _parser(parse: Callable[[str], T], kind: str, example: str) -> Callable[[object], T]:
    def convert(value: object) -> T:
        text = str(value).strip()
        try:
            if "%" not in text:
                return parse(text)
        except ValueError:
            pass
        raise InputError(f"{text!r:.100} is not {kind}; write it like {example}")

    return convert


def _network(text: str) -> IPNetwork:
    # Linux, too, masks an IPv6 prefix and refuses an IPv4 one with host bits.
    return IPv6Network(text, strict=False) if ":" in text else IPv4Network(text)


def _interface(text: str) -> IPv4Interface | IPv6Interface:
    if "/" not in text:
        raise ValueError(text)
    return ipaddress.ip_interface(text)


def _mac(text: str) -> str:
    if not re.fullmatch(r"[0-9a-f][02468ace]([:-][0-9a-f]{2}){5}", text, re.IGNORECASE):
        raise ValueError(text)
    return text.lower().replace("-", ":")


def _name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9_.+-]{0,14}", text):
        raise ValueError(text)
    return text


def _not_a_truth_value(value: object) -> object:
    if isinstance(value, bool):
        raise InputError("write a number here")
    return value


def _unicast(address: IPAddress) -> IPAddress:
    if address.is_multicast or address.is_unspecified or address.is_loopback:
        raise InputError(f"{address} cannot belong to a host on a network; use a unicast address")
    return address


def _absolute(path: Path) -> Path:
    if not path.is_absolute() or "\0" in str(path):
        raise InputError(f"{str(path)!r} is not an absolute path; write it from /")
    return path


parse_address = _parser(ipaddress.ip_address, "an IP address", "2001:db8::1 or 192.0.2.1")
parse_ipv6 = _parser(IPv6Address, "an IPv6 address", "2001:db8::1")
parse_ipv4 = _parser(IPv4Address, "an IPv4 address", "192.0.2.1")
parse_prefix = _parser(_network, "a prefix", "2001:db8::/32 or 192.0.2.0/24, with no host bits")
parse_name = _parser(_name, "a name of 1 to 15 letters, digits or _.+-", "eth0")


def parse_endpoint(value: object) -> tuple[IPAddress, int]:
    match = re.fullmatch(r"(?:\[(.+)\]|([^:]+)):([0-9]{1,5})", str(value).strip())
    if not match or int(match[3]) > 65535:
        raise InputError(
            f"{value!r} is not an address and port; write it like [2001:db8::1]:80 or 192.0.2.1:80"
        )
    return parse_address(match[1] or match[2]), int(match[3])


def parse_rate(value: object) -> float:
    """Bit/s, from a number or from text like `100M` or `7.2 Mbit/s`."""
    match = re.fullmatch(
        r"(\d+(?:\.\d*)?(?:[eE][+-]?\d+)?)\s*([kKmMgGtT]?)(?:bit/s|bit|bps|b/s)?",
        str(value).strip(),
    )
    rate = float(match[1]) * 1000 ** " kmgt".index(match[2].lower() or " ") if match else 0
    if not 1 <= rate <= 1e15:
        raise InputError(
            f"{value!r:.100} is not a rate; write 1 to 1e15 bit/s, like 1e9, 500M or 7.2 Mbit/s"
        )
    return rate


def parse_seconds(value: object) -> float:
    """From a number or from text like `30 ms`."""
    match = re.fullmatch(r"((?:\d*\.)?\d+(?:[eE][+-]?\d+)?)\s*(s|ms|us|µs)?", str(value).strip())
    seconds = float(match[1]) / {"ms": 1e3, "us": 1e6, "µs": 1e6}.get(match[2], 1) if match else -1
    if not 0 <= seconds <= 3600:
        raise InputError(
            f"{value!r:.100} is not a delay; write up to 3600 seconds like 0.03 or 30 ms"
        )
    return seconds


def parse_table(value: object) -> int:
    """A routing table's number in Linux."""
    if value is MAIN_TABLE:  # the default, for each of a million routes
        return MAIN_TABLE
    text = str(value).strip().lower()
    number = {"main": MAIN_TABLE, "default": 253}.get(text)
    if re.fullmatch(r"[0-9]{1,10}", text):
        number = int(text)
    if not number or number == 255 or number >= 2**32:
        raise InputError(
            f"{value!r:.100} is not a routing table here; use main, or a number other than 0 and "
            "255 (local). `ip -N route` prints numbers in place of names"
        )
    return number


Table = Annotated[int, PlainValidator(parse_table)]
Address = Annotated[IPAddress, PlainValidator(parse_address), AfterValidator(_unicast)]
Address6 = Annotated[IPv6Address, PlainValidator(parse_ipv6), AfterValidator(_unicast)]
Prefix = Annotated[IPNetwork, PlainValidator(parse_prefix)]
Prefix6 = Annotated[
    IPv6Network,
    PlainValidator(_parser(lambda text: IPv6Network(text, False), "an IPv6 prefix", "fc00::/16")),
]
PortAddress = Annotated[
    IPv4Interface | IPv6Interface,
    PlainValidator(_parser(_interface, "an address with a prefix length", "2001:db8::1/64")),
    AfterValidator(_unicast),
]
Mac = Annotated[str, PlainValidator(_parser(_mac, "a unicast MAC address", "02:00:00:00:00:01"))]
AbsolutePath = Annotated[Path, AfterValidator(_absolute)]
Name = Annotated[str, PlainValidator(parse_name)]
Rate = Annotated[float, PlainValidator(parse_rate)]
Seconds = Annotated[float, PlainValidator(parse_seconds)]
Finite = Annotated[float, Field(allow_inf_nan=False)]
Whole = Annotated[int, BeforeValidator(_not_a_truth_value)]
Lower = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
Mtu = Annotated[Whole, Field(ge=68, le=65535)]


_KEYS = WeakKeyDictionary[type, dict[str, str]]()  # weak, since a plugin's models go with it


class Model(pydantic.BaseModel):
    """Settings that are checked when made, and cannot change."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", populate_by_name=True)
    __other_keys__: ClassVar[tuple[str, ...]] = ()  # that a validator takes out

    @pydantic.model_validator(mode="before")
    @classmethod
    def _name_unknown_keys(cls, data: object) -> object:
        if isinstance(data, Mapping) and cls.model_config.get("extra") == "forbid":
            known = [*keys_of(cls), *cls.__other_keys__]
            for key in data.keys() - cls.model_fields.keys() - {*known}:
                raise InputError(f"unknown key {key!r:.100}; {suggest(str(key), known)}")
        return data


class Loaded(Model):
    """A model that may have come from a file, which messages then name."""

    _file: Path | None = None

    @property
    def loaded_from(self) -> Path | None:
        return self._file

    def note_file(self, path: str | os.PathLike[str] | None) -> Self:
        self._file = None if path is None else Path(path)
        return self


def keys_of(model: type[Model] | Model) -> Mapping[str, str]:
    """A model's fields, by the names that files give them."""
    kind = model if isinstance(model, type) else type(model)
    if kind not in _KEYS:
        fields = kind.model_fields.items()
        _KEYS[kind] = {str(one.validation_alias or name): name for name, one in fields}
    return _KEYS[kind]


def checked(model: type[M], data: object) -> M:
    with explained():
        return model.model_validate(data)


class BoundedModel(Model):
    """Its lists and tables are counted first, since pydantic keeps the fault of every item."""

    @pydantic.model_validator(mode="before")
    @classmethod
    def _count_items(cls, data: object) -> object:
        for key, value in data.items() if isinstance(data, Mapping) else ():
            if (
                isinstance(value, Collection)
                and not isinstance(value, str)
                and len(value) > MAX_ITEMS
            ):
                raise InputError(f"{key}: it may have at most {MAX_ITEMS} items; shorten it")
        return data


_FIXES = {
    "missing": "this key is required; add it",
    "tuple_type": 'write a list here, such as ["a"]; a list of tables is written [[name]]',
    "list_type": "write a list here, in [ ]",
    "model_type": "write a table here, such as { key = value }",
    "dict_type": "write a table here, such as { key = value }",
    "unexpected_keyword_argument": "unknown key; remove it",
}
_UNITS = {"too_long": "items", "string_too_long": "characters"}


@contextmanager
def explained(key: str = "", skip: int = 0) -> Iterator[None]:
    """Turns pydantic's report into one InputError about the first fault."""
    try:
        yield
    except pydantic.ValidationError as report:
        fault = report.errors()[0]
        for part in fault["loc"][skip:]:
            key += f"[{part}]" if isinstance(part, int) else "" if part == "[key]" else f".{part}"
        if fault["type"] == "value_error":
            text = str(fault["ctx"]["error"])
        elif fault["type"] in _FIXES:
            text = _FIXES[fault["type"]]
        elif fault["type"] in _UNITS:  # the value itself is not shown: it may hold a secret
            most = fault["ctx"]["max_length"]
            text = f"it may have at most {most} {_UNITS[fault['type']]}; shorten it"
        else:
            rule = re.sub(r"^(Input|Tuple|String|Value) should", "it must", fault["msg"])
            text = f"{fault['input']!r:.80} is not allowed: {rule.replace(' after validation', '')}"
        raise InputError(f"{key.lstrip('.')}: {text}" if key else text) from None
