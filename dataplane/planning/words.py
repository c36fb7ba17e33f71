"""Checks and wording that the planners and their commands share."""

from dataplane.inputs import InputError


def check_time_limit(seconds: float) -> None:
    if not seconds > 0:
        raise InputError(f"the time limit cannot be {seconds:g}; use seconds above 0")


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" + "s" * (count != 1)
