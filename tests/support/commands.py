"""Runs a command in this process, which spares it the imports."""

import io
import logging
import sys
from contextlib import redirect_stderr, redirect_stdout
from unittest import mock

import pytest

from dataplane.cli import main


def dataplane(*words):
    """Its exit status, output and errors."""
    with (
        mock.patch.object(sys, "argv", ["dataplane", *map(str, words)]),
        mock.patch.object(logging.getLogger("dataplane"), "handlers", []),
        redirect_stdout(io.StringIO()) as out,
        redirect_stderr(io.StringIO()) as error,
        pytest.raises(SystemExit) as ended,
    ):
        main()
    return ended.value.code, out.getvalue(), error.getvalue()
