"""One interface's settings, by ioctl and ethtool."""

import array
import fcntl
import socket
import struct
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass

# From Linux's headers; the same on x86-64 and Arm.
SIOCGIFNAME, SIOCGIFFLAGS, SIOCGIFMTU, SIOCETHTOOL = 0x8910, 0x8913, 0x8921, 0x8946
SIOCGIFINDEX = 0x8933
IFF_UP, IFF_RUNNING = 0x1, 0x40
ETHTOOL_GDRVINFO, ETHTOOL_GSTRINGS, ETHTOOL_GSSET_INFO = 0x03, 0x1B, 0x37
ETHTOOL_GFEATURES, ETHTOOL_SFEATURES, ETH_SS_FEATURES, ETH_GSTRING_LEN = 0x3A, 0x3B, 4, 32


@dataclass(frozen=True)
class Device:
    control: socket.socket  # any socket of its namespace
    name: str

    @classmethod
    def by_index(cls, control: socket.socket, index: int) -> "Device":
        answer = fcntl.ioctl(control, SIOCGIFNAME, struct.pack("16xi20x", index))
        return cls(control, answer[:16].partition(b"\0")[0].decode(errors="replace"))

    def ask(self, request: int, layout: str, *values: object) -> tuple[int, ...]:
        """One ioctl on a `struct ifreq`."""
        given = struct.pack(layout, *values) if values else b""
        question = struct.pack("16s24s", self.name.encode(), given)
        return struct.unpack_from(layout, fcntl.ioctl(self.control, request, question), 16)

    def ethtool(self, *question: int, words: int = 0) -> "array.array[int]":
        """The 32-bit words of its answer, from the command on."""
        answer = array.array("I", [*question] + [0] * (words - len(question)))
        self.ask(SIOCETHTOOL, "P", answer.buffer_info()[0])
        return answer

    def driver(self) -> str:
        """As `ethtool -i` has it, or empty."""
        with suppress(OSError):
            about = self.ethtool(ETHTOOL_GDRVINFO, words=49)
            return about[1:9].tobytes().partition(b"\0")[0].decode(errors="replace")
        return ""

    def features(self) -> set[str]:
        """Those that are on, by the names that the kernel gives them."""
        names = self._feature_names()
        blocks = -(-len(names) // 32)
        active = self.ethtool(ETHTOOL_GFEATURES, blocks, words=2 + 4 * blocks)[4::4]
        return {name for bit, name in enumerate(names) if active[bit // 32] >> bit % 32 & 1}

    def set_features(self, chosen: Collection[str], on: bool) -> None:
        """The kernel passes over those that the driver cannot change."""
        names = self._feature_names()
        masks = [0] * -(-len(names) // 32)
        for bit in map(names.index, chosen):
            masks[bit // 32] |= 1 << bit % 32
        blocks = (word for mask in masks for word in (mask, mask * on))
        self.ethtool(ETHTOOL_SFEATURES, len(masks), *blocks)

    def _feature_names(self) -> list[str]:
        sets = struct.unpack("II", struct.pack("Q", 1 << ETH_SS_FEATURES))
        count = self.ethtool(ETHTOOL_GSSET_INFO, 0, *sets, words=5)[4]
        words = 3 + count * ETH_GSTRING_LEN // 4
        text = self.ethtool(ETHTOOL_GSTRINGS, ETH_SS_FEATURES, count, words=words)[3:].tobytes()
        names = struct.iter_unpack(f"{ETH_GSTRING_LEN}s", text)
        return [name.rstrip(b"\0").decode() for (name,) in names]
