"""What p4c-sdnet and the P4->NetFPGA flow take, as checks on a program's text."""

import re
import subprocess
from dataclasses import dataclass

# The widths of the key and the most of the value, and the entries. Where Xilinx's two guides
# disagree, these are the stricter.
LIMITS = {
    "exact": (range(12, 385), 256, range(256, 512 * 1024 + 1)),
    "lpm": (range(8, 513), 512, range(7, 65536)),
    "ternary": (range(1, 513), 256, range(1, 4097)),
}
LACKING = {
    "varbit": r"\bvarbit\b",
    "errors": r"\b(error|verify)\b",
    "exit": r"\bexit\b",
    "length()": r"\.length\s*\(",
    "lookahead": r"\blookahead\b",
    "unions": r"\bheader_union\b",
    "advance": r"\.advance\b|\.extract\([^()]*,",
    "valued enums": r"\benum\s+bit",
    "functions": r"^(?!extern|action|parser|control)\w[\w<>]*\s+\w+\s*\(",
    "arithmetic": r"[*/%]",
    "stacks": r"\w\s*\[\s*\d+\s*\]",
    "reject": r"\breject\b",
    "const entries": r"\bentries\b",
    "extern objects": r"\bextern\s+\w+\s*[{<]",
    "_ as an argument": r"[(,]\s*_\s*[,)]\s*;",
}


@dataclass(frozen=True)
class Table:
    kind: str
    keys: tuple
    action: str
    values: tuple
    size: int


def preprocessed(top, tmp_path):
    """Without the architecture's own declarations."""
    for name in ("core.p4", "sume_switch.p4", "v1model.p4"):
        (tmp_path / name).write_text("")
    words = ["cc", "-E", "-P", "-undef", "-nostdinc", "-x", "c", "-I", tmp_path, top]
    return subprocess.run(words, capture_output=True, text=True, check=True).stdout


def blocks(text, keyword):
    """The name, parameters and body of each declaration."""
    for found in re.finditer(rf"\b{keyword}\s+(\w+)\s*(?:\(([^)]*)\))?\s*{{", text):
        depth, at = 1, found.end()
        while depth:
            depth += {"{": 1, "}": -1}.get(text[at], 0)
            at += 1
        yield found[1], found[2] or "", text[found.end() : at - 1]


class Program:
    def __init__(self, text):
        self.text = text
        self.types = {name: kind for kind, name in re.findall(r"typedef (\S+) (\w+);", text)}
        self.fields = {
            name: {field: kind for kind, field in re.findall(r"(\S+) (\w+);", body)}
            for name, _, body in (*blocks(text, "header"), *blocks(text, "struct"))
        }
        self.fields["standard"] = {"egress_rid": "bit<16>"}
        self.actions = {
            name: tuple(self.width(one.split()[-2]) for one in parameters.split(",") if one)
            for name, parameters, _ in blocks(text, "action")
        }

    def width(self, kind):
        if kind in self.fields:
            return sum(map(self.width, self.fields[kind].values()))
        return int(re.fullmatch(r"bit<(\d+)>", self.types.get(kind, kind))[1])

    def width_of(self, path):
        first, *rest = path.split(".")
        kind = {"hdr": "headers_t", "meta": "metadata_t"}.get(first, first)
        for field in rest:
            kind = self.fields[kind][field]
        return self.width(kind)

    def tables(self):
        found = {}
        for name, _, body in blocks(self.text, "table"):
            keys = re.findall(r"([\w.]+): (\w+);", body)
            actions = re.findall(r"\w+", re.search(r"actions = {(.*?)}", body, re.DOTALL)[1])
            found[name] = Table(
                "+".join(sorted({kind for _, kind in keys})),
                tuple(self.width_of(path) for path, _ in keys),
                "+".join(one for one in actions if one != "NoAction"),
                tuple(width for one in actions for width in self.actions.get(one, ())),
                int(re.search(r"size = (\d+);", body)[1]),
            )
        return found

    def faults(self):
        text = self.text
        for name, pattern in LACKING.items():
            yield from [name] if re.search(pattern, text, re.MULTILINE) else ()
        externs = re.findall(r"((?:@\w+\(\d+\)\s*)*)extern void (\w+)\((.*?)\);", text)
        for notes, name, parameters in externs:
            names = [one.split()[-1] for one in parameters.split(",")]
            if not name.endswith("_lrc") or names != ["in_data", "result"]:
                yield "unknown extern"
            elif self.width(parameters.split()[-2]) > 30:
                yield "hash too wide"
            if "Xilinx_MaxLatency" not in notes or "Xilinx_ControlWidth" not in notes:
                yield "extern's annotations"
        for _, _, body in blocks(text, "action"):
            if re.search("|".join([r"\bif\b", *(name for _, name, _ in externs)]), body):
                yield "if or extern in an action"
        if self.width("digest_t") != 256:
            yield "digest"
        if len([*blocks(text, "parser")]) != 1 or len([*blocks(text, "control")]) != 2:
            yield "nested blocks"
        if text.count("@Xilinx_MaxPacketRegion(16384)") != 2:
            yield "packet region"
        yield from self._loops()
        yield from self._faults_of_tables()

    def _loops(self):
        states = {name: body for name, _, body in blocks(self.text, "state")}
        onward = {
            name: {*re.findall(r"\w+", body)} & states.keys() for name, body in states.items()
        }
        while ends := [name for name, later in onward.items() if not later & onward.keys()]:
            onward = {name: later for name, later in onward.items() if name not in ends}
        yield from ["parser loop"] if onward else ()

    def _faults_of_tables(self):
        properties = {name: body for name, _, body in blocks(self.text, "table")}
        for name, table in self.tables().items():
            if table.kind not in LIMITS or (table.kind == "lpm" and len(table.keys) > 1):
                yield f"{name}: match kinds"
                continue
            key, value, size = LIMITS[table.kind]
            action_id = (table.action.count("+") + 2).bit_length()
            faults = {
                "key": sum(table.keys) not in key,
                "value": action_id + sum(table.values) > value,
                "size": table.size not in size,
                "applied twice": self.text.count(f" {name}.apply(") > 1,
                "properties": {*re.findall(r"(\w+) =", properties[name])}
                != {"key", "actions", "default_action", "size"},
            }
            yield from (f"{name}: {what}" for what, is_so in faults.items() if is_so)
