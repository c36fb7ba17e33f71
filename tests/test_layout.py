"""What import-linter cannot see."""

import ast
from collections import defaultdict

from support import ROOT

PYTHONS_OWN = {"_asdict", "_replace", "_exit", "_native"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in PYTHONS_OWN


def names_in(tree):
    """The private names that a module defines, and those that it takes from elsewhere."""
    defined, used = set(), set()
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(ast.Name("self" | "cls"), name, ast.Store()):
                defined.add(name)
            case ast.Attribute(ast.Name("self" | "cls") | ast.Call(ast.Name("super"))):
                pass
            case ast.Attribute(attr=name) | ast.keyword(str(name)) | ast.alias(name):
                used.add(name)
            case ast.FunctionDef(name) | ast.ClassDef(name) | ast.arg(name):
                defined.add(name)
            case ast.Name(name, ast.Store()):
                defined.add(name)
    return defined, set(filter(is_private, used))


def test_no_private_name_is_used_across_packages():
    defined, used = defaultdict(set), {}
    for path in (ROOT / "dataplane").rglob("*.py"):
        own, used[path] = names_in(ast.parse(path.read_text()))
        defined[path.parent] |= own
    foreign = {str(path): names - defined[path.parent] for path, names in used.items()}
    assert {path: names for path, names in foreign.items() if names} == {}
