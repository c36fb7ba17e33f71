"""Runs a command that a user has given as a hook."""

import os
import signal
import subprocess
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress


def run_hook(
    words: Sequence[str], variables: Mapping[str, str], timeout: float | None = None
) -> None:
    """Raises unless it succeeds. No shell reads it."""
    environment = {**os.environ, **variables}
    # Started on another thread, where no KeyboardInterrupt can come between the fork and `try`.
    with ThreadPoolExecutor(1) as thread:
        hook = thread.submit(subprocess.Popen, words, env=environment, start_new_session=True)
        try:
            status = hook.result().wait(timeout)
        except BaseException:  # a child that lived on could do its work after all
            with suppress(ProcessLookupError):
                os.killpg(hook.result().pid, signal.SIGKILL)
            hook.result().wait()
            raise
    if status:
        raise RuntimeError(f"{words[0]} ended with status {status}")
