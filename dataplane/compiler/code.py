"""The body of a C function, as a tree of blocks. Each block ends in a return, a jump or an `If`."""

import re
from dataclasses import dataclass, field


@dataclass(eq=False)
class Block:
    parent: "Block | None" = None
    label: str = ""
    declarations: list[str] = field(default_factory=list)
    items: list["str | If | Jump | Block"] = field(default_factory=list)

    def ancestors(self) -> list["Block"]:
        """From the function's own block down to this one."""
        blocks = [self]
        while blocks[-1].parent:
            blocks.append(blocks[-1].parent)
        return blocks[::-1]


@dataclass
class If:
    condition: str
    then: Block
    otherwise: Block


@dataclass
class Jump:
    target: Block


def bare(expression: str) -> str:
    """Without the brackets around all of it."""
    depth = 0
    for character in expression[:-1]:
        depth += (character == "(") - (character == ")")
        if not depth:
            return expression
    return expression[1:-1] or expression


def negated(condition: str) -> str:
    return condition[1:] if condition.startswith("!") else f"!{condition}"


def identifier(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "_", text).strip("_").lstrip("0123456789")[:40] or "value"


def comment(text: str) -> str:
    """Nothing in the text can end the comment, or join its line to the next."""
    plain = re.sub(r"[^ -~]|\\", "?", text[:90])
    return "/* " + re.sub(r"(?<=[*/?])(?=[*/?])", " ", plain) + " */"


def render(body: Block) -> list[str]:
    targets: set[Block] = set()
    lines, _ = _lines(body, None, targets)
    return [
        "    " * depth + (f"{line.label}:;" if isinstance(line, Block) else line)
        for depth, line in _indented(lines)
        if not isinstance(line, Block) or line in targets
    ]


Lines = list[tuple[int, str | Block]]


def _indented(lines: Lines) -> Lines:
    return [(depth + 1, line) for depth, line in lines]


def _lines(block: Block, follower: Block | None, targets: set[Block]) -> tuple[Lines, bool]:
    """Also says whether it runs on into the `follower`, to which it then needs no jump."""
    lines: Lines = [(0, one) for one in block.declarations]
    runs_on = False
    for item, later in zip(block.items, [*block.items[1:], follower], strict=False):
        after = later if isinstance(later, Block) else None
        if isinstance(item, str):
            lines.append((0, item))
        elif isinstance(item, Jump):
            if not (runs_on := item.target is after):
                targets.add(item.target)
                lines.append((0, f"goto {item.target.label};"))
        else:
            more, runs_on = (_if if isinstance(item, If) else _lines)(item, after, targets)  # type: ignore[arg-type]
            lines += more if isinstance(item, If) else [(0, item), *more]
    return lines, runs_on


def _if(item: If, after: Block | None, targets: set[Block]) -> tuple[Lines, bool]:
    """A branch that does not run on goes in the braces, and the other needs none."""
    arms = [
        (condition, *_lines(block, after, targets))
        for condition, block in (
            (item.condition, item.then),
            (negated(item.condition), item.otherwise),
        )
    ]
    if not (arms[0][2] and arms[1][2] and arms[0][1]):
        arms.sort(key=lambda arm: (arm[2], not arm[1], len(arm[1])))
    (condition, first, first_runs_on), (_, second, runs_on) = arms
    lines: Lines = [(0, f"if ({bare(condition)}) {{"), *_indented(first)]
    if first_runs_on and second:
        return [*lines, (0, "} else {"), *_indented(second), (0, "}")], True
    return [*lines, (0, "}"), *second] if first else second, runs_on
