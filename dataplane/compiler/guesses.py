"""Writes the C that says which layer follows another, as briefly as it can."""

import re
import textwrap
from itertools import groupby

Rule = tuple[str, str]  # a C condition, which is empty in the last rule; and the layer's kind
_LOAD = re.compile(r"\(dp_get\(h[^()]*\)[^()&]* & 0x\w+\)|dp_get\(h[^()]*\)")
_EQUALS = re.compile(r"([^|]+) == (\d+)u?")
_Parsed = tuple[dict[str, str], Rule]
END, _COMMON = "DP_END", ("LAYER_TCP", "LAYER_UDP")


def _tests(condition: str) -> dict[str, str]:
    """What each expression must equal. Other kinds of test must be true."""
    tests = filter(None, re.split(r" && (?![^(]*\))", condition))
    found = ((test, _EQUALS.fullmatch(test)) for test in tests)
    return dict((match[1], match[2]) if match else (test, "true") for test, match in found)


def _clash(one: _Parsed, other: _Parsed) -> bool:
    """Whether their order may matter."""
    may_both_hold = all(other[0].get(key, value) == value for key, value in one[0].items())
    return may_both_hold and one[1][1] != other[1][1]


def _needed(rules: list[Rule]) -> list[Rule]:
    """Leaves out those that make no difference, and puts the common ones first."""
    parsed = list[_Parsed]()
    for rule in rules:
        own = _tests(rule[0])
        if not any(earlier.items() <= own.items() for earlier, _ in parsed):
            parsed.append((own, rule))
    kept = [parsed.pop()]
    for own, rule in reversed(parsed):
        if any(_clash((own, rule), later) for later in kept):
            kept.insert(0, (own, rule))
    first = [
        one
        for index, one in enumerate(kept)
        if one[1][1] in _COMMON and not any(_clash(one, earlier) for earlier in kept[:index])
    ]
    return [rule for _, rule in (*first, *(one for one in kept if one not in first))]


def _if(conditions: list[str], kind: str, frame: str = "{}") -> str:
    joined = " || ".join(f"({one})" if " && " in one else one for one in conditions)
    lines = textwrap.wrap(f"    if ({frame.format(joined)})", 100, subsequent_indent=" " * 8)
    return "\n".join([*lines, f"        return {kind};"])


class Guesses:
    """Layers whose rules differ only in where their fields lie share one function."""

    def __init__(self) -> None:
        self._names: dict[str, str] = {}
        self.lines: list[str] = []

    def call(self, name: str, rules: list[Rule]) -> str:
        """A C expression for the next layer's kind, given the header `h`."""
        *rules, (_, default) = _needed(rules)
        if not rules:
            return default
        loads = [*dict.fromkeys(one for rule in rules for one in _LOAD.findall(rule[0]))]
        rules = [(_LOAD.sub(lambda m: f"field{loads.index(m[0])}", c), kind) for c, kind in rules]
        runs = [(kind, [one for one, _ in run]) for kind, run in groupby(rules, lambda x: x[1])]
        body = [_if(conditions, kind) for kind, conditions in runs]
        unusual = [condition for condition, kind in rules if kind != default]
        if len(rules) > 2 * len(unusual) and rules[0][1] not in _COMMON:
            body.insert(0, _if(unusual, default, "dp_likely(!({}))"))
        parameters = "".join(f", uint64_t field{index}" for index in range(len(loads)))
        text = "\n".join(
            [
                f"(const struct dp_layers *p, const uint8_t *h{parameters}) {{",
                "    const uint8_t *next = dp_next_header(p);",
                "    const int64_t left = dp_bytes_left(p);",
                *body,
                f"    return {default};\n}}\n",
            ]
        )
        if text not in self._names:
            self._names[text] = f"guess_after_{name}"
            self.lines.append(f"DP_INLINE int {self._names[text]}{text}")
        return f"{self._names[text]}({', '.join(['p', 'h', *loads])})"
