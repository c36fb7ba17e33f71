"""Reads one route as iproute2 takes or prints it."""

import functools
import re
from dataclasses import dataclass, field
from ipaddress import ip_network
from typing import Any, get_origin

from dataplane.engine.plugins.declarations import Action, declaration_of
from dataplane.engine.plugins.registry import Registry
from dataplane.engine.rib.ip import REFUSALS
from dataplane.engine.rib.iproute_words import TYPES, UNSUPPORTED, Words
from dataplane.engine.rib.routes import NextHop, Route
from dataplane.inputs import (
    MAIN_TABLE,
    InputError,
    IPNetwork,
    checked,
    keys_of,
    parse_address,
    parse_prefix,
    split_words,
    suggest,
    without_colours,
)

COMMAND = re.compile(
    r"\s*(?:[$#]\s+)?(?:sudo\s+)?ip\s+(?:-(?P<family>[46])\s+)?r(?:o|ou|out|oute)?"
    r"\s+(?P<verb>\S+)\s*"
)
_VERBS = ("a", "add", "replace", "append")
_SHORT_IPV4 = re.compile(r"([0-9]+(?:\.[0-9]+){0,2})(/[0-9]+)")
_PREFERENCES = {"low": -1, "medium": 0, "high": 1}
_SCOPES = ("global", "universe", "site", "link", "host", "nowhere")
_METRICS = ("metric", "priority", "preference")
_KEYWORDS = (
    "via",
    "dev",
    "encap",
    "action",
    "nexthop",
    "weight",
    "metric",
    "table",
    "mtu",
    "count",
)
# Older kernels give the routes for their own IPv6 addresses no protocol.
_KERNEL = ("kernel", "2", "none", "unspec", "0")
_ALL_GROUPS = ip_network("ff00::/8")


@dataclass(frozen=True)
class Ignored:
    """A line about the Linux host itself, which adds no route."""

    local: IPNetwork | None = None  # addresses that Linux would have answered for


@dataclass
class _Path:
    keys: dict[str, Any] = field(default_factory=dict)
    behaviour: type[Action] | None = None
    options: dict[str, Any] = field(default_factory=dict)
    in_action: bool = False  # no word of the route's own has come since the action's name
    shown: bool = False  # it is written as `ip route show` prints it
    names_family: bool = False  # as `via inet6` does, on an IPv4 route

    def set(self, key: str, value: object) -> None:
        _set_once(self.keys, key, value)

    def act(self, behaviour: type[Action]) -> None:
        if self.behaviour:
            raise InputError("it has two actions; keep one")
        self.behaviour, self.in_action = behaviour, True

    def runs_plugin(self) -> bool:
        return bool(self.behaviour and declaration_of(self.behaviour).passes_on)

    def has_option(self, key: str) -> bool:
        """In `End.T table 1 dev x table 2` the second table is the route's."""
        if not self.behaviour or key not in keys_of(self.behaviour):
            return False
        shared = key == "table" and not declaration_of(self.behaviour).passes_on
        return not shared or (self.in_action and not self.options.keys() & {key, "vrftable"})

    def option(self, key: str, words: Words) -> None:
        fields = self.behaviour.model_fields if self.behaviour else {}
        names = keys_of(self.behaviour) if self.behaviour else {}
        options = {key: fields[name] for key, name in names.items()}
        if key == "srh" and "segs" in options and words and words[0] == "segs":
            key = words.popleft()
        if key not in options:
            fix = UNSUPPORTED.get(key) or f"remove it, or {suggest(key, {*_KEYWORDS, *options})}"
            raise InputError(f"the route option {key!r:.100} is not supported; {fix}")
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
        if self.behaviour and key in declaration_of(self.behaviour).traits.repeated:
            self.options.setdefault(key, []).append(value)
        else:
            _set_once(self.options, key, value)

    def build(self) -> NextHop:
        if self.behaviour:
            return NextHop(**self.keys, action=checked(self.behaviour, self.options))
        return _plain_next_hop(**self.keys)


@dataclass(slots=True)
class _Line:
    kind: str
    prefix: str
    paths: list[_Path]  # the route's own, and then one for each `nexthop`
    keys: dict[str, Any]  # Route's arguments
    notes: dict[str, Any]  # the options that are not
    next_hop_object: _Path | None = None

    def path(self) -> _Path:
        """The one that is being read."""
        return (len(self.paths) == 1 and self.next_hop_object) or self.paths[-1]


# A full table has a million routes, and few next hops.
_plain_next_hop = functools.lru_cache(maxsize=1024)(NextHop)


def _set_once(keys: dict[str, Any], key: str, value: object) -> None:
    if key in keys:
        raise InputError(f"`{key}` is given twice; keep one")
    keys[key] = value


def parse_action(line: str, registry: Registry) -> Action:
    """A behaviour's name, and then its options."""
    words = Words(split_words(line))
    behaviour = (
        _read_encap(words, {}, registry)
        if words.take("encap")
        else registry.behaviour(words.value("action"))
    )
    path = _Path(behaviour=behaviour)
    while words:
        path.option(words.popleft(), words)
    return checked(behaviour, path.options)


def parse_route(text: str, registry: Registry) -> Route:
    route = read_route(without_colours(text), registry)
    if isinstance(route, Ignored):
        raise InputError("it describes the Linux host itself, and adds no route; leave it out")
    return route


def read_route(text: str, registry: Registry, listed: bool = False) -> Route | Ignored:
    """`listed` says that it is one line of a whole listing."""
    command = COMMAND.match(text)
    words = Words.of(text[command.end() :] if command else text)
    if command and command["verb"] not in _VERBS:
        raise InputError(f"`ip route {command['verb']}` adds no route; remove it, or write `add`")
    words.take("to")
    kind = TYPES[words.popleft()] if words and words[0] in TYPES else "unicast"
    line = _Line(kind, _read_prefix(words), [_Path()], {}, {})
    while words:
        _read_keyword(words, line, registry)

    if line.prefix in ("default", "any", "all"):
        ipv6 = command["family"] == "6" if command and command["family"] else _is_ipv6(line)
        line.prefix = "::/0" if ipv6 else "0.0.0.0/0"
    if ignored := _ignored(line):
        return ignored
    route = Route(line.prefix, nexthops=_next_hops(line), **line.keys)
    if listed or "proto" in line.notes or (command and command["verb"] == "append"):
        object.__setattr__(route, "preference", _PREFERENCES.get(line.notes.get("pref", ""), 0))
    if kind == "throw" and route.table != MAIN_TABLE:
        raise InputError(
            "`throw` goes on to the next `ip rule`, but this router has no rules; "
            "copy the routes that should apply into this table, or write `unreachable`"
        )
    return route


def _is_ipv6(line: _Line) -> bool:
    """The family of `default`, which iproute2 does not print."""
    if "pref" in line.notes:  # only IPv6 routes have one
        return True
    paths = [*line.paths, line.next_hop_object or _Path()]
    for path in paths:
        if "via" in path.keys:  # a next hop object does not name its family
            foreign = path.names_family or path is line.next_hop_object
            return ":" in path.keys["via"] and not foreign
    if "src" in line.notes:
        return ":" in line.notes["src"]
    actions = (path.behaviour for path in paths if path.behaviour)
    return any(one.traits.ipv6_only or one.passes_on for one in map(declaration_of, actions))


def _ignored(line: _Line) -> Ignored | None:
    """Tells the lines that the kernel adds for its own addresses and groups."""
    by_kernel, path = line.notes.get("proto") in _KERNEL, line.paths[0].keys
    if line.kind in ("broadcast", "multicast") or (line.kind == "anycast" and by_kernel):
        parse_prefix(line.prefix)
        return Ignored()  # Linux forwards nothing by these
    if line.kind == "unreachable" and by_kernel and line.keys.get("metric") == 2**32 - 1:
        return Ignored()  # older kernels list the empty root of each IPv6 table
    plain = line.kind == "unicast" and not line.paths[0].behaviour and path.keys() == {"dev"}
    if by_kernel and (line.kind == "local" or (plain and path["dev"] == "lo")):
        prefix = parse_prefix(line.prefix)
        return Ignored(None if prefix.is_loopback or prefix.is_link_local else prefix)
    if plain and line.keys.get("metric") == 256 and parse_prefix(line.prefix) == _ALL_GROUPS:
        return Ignored()  # older kernels give it no type
    return None


def _next_hops(line: _Line) -> list[NextHop]:
    own, *others = line.paths
    if line.kind != "unicast":
        # Behind the main table Linux has no other to try.
        refusal = REFUSALS.get("unreachable" if line.kind == "throw" else line.kind)
        if not refusal:
            fix = (
                "add the address to a port instead"
                if line.kind in ("local", "anycast")
                else "remove this route"
            )
            raise InputError(f"the route type {line.kind!r} is not supported; {fix}")
        if others or own.behaviour or "via" in own.keys:
            raise InputError("a route that refuses packets has no next hop; remove it")
        return [NextHop(action=refusal)]
    if others:
        if own != _Path():
            raise InputError("it has both a path of its own and `nexthop`s; use one form")
        return [path.build() for path in others]
    if "nhid" in line.notes and own == _Path():
        own = line.next_hop_object or own
        if not own.keys:
            raise InputError(
                f"it does not say where `nhid {line.notes['nhid']}` leads; add its `via` and "
                "`dev`, or list the routes with the sysctl net.ipv4.nexthop_compat_mode=1"
            )
    return [own.build()]


def _read_prefix(words: Words) -> str:
    if not words:
        raise InputError("it has no prefix; write it like `2001:db8::/32 via fe80::1 dev eth0`")
    word = words.popleft()
    if word in ("ip", "sudo"):
        raise InputError("only `ip [-4|-6] route add` may stand before a route; remove the rest")
    if word == "nexthop":
        raise InputError("`nexthop` continues a route; put the line with the prefix before it")
    short = _SHORT_IPV4.fullmatch(word)  # like 10/8
    return short[1] + ".0" * (3 - word.count(".")) + short[2] if short else word


def _read_encap(words: Words, keys: dict[str, Any], registry: Registry) -> type[Action]:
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


def _read_keyword(words: Words, line: _Line, registry: Registry) -> None:
    word, path, keys = words.popleft(), line.path(), line.keys
    if (path.behaviour and path.has_option(word)) or word == "srh":
        path.option(word, words)
        return
    # Linux prints no plugin's action, so an unknown word there is a mistake and not its state.
    in_plugin, path.in_action = path.in_action and path.runs_plugin(), False
    if word == "nexthop":
        line.paths.append(_Path())
    elif word == "via":
        path.names_family = words.take("inet", "inet6")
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
        line.notes[word] = str(parse_address(words.value(word)))
    elif word == "table":
        _set_once(keys, word, words.value(word))
    elif word == "pref":
        _set_once(line.notes, word, words.choice(word, _PREFERENCES))
    elif word == "scope":
        words.choice(word, _SCOPES)
    elif word == "mtu":
        words.take("lock")
        _set_once(keys, word, words.number(word) or None)
    elif word in ("proto", "protocol"):
        line.notes.setdefault("proto", words.value(word))
    elif word == "count":
        keys["count"] = True
    elif word == "onlink":
        path.set("onlink", True)
    elif word == "nhid":
        _set_once(line.notes, word, words.number(word))
    elif word == "nh_info":
        line.next_hop_object = _Path()
    elif in_plugin or not (
        (path is line.next_hop_object and words.skip_in_next_hop_object(word)) or words.skip(word)
    ):
        path.option(word, words)
