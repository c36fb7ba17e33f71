"""Builds the engine, and ships the examples, the P4 sources, and the headers for plugins in C."""

import shutil
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py


class BuildWithSources(build_py):
    def run(self) -> None:
        super().run()
        for header in Path("csrc").rglob("*.h"):
            target = Path(self.build_lib, "dataplane", "include", header.relative_to("csrc"))
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(header, target)
        shutil.copytree(
            "examples", Path(self.build_lib, "dataplane", "examples"), dirs_exist_ok=True
        )
        shutil.copytree("p4", Path(self.build_lib, "dataplane", "p4", "src"), dirs_exist_ok=True)


setup(
    cffi_modules=["csrc/binding.py:ffi"],
    cmdclass={"build_py": BuildWithSources},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
