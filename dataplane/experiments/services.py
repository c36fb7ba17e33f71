"""Services for chains, and the ends of a stream through them. They run as a script.

A service takes IPv6 packets from its interface and sends them back. It knows nothing of SRv6.
"""

import hmac
import json
import signal
import socket
import struct
import sys
import time
import zlib
from collections.abc import Callable
from contextlib import suppress

READY_PORT = 7  # a service binds it once it listens
_ETHERTYPE_IPV6, _UDP_AT, _PAYLOAD_AT = 0x86DD, 40, 48
_KEY, _TEXT = b"the lab's", b" frame of a stream" * 50


def _serve(process: Callable[[bytes], bytes | None]) -> None:
    with (
        socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as wire,
        socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as ready,
    ):
        wire.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        wire.bind(("eth0", _ETHERTYPE_IPV6))
        ready.bind(("::1", READY_PORT))
        while True:
            packet, sender = wire.recvfrom(65600)
            is_passing = sender[2] == socket.PACKET_HOST and packet[6] != socket.IPPROTO_ICMPV6
            if is_passing and (result := process(packet)):
                wire.sendto(result, sender)


def _rewriting(change: Callable[[bytes], bytes]) -> Callable[[bytes], bytes]:
    """Of a UDP datagram's payload."""

    def process(packet: bytes) -> bytes:
        if packet[6] != socket.IPPROTO_UDP:
            return packet
        payload = change(packet[_PAYLOAD_AT:])
        length = struct.pack("!H", 8 + len(payload))
        header = packet[:4] + length + packet[6 : _UDP_AT + 4] + length
        covered = header[8:] + length + b"\0\x11" + payload + bytes(len(payload) % 2)
        return header + struct.pack("!H", 0xFFFF - int.from_bytes(covered) % 0xFFFF) + payload

    return process


def firewall(port: str) -> None:
    """Passes UDP to one port."""
    wanted = struct.pack("!H", int(port))
    _serve(
        lambda packet: (
            packet if packet[6] == socket.IPPROTO_UDP and packet[42:44] == wanted else None
        )
    )


def compressor() -> None:
    _serve(_rewriting(zlib.compress))


def signer() -> None:
    _serve(_rewriting(lambda payload: payload + hmac.digest(_KEY, payload, "sha256")))


def stamp(name: str) -> None:
    """Adds its name to each datagram."""
    _serve(_rewriting(lambda payload: payload + b" " + name.encode()))


def _is_ended(within: float = 0) -> bool:
    """SIGTERM is blocked, so it waits to be seen here."""
    time.sleep(max(0, within))
    return signal.SIGTERM in signal.sigpending()


def send(group: str, port: str, rate: str) -> None:
    """Sends numbered datagrams until SIGTERM, and every tenth also to the next port. Prints when
    each was sent."""
    start, times = time.monotonic(), list[float]()
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sender:
        sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 64)
        while not _is_ended(start + len(times) / int(rate) - time.monotonic()):
            datagram = struct.pack("!I", len(times)) + _TEXT
            times.append(time.monotonic())
            for to in range(int(port), int(port) + 1 + (len(times) % 10 == 0)):
                sender.sendto(datagram, (group, to))
    print(json.dumps(times))


def talk(port: str, rate: str, size: str, *addresses: str) -> None:
    """Sends numbered datagrams to each address until SIGTERM, and prints how many to each."""
    due, count = time.monotonic(), 0
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sender:
        while not _is_ended(due - time.monotonic()):
            for address in addresses:
                sender.sendto(str(count).zfill(int(size)).encode(), (address, int(port)))
            count, due = count + 1, max(due + 1 / int(rate), time.monotonic() - 0.02)
    print(count)


def note(port: str, address: str = "::") -> None:
    """Until SIGTERM. Prints each datagram's time, its number and its stamps."""
    got = []
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as receiver:
        receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        receiver.bind((address, int(port)))
        receiver.settimeout(0.2)
        while True:
            try:
                number, *stamps = receiver.recv(2048).decode().split()
                got.append((time.monotonic(), int(number), stamps))
            except TimeoutError:
                if _is_ended():
                    break
    print(json.dumps(got))


def _opened(datagram: bytes) -> int | None:
    """Its number, if it was compressed once and then signed once."""
    body, signature = datagram[:-32], datagram[-32:]
    with suppress(zlib.error):
        if (
            signature == hmac.digest(_KEY, body, "sha256")
            and (plain := zlib.decompress(body))[4:] == _TEXT
        ):
            return int.from_bytes(plain[:4])
    return None


def receive(group: str, port: str) -> None:
    """Until SIGTERM. Prints the numbers, with null for a wrong datagram, and how many came to the
    next port."""
    numbers, forbidden = [], 0
    membership = socket.inet_pton(socket.AF_INET6, group) + struct.pack("I", 0)
    wanted, other = (socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) for _ in range(2))
    for offset, one in ((1, other), (0, wanted)):
        one.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, membership)
        one.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        one.bind(("::", int(port) + offset))
        one.settimeout(0.2)
    while True:
        try:
            numbers.append(_opened(wanted.recv(2048)))
        except TimeoutError:
            if _is_ended():
                break
    with suppress(TimeoutError):
        while other.recv(2048):
            forbidden += 1
    print(json.dumps({"numbers": numbers, "forbidden": forbidden}))


if __name__ == "__main__":
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    globals()[sys.argv[1]](*sys.argv[2:])
