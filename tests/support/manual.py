"""The manual's fenced examples, and a reader who types its commands."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from support import ROOT, built_in_lab
from support.traffic import wait_until

PAGES = {path.name: path for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])}
READY = re.compile(r"forwarding (on|as)|receiving as|controlling|Serving HTTP|\[notice\]")


def fences(page):
    """Each example's language and text."""
    return re.findall(r"^```(\w*)\n(.*?)^```", PAGES[page].read_text(), re.DOTALL | re.MULTILINE)


def blocks(page, language):
    return [text for kind, text in fences(page) if kind == language]


def named(page):
    """The examples that begin with a file's name in a comment."""
    found = (re.match(r"(?:#|/\*) (\S+\.\w+)(?: \*/)?\n.*", text, re.S) for _, text in fences(page))
    return {match[1]: match[0] for match in found if match}


class Reader:
    """Has a page's named files and the checkout's examples in a folder, and works in `host`."""

    def __init__(self, page, folder, host=None):
        # A command is a line, with those that are indented below it and the one that closes them.
        commands = [
            re.findall(r"^\S.*(?:(?:\n .*)+\n.*)?", re.sub(r" +# .*", "", text), re.MULTILINE)
            for text in blocks(page, "sh")
        ]
        self.left = [line for block in commands for line in block]
        # A block may be pasted whole, so only its end waits for what it has started.
        self._last_lines, self._starting = {block[-1] for block in commands}, []
        self.started = []
        self.page, self.folder, self.host, self.preamble = page, folder, host, []
        self.env = {"PATH": f"{folder / 'bin'}:{Path(sys.executable).parent}:{os.environ['PATH']}"}
        self.env |= {"PYTHONUNBUFFERED": "1", "no_proxy": "*"}
        shutil.copytree(ROOT / "examples", folder / "examples")
        (folder / "bin").mkdir()
        for name, text in named(page).items():
            self.write(name, text)
        if host:  # the lab has its own mounts, so the names of `ip netns` stay in it
            self.run("mount -t tmpfs none /run")

    def enter_checkout(self):
        self.preamble.append(f"cd '{ROOT}'")

    def write(self, name, text):
        (self.folder / name).write_text(text)

    def read(self, name):
        return (self.folder / name).read_text()

    def stand_in(self, program, script):
        """For a program that needs a screen or a hypervisor."""
        self.write(f"bin/{program}", f"#!/bin/sh -e\n{script}\n")
        (self.folder / "bin" / program).chmod(0o755)

    def type(self, start="", *, swap=None, status=0):
        """Runs the page's next line, which begins so. `swap` replaces a part, to shorten it."""
        line = self.left.pop(0)
        assert line.startswith(start), line
        assert not swap or swap[0] in line, line
        done = self._enter(line.replace(*swap) if swap else line, status)
        while line in self._last_lines and self._starting:
            self._await(self._starting.pop(), READY)
        return done

    def _enter(self, line, status):
        if re.match(r"export |\. |\w+\(\)", line):
            return self.preamble.append(line)
        if lab := re.fullmatch(r"dataplane lab run ([a-z-]+)", line):
            return built_in_lab(lab[1])
        if line.endswith("&"):
            return self._starting.append(self._spawn(line[:-1]))
        return self.run(line, status)

    def type_until(self, start=None):
        """The lines before the one that begins so, or all. Gives their output."""
        done = []
        while self.left and not (start and self.left[0].startswith(start)):
            done.append(self.type())
        assert self.left or not start, f"no line begins with {start}"
        return "".join(one.stdout for one in done if isinstance(one, subprocess.CompletedProcess))

    def run(self, script, status=0):
        if self.host:
            done = self.host.run(self._shell(script), env=self.env, check=False, timeout=300)
        else:
            options = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True}
            env = os.environ | self.env
            done = subprocess.run(self._shell(script), env=env, timeout=600, **options)
        assert done.returncode == status, f"{script}\n{done.stdout[-3000:]}{done.stderr[-6000:]}"
        return done

    def start(self, line, ready=READY):
        self._await(self._spawn(line), ready)

    def _spawn(self, line):
        self.started.append(self.host.start(self._shell(f"exec {line}"), env=self.env))
        return self.started[-1]

    def _await(self, process, ready):
        def has_spoken():
            return re.search(ready, process.stdout + process.stderr) or process.poll() is not None

        wait_until(has_spoken, 60)
        assert not process.poll(), process.stderr

    def _shell(self, script):
        """By a file, since a lab would read the braces in a command as its nodes."""
        file = self.folder / "bin" / f"{len([*(self.folder / 'bin').iterdir()])}.sh"
        file.write_text("\n".join([f"cd '{self.folder}'", *self.preamble, script]))
        return ["bash", "-e", "-o", "pipefail", str(file)]
