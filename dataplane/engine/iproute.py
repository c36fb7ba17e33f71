"""Reads routes as iproute2 writes them."""

import functools
import re
from collections import deque
from dataclasses import dataclass, field
from typing import Any, get_origin

from dataplane.engine.ip import REFUSALS
from dataplane.engine.plugins import Action
from dataplane.engine.registry import Registry
from dataplane.engine.routes import NextHop, Route
from dataplane.inputs import InputError, parse_address, split_words, suggest

_COMMAND = re.compile(
    r"\s*(?:[$#]\s+)?(?:sudo\s+)?ip\s+(?:-(?P<family>[46])\s+)?r(?:o|ou|out|oute)?"
    r"\s+(?P<verb>\S+)\s*"
)
_VERBS = ("a", "add", "replace", "append")
_OTHER_TYPES = ("throw", "local", "broadcast", "anycast", "multicast", "nat")
_SHORT_IPV4 = re.compile(r"([0-9]+(?:\.[0-9]+){0,2})(/[0-9]+)")
_PREFERENCES = ("low", "medium", "high")
_SCOPES = ("global", "universe", "site", "link", "host", "nowhere")
_METRICS = ("metric", "priority", "preference")
# They say where a route came from or how it is shown, and change nothing in forwarding.
_REMARKS = ("proto", "protocol")
_KEYWORDS = ("via", "dev", "encap", "action", "nexthop", "weight", "metric", "table", "mtu")


class _Words(deque[str]):
    def value(self, keyword: str) -> str:
        if not self:
            raise InputError(f"`{keyword}` lacks its value; add it")
        return self.popleft()

    def number(self, keyword: str) -> int:
        text = self.value(keyword)
        if not re.fullmatch(r"[0-9]{1,10}", text):
            raise InputError(f"`{keyword} {text}`: write a whole number")
        return int(text)

    def choice(self, keyword: str, choices: tuple[str, ...]) -> str:
        """iproute2 takes their numbers too."""
        text = self.value(keyword)
        if text not in choices and not text.isdecimal():
            raise InputError(f"`{keyword} {text}`: write one of {', '.join(choices)}")
        return text

    def listed(self, count: str) -> list[str]:
        """Segments as `ip route show` lists them: their number, and then `[ A B ]`."""
        if "]" not in self:
            raise InputError("a `[` is not closed; add `]` behind the last segment")
        items = list(iter(self.popleft, "]"))
        if count != str(len(items)):
            raise InputError(f"it announces {count} segments and lists {len(items)}; mend that")
        return items[:-1] if items[-1:] == ["::"] else items

    def take(self, *choices: str) -> bool:
        return bool(self) and self[0] in choices and bool(self.popleft())

    def expect(self, keyword: str, after: str) -> str:
        if not self.take(keyword):
            raise InputError(f"`{after}` must be followed by `{keyword}`; add it")
        return self.value(keyword)


@dataclass
class _Path:
    keys: dict[str, Any] = field(default_factory=dict)
    behaviour: type[Action] | None = None
    options: dict[str, Any] = field(default_factory=dict)
    in_action: bool = False  # no word of the route's own has come since the action's name
    shown: bool = False  # it is written as `ip route show` prints it

    def set(self, key: str, value: object) -> None:
        _set_once(self.keys, key, value)

    def act(self, behaviour: type[Action]) -> None:
        if self.behaviour:
            raise InputError("it has two actions; keep one")
        self.behaviour, self.in_action = behaviour, True

    def has_option(self, key: str) -> bool:
        """In `End.T table 1 dev x table 2` the second table is the route's."""
        if not self.behaviour or key not in self.behaviour._keys():
            return False
        shared = key == "table" and not self.behaviour._declaration.passes_on
        return not shared or (self.in_action and not self.options.keys() & {key, "vrftable"})

    def option(self, key: str, words: _Words) -> None:
        fields = self.behaviour.model_fields if self.behaviour else {}
        names = self.behaviour._keys() if self.behaviour else {}
        options = {key: fields[name] for key, name in names.items()}
        if key == "srh" and "segs" in options and words and words[0] == "segs":
            key = words.popleft()
        if key not in options:
            mend = suggest(key, {*_KEYWORDS, *options})
            raise InputError(f"the route option {key!r} is not supported; remove it, or {mend}")
        value: str | list[str] = words.value(key)
        if words.take("["):
            value, self.shown = words.listed(str(value)), True
        elif key == "hmac" and re.fullmatch(
            "(0x)?[0-9a-f]{1,16}" if self.shown else "0x[0-9a-f]{1,16}", str(value), re.I
        ):
            value = str(int(str(value), 16))
        elif isinstance(value, str) and get_origin(options[key].annotation) in (tuple, list):
            while value.endswith(",") and words:
                value += words.popleft()
            value = value.split(",")
        if self.behaviour and key in self.behaviour._repeated:
            self.options.setdefault(key, []).append(value)
        else:
            _set_once(self.options, key, value)

    def build(self) -> NextHop:
        if self.behaviour:
            return NextHop(**self.keys, action=self.behaviour._checked(self.options))
        return _plain_next_hop(**self.keys)


# A full table has a million routes, and few next hops.
_plain_next_hop = functools.lru_cache(maxsize=1024)(NextHop)


def _set_once(keys: dict[str, Any], key: str, value: object) -> None:
    if key in keys:
        raise InputError(f"`{key}` is given twice; keep one")
    keys[key] = value


def parse_action(line: str, registry: Registry) -> Action:
    """A behaviour's name, and then its options."""
    words = _Words(split_words(line))
    behaviour = (
        _read_encap(words, {}, registry)
        if words.take("encap")
        else registry.behaviour(words.value("action"))
    )
    path = _Path(behaviour=behaviour)
    while words:
        path.option(words.popleft(), words)
    return behaviour._checked(path.options)


def parse_route(line: str, registry: Registry) -> Route:
    command = _COMMAND.match(line)
    words = _Words(split_words(line[command.end() :] if command else line))
    if command and command["verb"] not in _VERBS:
        raise InputError(f"`ip route {command['verb']}` adds no route; remove it, or write `add`")
    words.take("to")
    words.take("unicast")
    refusal = REFUSALS[words.popleft()] if words and words[0] in REFUSALS else None
    prefix = _read_prefix(words)
    keys: dict[str, Any] = {}
    paths = [_Path()]
    while words:
        _read_keyword(words, keys, paths, registry)

    if refusal:
        if len(paths) > 1 or paths[0].behaviour or "via" in paths[0].keys:
            raise InputError("a route that refuses packets has no next hop; remove it")
        nexthops = [NextHop(action=refusal)]
    elif len(paths) > 1 and paths[0] != _Path():
        raise InputError("it has both a path of its own and `nexthop`s; use one form")
    else:
        nexthops = [path.build() for path in paths[1:] or paths]
    has_preference = keys.pop("pref", None)  # only IPv6 routes have one
    if prefix in ("default", "any", "all"):
        first = nexthops[0]
        action = first.action
        demands_ipv6 = bool(action and (action._ipv6_only or action._declaration.passes_on))
        ipv6 = first.via.version == 6 if first.via else demands_ipv6
        ipv6 = bool(has_preference) or (ipv6 and "inet6" not in line)
        family = (command and command["family"]) or ("6" if ipv6 else "4")
        prefix = "::/0" if family == "6" else "0.0.0.0/0"
    return Route(prefix, nexthops=nexthops, **keys)


def _read_prefix(words: _Words) -> str:
    if not words:
        raise InputError("it has no prefix; write it like `2001:db8::/32 via fe80::1 dev eth0`")
    word = words.popleft()
    if word in ("ip", "sudo"):
        raise InputError("only `ip [-4|-6] route add` may stand before a route; remove the rest")
    if word in _OTHER_TYPES:
        raise InputError(
            f"the route type {word!r} is not supported; remove it, or use {', '.join(REFUSALS)}"
        )
    short = _SHORT_IPV4.fullmatch(word)  # like 10/8
    return short[1] + ".0" * (3 - word.count(".")) + short[2] if short else word


def _read_encap(words: _Words, keys: dict[str, Any], registry: Registry) -> type[Action]:
    kind = words.value("encap")
    if kind == "seg6":
        return registry.behaviour(words.expect("mode", "encap seg6"), family="seg6.")
    if kind != "seg6local":
        raise InputError(f"`encap {kind}` is not supported; use seg6 or seg6local")
    keys["sid"] = True
    name = words.expect("action", "encap seg6local")
    if name.startswith("seg6."):
        raise InputError(f"{name!r} is no action of a SID; write `encap seg6 mode {name[5:]}`")
    return registry.behaviour(name)


def _read_keyword(
    words: _Words, keys: dict[str, Any], paths: list[_Path], registry: Registry
) -> None:
    word, path = words.popleft(), paths[-1]
    if path.has_option(word) or word == "srh":
        path.option(word, words)
        return
    path.in_action = False
    if word == "nexthop":
        paths.append(_Path())
    elif word == "via":
        words.take("inet", "inet6")
        path.set("via", words.value(word))
    elif word == "dev" or (word == "oif" and not path.behaviour):
        path.set("dev", words.value(word))
    elif word == "weight":
        path.set("weight", words.number(word))
    elif word in _METRICS:
        _set_once(keys, "metric", words.number(word))
    elif word == "action":
        path.act(registry.behaviour(words.value(word)))
    elif word == "encap":
        path.act(_read_encap(words, keys, registry))
    elif word == "src":
        parse_address(words.value(word))
    elif word == "table":
        _set_once(keys, word, words.value(word))
    elif word == "pref":
        _set_once(keys, word, words.choice(word, _PREFERENCES))
    elif word == "scope":
        words.choice(word, _SCOPES)
    elif word == "mtu":
        words.take("lock")
        _set_once(keys, word, words.number(word))
    elif word in _REMARKS:
        words.value(word)
    elif word == "onlink":
        path.set("onlink", True)
    elif word == "vrf":
        raise InputError("the route option 'vrf' is not supported; give the VRF's `table`")
    else:
        path.option(word, words)
