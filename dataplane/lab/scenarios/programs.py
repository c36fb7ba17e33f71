"""Ordinary programs for labs' hosts. They run as a script, and know nothing of the routers."""

import http.client
import http.server
import json
import socket
import socketserver
import struct
import sys
import time
from collections import Counter
from contextlib import closing, suppress


def serve(name: str, port: str) -> None:
    """Answers each HTTP request with the server's name."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            self.send_response(200)
            self.send_header("Content-Length", str(len(name)))
            self.end_headers()
            self.wfile.write(name.encode())

    class Server(socketserver.ThreadingTCPServer):
        address_family = socket.AF_INET6

    Server(("::", int(port)), Handler).serve_forever()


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


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
