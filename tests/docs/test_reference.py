"""The manual and the help have every command, flag, key and public name of the source."""

import importlib
import inspect
import re

import typer

from dataplane.cli import app
from dataplane.control.schema import config_schema
from dataplane.dsrp import ControllerSettings, NodeSettings
from dataplane.planning import multicast, online, placement, services
from dataplane.topology import Topology
from dataplane.topology.files import GraphFile
from dataplane.topology.shapes import Shape

from support.commands import dataplane
from support.manual import PAGES

MANUAL = "".join(page.read_text() for page in PAGES.values())
CODE = " ".join(re.findall(r"```.*?```|`[^`]+`", MANUAL, re.DOTALL))
WORDS = {*re.findall(r"\w+", CODE)}


def commands(command=None, path=()):
    command = command or typer.main.get_command(app)
    yield path, command
    for name, one in getattr(command, "commands", {}).items():
        yield from commands(one, (*path, name))


def flags(command):
    return {flag for one in command.params for flag in one.opts if flag.startswith("--")}


def test_help_lists_each_command_with_its_whole_description():
    for path, group in commands():
        if inner := getattr(group, "commands", None):
            shown = "".join(dataplane(*path, "--help")[1].split())
            for name, one in inner.items():
                assert "".join([name, *one.help.split("\n\n")[0].split()]) in shown


def test_the_page_of_commands_has_each():
    page = PAGES["commands.md"].read_text()
    words = {*re.findall(r"\w+", " ".join(re.findall(r"`[^`]+`", page)))}
    assert {path[0] for path, _ in commands() if path} - words == set()
    assert [path for path, _ in commands() if {*path} - WORDS] == []


def test_each_flag_is_in_the_manual_and_the_manuals_flags_exist():
    known = {path: flags(one) for path, one in commands()}
    written = {*re.findall(r"--[a-z][\w-]*", CODE)}
    assert {(*path, flag) for path, some in known.items() for flag in some - written} == set()
    for line in re.findall(r"(?:^|`)dataplane ([^`\n|\"]*)", MANUAL, re.MULTILINE):
        path = max((one for one in known if line.split()[: len(one)] == [*one]), key=len)
        given = {*re.findall(r" (--[a-z][\w-]*)", f" {line}")} - {"--help", "--no-peers"}
        assert given <= known[path], line


def keys_of(schema):
    if isinstance(schema, dict):
        yield from schema.get("properties", ())
    for one in (
        schema.values() if isinstance(schema, dict) else schema if isinstance(schema, list) else ()
    ):
        yield from keys_of(one)


def fields_of(kind, seen):
    if hasattr(kind, "model_fields") and kind not in seen:
        seen.add(kind)
        for name, field in kind.model_fields.items():
            yield field.alias or name
            yield from fields_of(field.annotation, seen)
    for one in getattr(kind, "__args__", ()):
        yield from fields_of(one, seen)


def test_each_key_of_each_file_is_in_the_manual():
    files = [Topology, Shape, GraphFile, ControllerSettings, NodeSettings, multicast.Workload]
    files += [multicast.Plan, online.Trace, placement.Cluster, services.Catalogue]
    keys = {*keys_of(config_schema()), *(key for one in files for key in fields_of(one, set()))}
    assert len(keys) > 200 and keys - WORDS == set()


def test_each_public_name_has_a_docstring_and_so_has_each_member_that_the_manual_names():
    lacking = set()
    for module in re.findall(r"^\| \[`(\S+)`", PAGES["api.md"].read_text(), re.MULTILINE):
        for name in (module := importlib.import_module(module)).__all__:
            text = (item := getattr(module, name)).__doc__ or ""
            if len(text.split()) < 4 or re.fullmatch(rf"{name}\(.*\)", text):  # a dataclass's own
                lacking.add(name)
            for kind in (x for x in getattr(item, "__mro__", ()) if "dataplane" in x.__module__):
                methods = (key for key, one in vars(kind).items() if inspect.isfunction(one))
                named = (key for key in methods if f"`{key}(" in MANUAL)
                lacking |= {
                    f"{name}.{key}" for key in named if not inspect.getdoc(getattr(item, key))
                }
    assert lacking == set()
