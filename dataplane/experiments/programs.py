"""Ordinary programs for labs' hosts. They run as a script, and know nothing of the routers."""

import asyncio
import hashlib
import http.client
import http.server
import json
import os
import signal
import socket
import socketserver
import struct
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import pairwise


class _Server(socketserver.ThreadingTCPServer):
    address_family = socket.AF_INET6
    request_queue_size = 128


def serve(name: str, port: str) -> None:
    """Answers each HTTP request with the server's name."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            self.send_response(200)
            self.send_header("Content-Length", str(len(name)))
            self.end_headers()
            self.wfile.write(name.encode())

    _Server(("::", int(port)), Handler).serve_forever()


def fetch(address: str, port: str, count: str) -> None:
    """Prints how many requests each server answered."""
    answers: Counter[str] = Counter()
    deadline = time.monotonic() + 20
    for _ in range(int(count)):
        connection = http.client.HTTPConnection(address, int(port), timeout=3)
        with suppress(OSError, http.client.HTTPException), closing(connection):
            connection.request("GET", "/")
            response = connection.getresponse()
            if response.status == 200:
                answers[response.read().decode()] += 1
        if time.monotonic() > deadline:
            break
    print(json.dumps(answers))


def stream(group: str, port: str, count: str) -> None:
    """Sends numbered datagrams to a group."""
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sender:
        sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 16)
        for number in range(int(count)):
            sender.sendto(struct.pack("!I996x", number), (group, int(port)))
            time.sleep(0.002)


def listen(group: str, port: str, count: str) -> None:
    """Prints the numbers that arrive from a group."""
    numbers: list[int] = []
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as receiver, suppress(TimeoutError):
        membership = socket.inet_pton(socket.AF_INET6, group) + struct.pack("I", 0)
        receiver.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, membership)
        receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        receiver.bind(("::", int(port)))
        while len(numbers) < 2 * int(count):
            receiver.settimeout(10 if len(numbers) < int(count) else 0.1)
            numbers += struct.unpack_from("!I", receiver.recv(2048))
    print(json.dumps(numbers))


def _until_sigterm() -> threading.Event:
    stop = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: stop.set())
    return stop


def number(address: str, port: str, rate: str) -> None:
    """Sends numbered datagrams at a steady rate, until SIGTERM."""
    stop, start, sent = _until_sigterm(), time.monotonic(), 0
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sender:
        while not stop.is_set():
            sender.sendto(struct.pack("!I196x", sent), (address, int(port)))
            sent += 1
            time.sleep(max(0, start + sent / int(rate) - time.monotonic()))
    print(json.dumps({"count": sent, "seconds": time.monotonic() - start}))


def broadcast(port: str, rate: str, *addresses: str) -> None:
    """Sends a steady stream to each address until SIGTERM. A datagram ends with "TV", the stream's
    index and its own number."""
    stop, start, sent = _until_sigterm(), time.monotonic(), 0
    with (
        socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as ipv6,
        socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as ipv4,
    ):
        ipv6.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 16)
        ipv4.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 16)
        while not stop.is_set():
            for index, address in enumerate(addresses):
                datagram = struct.pack("!1308x2sHI", b"TV", index, sent)
                (ipv6 if ":" in address else ipv4).sendto(datagram, (address, int(port)))
            sent += 1
            time.sleep(max(0, start + sent / int(rate) - time.monotonic()))
    print(json.dumps({"count": sent}))


def count(port: str) -> None:
    """Counts numbered datagrams until SIGTERM, and those that come after a higher number."""
    stop, seen = _until_sigterm(), set[int]()
    total, reordered, highest = 0, 0, -1
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as receiver:
        receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        receiver.bind(("::", int(port)))
        receiver.settimeout(0.3)
        while True:
            try:
                (found,) = struct.unpack_from("!I", receiver.recv(2048))
            except TimeoutError:
                if stop.is_set():
                    break
                continue
            if not total:
                print("receiving", file=sys.stderr)
            total, reordered, highest = (
                total + 1,
                reordered + (found < highest),
                max(highest, found),
            )
            seen.add(found)
    gaps = (later - earlier - 1 for earlier, later in pairwise(sorted(seen)))
    counts = {"count": total, "distinct": len(seen), "reordered": reordered, "highest": highest}
    print(json.dumps(counts | {"longest_gap": max(gaps, default=0)}))


def echo(port: str) -> None:
    """Sends back what each TCP connection sends."""

    class Handler(socketserver.BaseRequestHandler):
        def handle(self) -> None:
            while data := self.request.recv(65536):
                self.request.sendall(data)

    _Server(("::", int(port)), Handler).serve_forever()


def converse(address: str, port: str, count: str, size: str = "4000") -> None:
    """Keeps connections to `echo` busy until SIGTERM. Prints how many held, and the worst wait."""
    stop = _until_sigterm()

    def talk(connection: socket.socket) -> float | None:
        longest = 0.0
        with suppress(OSError), connection, connection.makefile("rb") as replies:
            while True:
                last, start, request = stop.wait(0.02), time.monotonic(), os.urandom(int(size))
                connection.sendall(request)
                if replies.read(len(request)) != request:
                    break
                longest = max(longest, time.monotonic() - start)
                if last:
                    return longest
        return None

    connections = [socket.create_connection((address, int(port)), 30) for _ in range(int(count))]
    print("connected", file=sys.stderr)
    with ThreadPoolExecutor(len(connections)) as threads:
        waits = [wait for wait in threads.map(talk, connections) if wait is not None]
    print(json.dumps({"whole": len(waits), "longest": max(waits, default=0)}))


def hold(address: str, port: str, count: str, rate: str) -> None:
    """Opens connections to `echo`, and then `rate` more a second. Each speaks once a second, and
    once more after SIGTERM. Prints how they fared."""
    stop, opened = _until_sigterm(), []
    counts = dict.fromkeys(("connections", "resets", "failed", "longest_stall_ms"), 0)

    async def talk() -> None:
        try:
            reader, writer = await asyncio.wait_for(asyncio.open_connection(address, port), 20)
            opened.append(writer)
            last = False
            while not last:
                await asyncio.sleep(1)
                last, start, request = stop.is_set(), time.monotonic(), os.urandom(2000)
                writer.write(request)
                reply = await asyncio.wait_for(reader.readexactly(len(request)), 20)
                counts["failed"] += reply != request
                stall = round((time.monotonic() - start) * 1000)
                counts["longest_stall_ms"] = max(counts["longest_stall_ms"], stall)
        except ConnectionError:
            counts["resets"] += 1
        except (OSError, EOFError):
            counts["failed"] += 1

    async def open_all() -> None:
        told = False
        async with asyncio.TaskGroup() as tasks:
            while not stop.is_set():
                tasks.create_task(talk())
                counts["connections"] += 1
                await asyncio.sleep(0.001 if counts["connections"] < int(count) else 1 / int(rate))
                if len(opened) >= int(count) and not told:
                    told = True
                    print("connected", file=sys.stderr)

    asyncio.run(open_all())
    print(json.dumps(counts))


def take(port: str) -> None:
    """Answers one TCP connection with the SHA-256 of all that it has sent."""
    with socket.create_server(("::", int(port)), family=socket.AF_INET6) as listener:
        connection, _ = listener.accept()
    with connection, connection.makefile("rb") as data:
        connection.sendall(hashlib.file_digest(data, "sha256").digest())


def give(path: str, port: str, *addresses: str) -> None:
    """Copies a file to each `take` at once. Prints how many got it whole, and the time."""
    with open(path, "rb") as file:
        data = file.read()
    digest, start = hashlib.sha256(data).digest(), time.monotonic()

    def copy(address: str) -> bool:
        with suppress(OSError), socket.create_connection((address, int(port)), 120) as connection:
            connection.sendall(data)
            connection.shutdown(socket.SHUT_WR)
            return connection.recv(64) == digest
        return False

    with ThreadPoolExecutor(len(addresses)) as threads:
        whole = sum(threads.map(copy, addresses))
    print(json.dumps({"complete": whole, "seconds": round(time.monotonic() - start, 3)}))


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
