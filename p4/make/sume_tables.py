"""Gives entries to the tools of P4->NetFPGA. Like them, it runs on Python 2.

  tables.py compile FILE   makes the .tbl files, in the current folder
  tables.py load FILE      gives load.txt, or an update.txt, to the running board

Since April 2019 the flow's p4_px_tables.py fails on every prefix, and on deleting a key of over
63 bits. Both are fixed here, for this run only.
"""

import numbers
import os
import runpy
import sys

SOURCES = os.path.dirname(os.path.abspath(__file__))


def main(job, path):  # type: (str, str) -> None
    sys.path.insert(0, os.path.join(os.environ["SUME_SDNET"], "bin"))
    import p4_px_tables as flow

    convert, add = flow.convert_to_int, flow.PXLPMTable.add_entry
    flow.convert_to_int = lambda one: one if isinstance(one, numbers.Integral) else convert(one)
    flow.PXLPMTable.add_entry = lambda table, prefix, length, *action: add(
        table, prefix, int(length), *action
    )
    path = os.path.abspath(path)
    if job == "load":  # prefixes are loaded whole, from the .tbl files beside it
        os.chdir(os.path.dirname(path))
    entries = "commands.txt" if job == "load" else path
    sys.argv[1:] = [entries, os.path.join(SOURCES, ".sdnet_switch_info.dat")]
    flow.main()
    if job == "load":
        cli = os.path.join(SOURCES, "..", "sw", "CLI")
        sys.path.insert(0, cli)
        del sys.argv[1:]
        with open(path) as sys.stdin:
            runpy.run_path(os.path.join(cli, "P4_SWITCH_CLI.py"), run_name="__main__")


if __name__ == "__main__":
    main(*sys.argv[1:])
