"""The files of a project and of an update, which are written whole or not at all."""

import re
import shutil
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from dataplane.inputs import InputError
from dataplane.p4 import commands
from dataplane.p4.board import Board
from dataplane.p4.design import FILE, Design

Files = Mapping[str, str | bytes]  # by path
_INSTALLED = Path(__file__).with_name("src")
SOURCES = _INSTALLED if _INSTALLED.is_dir() else Path(__file__).parents[2] / "p4"
_BY_BUCKET = ("candidates", "history")


def _lines(lines: Iterable[str]) -> str:
    return "".join(f"{line}\n" for line in lines)


def _makefile(name: str, design: Design) -> str:
    return f"TOP := {design.top}\n\n" + (SOURCES / "make" / f"{name}.mk").read_text()


def sources(design: Design) -> Files:
    folders = ["common", "open", design.program, *["insert"] * (design.program != "bier")]
    paths = [SOURCES / f"{name}.p4" for name in (design.top, design.target.architecture, "program")]
    paths += [path for folder in folders for path in sorted((SOURCES / folder).glob("*.p4"))]
    settings = re.sub(
        r"^#define (\w+) (\d+)$",
        lambda line: f"#define {line[1]} {design.settings.get(line[1], line[2])}",
        (SOURCES / "settings.p4").read_text(),
        flags=re.MULTILINE,
    )
    texts = {f"src/{path.relative_to(SOURCES)}": path.read_text() for path in paths}
    return texts | {"src/settings.p4": settings}


def _sume_files(design: Design, board: Board) -> Files:
    from dataplane.p4 import testdata
    from dataplane.p4.samples import Samples

    samples = Samples(design, board)
    needed = {
        name: {key: row for key, row in rows.items() if key[1] in samples.buckets}
        for name, rows in design.entries.items()
        if name in _BY_BUCKET
    }
    return {
        "src/Makefile": _makefile("sume_src", design),
        "src/commands.txt": _lines(commands.whole(design)),
        "src/tables.py": (SOURCES / "make" / "sume_tables.py").read_text(),
        "src/load.txt": _lines(commands.at_run_time(design)),
        "src/commands_simulation.txt": _lines(
            commands.whole(replace(design, entries=design.entries | needed))
        ),
        "testdata/Makefile": (SOURCES / "make" / "sume_testdata.mk").read_text(),
        **{f"testdata/{name}": data for name, data in testdata.files(samples.all).items()},
    }


def project_files(design: Design, board: Board) -> Files:
    own = (
        _sume_files(design, board)
        if design.target.name == "sume"
        else {"src/commands.txt": _lines(commands.whole(design))}
    )
    makefile = _makefile(design.target.name, design)
    return {"Makefile": makefile, FILE: design.dumps(), **sources(design), **own}


def update_files(former: Design, design: Design) -> Files:
    whole = (
        {"load.txt": _lines(commands.at_run_time(design))} if design.target.name == "sume" else {}
    )
    return whole | {
        "update.txt": _lines(commands.update(former, design)),
        "commands.txt": _lines(commands.whole(design)),
        FILE: design.dumps(),
    }


def check_folder(folder: Path) -> None:
    try:
        with suppress(FileNotFoundError):
            if any(folder.iterdir()):
                raise InputError(f"--out {folder}: it is not empty; give a new folder")
    except OSError as error:
        raise _cannot_write(folder, error) from None


def write(folder: Path, files: Files) -> None:
    """`folder` must be new or empty."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        aside = Path(tempfile.mkdtemp(prefix=".export-", dir=folder))
        try:
            for name, data in files.items():
                (aside / name).parent.mkdir(parents=True, exist_ok=True)
                (aside / name).write_bytes(data.encode() if isinstance(data, str) else data)
            # Only with the last of them is the folder a project.
            for path in sorted(aside.iterdir(), key=lambda path: path.name == FILE):
                path.rename(folder / path.name)
        finally:
            shutil.rmtree(aside)
    except OSError as error:
        raise _cannot_write(folder, error) from None


def _cannot_write(folder: Path, error: OSError) -> InputError:
    return InputError(f"--out {folder}: cannot write there ({error.strerror}); choose another")
