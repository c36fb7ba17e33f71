"""The words of iproute2's route lines, and which of them do not affect forwarding.

The lists follow what `print_route` in iproute2's ip/iproute.c can print.
"""

import re
from collections import deque
from collections.abc import Collection

from dataplane.inputs import InputError, split_words

# `ip -N` prints a type as its place in this list, which is that of linux/rtnetlink.h.
_TYPES = (
    *("unicast", "local", "broadcast", "anycast", "multicast"),
    *("blackhole", "unreachable", "prohibit", "throw", "nat", "xresolve"),
)
TYPES = {word: name for number, name in enumerate(_TYPES, 1) for word in (name, str(number))}
# The first words of a route's further lines.
CONTINUATIONS = ("nexthop", "cache", "nh_info", "stats:", "id")
# `ip -o` prints a backslash in place of each line break.
_FOLD = re.compile(rf"\\(?=\s+(?:{'|'.join(CONTINUATIONS)})(?:\s|\\|$))")

_FLAGS = frozenset(
    (
        *("dead", "pervasive", "offload", "trap", "notify", "linkdown", "unresolved"),
        *("rt_offload", "rt_trap", "rt_offload_failed"),
    )
)
_STATISTICS = frozenset(
    (
        *("expires", "error", "users", "used", "age", "ipid", "tsage", "mark", "uid"),
        *("packets", "bytes", "errors"),
    )
)
_LABELS = frozenset(("realm", "realms", "iif", "ttl-propogate", "ttl-propagate"))  # sic
# They apply to the packets and connections of Linux itself, and not to those that it forwards.
_HOST_METRICS = frozenset(
    (
        *("window", "rtt", "rttvar", "ssthresh", "cwnd", "advmss", "reordering", "hoplimit"),
        *("initcwnd", "rto_min", "initrwnd", "quickack", "fastopen_no_cookie"),
    )
)
_NEXT_HOP_OBJECT = frozenset(
    (
        *("id", "group", "type", "buckets", "idle_timer", "unbalanced_timer", "unbalanced_time"),
        *("hw_stats", "used", "packets_hw"),
    )
)
_NUMBER = re.compile(r"[0-9]{1,10}")
_QUANTITY = re.compile(r"-?[0-9][0-9A-Za-z.+]*")
_FEATURE = re.compile(r"ecn|tcp_usec_ts|0x[0-9a-f]+")

# They change forwarding in Linux, so they cannot be ignored.
UNSUPPORTED = {
    "vrf": "give the VRF's `table`",
    "from": "routes match only the destination, so remove this route or its `from`",
    "tos": "routes match only the destination, so remove this route or its `tos`",
    "dsfield": "routes match only the destination, so remove this route or its `dsfield`",
    "as": "a route cannot rewrite addresses or labels, so remove this route",
    "tunsrc": "all tunnels have one source address, so remove it and set `source` in [srv6]",
}
_MATCHES_ALL = ("::", "::/0", "0.0.0.0/0", "0/0", "all", "any", "0", "0x00")


class Words(deque[str]):
    """What is left to read of a line."""

    @classmethod
    def of(cls, line: str) -> "Words":
        return cls(split_words(_FOLD.sub(" ", line) if "\\" in line else line))

    def value(self, keyword: str) -> str:
        if not self:
            raise InputError(f"`{keyword}` lacks its value; add it")
        return self.popleft()

    def number(self, keyword: str) -> int:
        text = self.value(keyword)
        if not _NUMBER.fullmatch(text):
            raise InputError(f"`{keyword} {text}`: write a whole number")
        return int(text)

    def choice(self, keyword: str, choices: Collection[str]) -> str:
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
            raise InputError(f"it announces {count} segments and lists {len(items)}; fix the count")
        return items[:-1] if items[-1:] == ["::"] else items

    def take(self, *choices: str) -> bool:
        return bool(self) and self[0] in choices and bool(self.popleft())

    def expect(self, keyword: str, after: str) -> str:
        if not self.take(keyword):
            raise InputError(f"`{after}` must be followed by `{keyword}`; add it")
        return self.value(keyword)

    def skip(self, keyword: str) -> bool:
        """Drops the values of an option that does not affect forwarding. False for any other."""
        if keyword in _STATISTICS:
            self._quantity(keyword)
        elif keyword in _HOST_METRICS:
            self.take("lock")
            self._quantity(keyword)
        elif keyword in _LABELS:
            self.value(keyword)
        elif keyword == "congctl":
            self.take("lock")
            self.value(keyword)
        elif keyword == "features":
            self.take("lock")
            while self and _FEATURE.fullmatch(self[0]):
                self.popleft()
        elif keyword == "cache":
            if self and self[0].startswith("<"):
                self.popleft()
        elif keyword == "ts":
            if self._quantity(keyword).endswith("tsage"):  # iproute2 prints no space between them
                self._quantity("tsage")
        elif keyword in ("from", "tos", "dsfield", "tunsrc"):
            return self.take(*_MATCHES_ALL)
        else:
            return keyword in _FLAGS
        return True

    def skip_in_next_hop_object(self, keyword: str) -> bool:
        """The same for the `nh_info` line that `ip -d` adds to a route with an `nhid`."""
        if keyword in _NEXT_HOP_OBJECT:
            self.value(keyword)
            return True
        return keyword in ("blackhole", "stats:")

    def _quantity(self, keyword: str) -> str:
        text = self.value(keyword)
        if not _QUANTITY.fullmatch(text):
            raise InputError(f"`{keyword} {text}`: write a number")
        return text
