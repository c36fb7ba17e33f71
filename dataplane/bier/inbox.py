"""Reads the messages that the engine has collected."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from dataplane.engine.native import CData, ffi, lib
from dataplane.engine.workers.group import Workers

_LETTER = struct.Struct("=H?xI")  # struct dp_letter


class Letter(NamedTuple):
    sender: int
    by_bier: bool
    data: bytes


def read_letters(workers: Workers, inbox: CData) -> Iterator[Letter]:
    buffer = ffi.new_allocator(should_clear_after_alloc=False)("uint8_t[]", lib.DP_INBOX_SIZE)
    data, at = ffi.buffer(buffer, workers.call(lib.dp_inbox_empty, inbox, buffer)), 0
    while at < len(data):
        sender, by_bier, length = _LETTER.unpack_from(data, at)
        at += _LETTER.size + length
        yield Letter(sender, by_bier, data[at - length : at])
