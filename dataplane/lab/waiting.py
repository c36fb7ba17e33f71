"""Polls for what a lab's kernel and programs do in their own time."""

import time
from collections.abc import Callable


def wait_until(holds: Callable[[], object], failure: str, seconds: float = 60) -> float:
    """Gives the seconds that it took, or raises TimeoutError with `failure`."""
    start = time.monotonic()
    while not holds():
        if time.monotonic() > start + seconds:
            raise TimeoutError(failure)
        time.sleep(0.02)
    return time.monotonic() - start
