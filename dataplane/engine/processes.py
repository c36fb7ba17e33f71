"""Runs a command that a user has given as a hook."""

import os
import signal
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress


def run_hook(
    words: Sequence[str], variables: Mapping[str, str], timeout: float | None = None
) -> None:
    """Raises unless it succeeds. No shell reads it."""
    with subprocess.Popen(words, env={**os.environ, **variables}, start_new_session=True) as hook:
        try:
            status = hook.wait(timeout)
        except BaseException:  # a child that lived on could do its work after all
            with suppress(ProcessLookupError):
                os.killpg(hook.pid, signal.SIGKILL)
            raise
    if status:
        raise RuntimeError(f"{words[0]} ended with status {status}")
