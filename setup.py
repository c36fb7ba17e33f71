"""Builds the engine, and ships its headers for plugins that are written in C."""

import shutil
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py


class BuildWithHeaders(build_py):
    def run(self) -> None:
        super().run()
        for header in Path("csrc").rglob("*.h"):
            target = Path(self.build_lib, "dataplane", "include", header.relative_to("csrc"))
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(header, target)


setup(cffi_modules=["csrc/binding.py:ffi"], cmdclass={"build_py": BuildWithHeaders})
