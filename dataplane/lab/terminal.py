"""Runs a program of a lab on the user's terminal."""

import os
import select
import termios
import tty
from contextlib import ExitStack, suppress

from dataplane.lab.host import Host


def attend(host: Host, command: str) -> int:
    """Its exit status. It gets a pseudo-terminal of its own, so a shell there has job control."""
    if not (os.isatty(0) and os.isatty(1)):
        return host.start(command, stdin=0, stdout=1, stderr=2).wait()
    with ExitStack() as resources:
        ours, theirs = os.openpty()
        resources.callback(os.close, ours)
        resources.callback(os.close, theirs)
        termios.tcsetwinsize(theirs, termios.tcgetwinsize(0))
        process = host.start(command, stdin=theirs, stdout=theirs, stderr=theirs)
        resources.callback(termios.tcsetattr, 0, termios.TCSAFLUSH, termios.tcgetattr(0))
        tty.setraw(0)
        with suppress(OSError):  # the user's terminal is gone
            while True:
                ended = process.poll() is not None
                ready = select.select([0, ours], [], [], 0 if ended else 0.1)[0]
                if ours in ready:
                    os.write(1, os.read(ours, 65536))
                elif ended:
                    break
                if 0 in ready:
                    os.write(ours, os.read(0, 1024))
        status = process.poll()
        return 1 if status is None else status
