"""What the tests of the P4 programs share."""

import shutil

import pytest
import tomli_w

from support import dataplane


def need_p4(*programs):
    """No package registry has these, so CI does without."""
    for program in programs:
        if not shutil.which(program):
            pytest.skip(f"{program} is not on PATH; p4c and bmv2 are built from their sources")


def save(keys, path):
    path.write_text(tomli_w.dumps({"version": 1, **keys}))
    return path


def export(keys, out, target, *options, status=0):
    config = save(keys, out.with_name(f"{out.name}.toml"))
    return dataplane(
        "p4", "export", config, "--target", target, "--out", out, *options, status=status
    )
