"""Real traffic between a lab's hosts, on the kernel's own sockets."""

import hashlib
import random
import socket
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from dataplane.engine.native import ffi

MEGABYTE = 1 << 20


def family(address):
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def listen(host, address, port):
    listener = host.socket(family(address))
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    listener.bind((address, port))
    listener.listen(4096)
    listener.settimeout(30)
    return listener


def connect(host, address, port):
    connection = host.socket(family(address))
    connection.settimeout(30)
    connection.connect((address, port))
    return connection


def udp(host, address, port):
    """A UDP socket that is bound there."""
    sock = host.socket(family(address), socket.SOCK_DGRAM)
    sock.bind((address, port))
    sock.settimeout(5)
    return sock


def _digest_until_end(connection):
    digest, size = hashlib.sha256(), 0
    while data := connection.recv(MEGABYTE):
        digest.update(data)
        size += len(data)
    return size, digest.hexdigest()


def assert_bulk_tcp(client, server, address, port=7000, size=20 * MEGABYTE):
    """Moves `size` bytes each way, and compares the checksums."""
    with listen(server, address, port) as listener, connect(client, address, port) as near:
        far, _ = listener.accept()
        far.settimeout(30)
        with far, ThreadPoolExecutor(1) as pool:
            for seed, (sender, receiver) in enumerate([(near, far), (far, near)]):
                data = random.Random(seed).randbytes(size)
                arrived = pool.submit(_digest_until_end, receiver)
                sender.sendall(data)
                sender.shutdown(socket.SHUT_WR)
                assert arrived.result() == (size, hashlib.sha256(data).hexdigest())


def wait_until(condition, seconds=10):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.01)


def kernel_counter(host, name):
    """From the host's /proc/net/snmp6."""
    lines = host.run("cat /proc/self/net/snmp6").stdout.splitlines()
    return int(dict(line.split() for line in lines)[name])


def tcp_counter(host, name):
    """From the host's TcpExt counters."""
    names, values = host.run("cat /proc/self/net/netstat").stdout.splitlines()[:2]
    return int(dict(zip(names.split(), values.split(), strict=True))[name])


def wire(host, interface="eth0"):
    """A raw socket on a host's interface, to inject and sniff with."""
    sock = host.socket(socket.AF_PACKET, socket.SOCK_RAW)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 * MEGABYTE)
    sock.bind((interface, 3))
    sock.settimeout(5)
    return sock


def sniff_one(sock, layer):
    from scapy.layers.l2 import Ether

    while layer not in (frame := Ether(sock.recv(70000))):
        pass
    return frame


def member(host, group):
    sock = udp(host, group, 5000)
    if ":" in group:
        request = socket.inet_pton(socket.AF_INET6, group) + struct.pack("I", 0)
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)
    else:
        request = socket.inet_aton(group) + bytes(4)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
    return sock


@contextmanager
def stalled(router):
    """Its workers stand still meanwhile, as if their host had stalled."""
    begun, ended, workers = threading.Event(), threading.Event(), router.core.workers
    step = ffi.new("struct dp_step *")
    wait = ffi.callback(ffi.typeof(step.function), lambda _: begun.set() or ended.wait(30))
    step.function = wait
    thread = threading.Thread(
        target=workers.threads.run, args=(2 ** len(workers.each) - 1, step, 1)
    )
    thread.start()
    try:
        assert begun.wait(30)
        yield
    finally:
        ended.set()
        thread.join()
