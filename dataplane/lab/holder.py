"""The process that holds a lab's namespaces. It runs as a script, and imports none of dataplane.

It is the first process of a PID namespace, and ends when its socket closes. The kernel then ends
every other process in there, and the namespaces, which have no names, go with them.
"""

import ctypes
import fcntl
import json
import os
import select
import shutil
import signal
import socket
import struct
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

NEW_MOUNT, NEW_USER, NEW_PID, NEW_NET = 0x20000, 0x10000000, 0x20000000, 0x40000000
MOUNT_RECURSIVE, MOUNT_SLAVE, MOUNT_SAFE = 0x4000, 0x80000, 0xE
IFA_F_NODAD, SIOCETHTOOL, ETHTOOL_STXCSUM = 2, 0x8946, 0x17
# System calls that some builds of Python lack. They have these numbers on all processors.
PIDFD_SEND_SIGNAL, PIDFD_OPEN = 424, 434
MESSAGE_BYTES = 1 << 20
EXTRA_FD = 63  # where a program finds a fourth descriptor
libc = ctypes.CDLL(None, use_errno=True)


def checked(result: int) -> int:
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def isolate() -> None:
    """Returns in the new namespaces' first process."""
    user, group = os.geteuid(), os.getegid()
    # Root does without a user namespace, in which servers could not change to their own users.
    if libc.unshare(NEW_MOUNT | NEW_NET | NEW_PID):
        checked(libc.unshare(NEW_USER | NEW_MOUNT | NEW_NET | NEW_PID))
        Path("/proc/self/setgroups").write_text("deny")
        Path("/proc/self/uid_map").write_text(f"0 {user} 1")
        Path("/proc/self/gid_map").write_text(f"0 {group} 1")
    if child := os.fork():
        os.closerange(3, 1 << 16)
        os.waitpid(child, 0)
        os._exit(0)
    # Without its own /proc a lab works too, but `ps` in it shows the wrong numbers.
    if not libc.mount(None, b"/", None, ctypes.c_ulong(MOUNT_RECURSIVE | MOUNT_SLAVE), None):
        libc.mount(b"proc", b"/proc", b"proc", ctypes.c_ulong(MOUNT_SAFE), None)


def netlink() -> Any:
    from pyroute2 import IPRoute

    return IPRoute()


class Holder:
    """Each public method is a request. It returns descriptors, which are sent back and closed."""

    def __init__(self) -> None:
        self._namespaces: list[int] = []
        self._statuses: dict[int, int] = {}  # by process, the pipe for its exit status
        self._given: Sequence[int] = ()

    def create(self) -> None:
        checked(libc.unshare(NEW_NET))
        self._namespaces.append(os.open("/proc/self/ns/net", os.O_RDONLY))

    def sysctl(self, values: dict[str, object], optional: bool) -> None:
        for name, value in values.items():
            try:
                Path("/proc/sys", *name.split(".")).write_text(str(value))
            except OSError as error:
                if not optional:
                    raise OSError(error.errno, f"sysctl {name}: {error.strerror}") from None

    def veth(self, end: dict[str, Any], peer: dict[str, Any], peer_namespace: int) -> None:
        with netlink() as ip:
            there = {**peer, "net_ns_fd": self._namespaces[peer_namespace]}
            ip.link("add", kind="veth", peer=there, **end)

    def cover(self, folder: str) -> None:
        """Hides a folder from the lab's programs, behind an empty one that ends with the lab."""
        with suppress(FileExistsError):
            os.mkdir(folder)
            os.chmod(folder, 0o1777)
        checked(libc.mount(b"tmpfs", folder.encode(), b"tmpfs", ctypes.c_ulong(MOUNT_SAFE), None))

    def take_down(self, name: str) -> None:
        with netlink() as ip:
            ip.link("set", index=socket.if_nametoindex(name), state="down")

    def unplug(self, name: str, to_namespace: int) -> None:
        """The interface arrives there with its link down."""
        with netlink() as ip:
            there = self._namespaces[to_namespace]
            ip.link("set", index=socket.if_nametoindex(name), state="down")
            ip.link("set", index=socket.if_nametoindex(name), net_ns_fd=there)

    def configure(self, interfaces: dict[str, dict[str, Any]], gateways: list[str]) -> None:
        with netlink() as ip:
            for name, settings in interfaces.items():
                index = socket.if_nametoindex(name)
                ip.link("set", index=index, **settings.get("link", {}), state="up")
                for text in settings.get("addresses", ()):
                    address, length = text.split("/")
                    ip.addr(
                        "replace",
                        index=index,
                        address=address,
                        prefixlen=int(length),
                        flags=IFA_F_NODAD,
                    )
            for gateway in gateways:
                via, _, name = gateway.partition("%")
                link = {"oif": socket.if_nametoindex(name)} if name else {}
                ip.route("add", dst="::/0" if ":" in via else "0.0.0.0/0", gateway=via, **link)

    def route(self, prefix: str, via: str, mac: str, name: str) -> None:
        with netlink() as ip:
            index = socket.if_nametoindex(name)
            ip.neigh(
                "add", dst=via, lladdr=mac, ifindex=index, state="permanent", family=socket.AF_INET6
            )
            ip.route("add", dst=prefix, gateway=via)

    def finish_checksums(self, name: str) -> None:
        """Turns an interface's checksum offload off, and with it segmentation."""
        request = (ctypes.c_uint32 * 2)(ETHTOOL_STXCSUM, 0)
        with socket.socket() as control:
            question = struct.pack("16sP16x", name.encode(), ctypes.addressof(request))
            fcntl.ioctl(control, SIOCETHTOOL, question)

    def await_links(self) -> None:
        """The kernel notices a carrier up to a second late, and drops what is sent until then."""
        deadline = time.monotonic() + 10
        with netlink() as ip:
            for index, name in socket.if_nameindex():
                while ip.link("get", index=index)[0].get("operstate") not in ("UP", "UNKNOWN"):
                    if time.monotonic() > deadline:
                        raise TimeoutError(f"{name} does not come up")
                    time.sleep(0.01)

    def socket(self, family: int, kind: int, protocol: int) -> list[int]:
        return [socket.socket(family, kind, protocol).detach()]

    def open(self, path: str, flags: int) -> list[int]:
        return [os.open(path, flags)]

    def spawn(self, words: list[str], environment: dict[str, str], folder: str) -> list[int]:
        os.chdir(folder)
        program = shutil.which(words[0], path=environment.get("PATH"))
        if program is None:
            raise FileNotFoundError(2, f"there is no program {words[0]!r}")
        stdin, stdout, stderr, *extra = self._given

        def prepare() -> None:
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            for fd in extra:
                os.dup2(fd, EXTRA_FD)
            with suppress(OSError):  # opening it makes it the new session's terminal, if it is free
                os.dup2(os.open(os.ttyname(0), os.O_RDWR), 0)

        streams: dict[str, Any] = {"stdin": stdin, "stdout": stdout, "stderr": stderr}
        session: dict[str, Any] = {
            "start_new_session": True,
            "preexec_fn": prepare,
            "close_fds": False,
        }
        child = subprocess.Popen(words, executable=program, env=environment, **streams, **session)
        child.returncode = 0  # `_reap` waits for it instead
        status, self._statuses[child.pid] = os.pipe()
        return [checked(libc.syscall(PIDFD_OPEN, child.pid, 0)), status]

    def _reap(self) -> None:
        with suppress(ChildProcessError):
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                if pipe := self._statuses.pop(ended[0], None):
                    with suppress(BrokenPipeError):
                        os.write(pipe, str(os.waitstatus_to_exitcode(ended[1])).encode())
                    os.close(pipe)

    def _answer(self, control: Any, request: dict[str, Any]) -> None:
        fds: list[int] = []
        reply: dict[str, object] = {}
        try:
            if (number := request.pop("namespace")) is not None:
                checked(libc.setns(self._namespaces[number], NEW_NET))
            fds = getattr(self, request.pop("call"))(**request) or []
        except Exception as error:
            reply = failure(error)
        socket.send_fds(control, [json.dumps(reply).encode()], fds)
        for fd in (*fds, *self._given):
            os.close(fd)

    def _serve(self, control: Any) -> None:
        children, wake = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        signal.set_wakeup_fd(wake, warn_on_full_buffer=False)
        while True:
            if control in select.select([control, children], [], [])[0]:
                message, self._given, _, _ = socket.recv_fds(control, MESSAGE_BYTES, 4)
                if not message:
                    return
                for fd in self._given:
                    os.set_inheritable(fd, False)
                self._answer(control, json.loads(message))
            with suppress(BlockingIOError):
                os.read(children, 4096)
            self._reap()


def failure(error: Exception) -> dict[str, object]:
    number = getattr(error, "errno", None) or getattr(error, "code", 0)
    return {"errno": number, "error": getattr(error, "strerror", None) or str(error)}


def main() -> None:
    control = socket.socket(fileno=int(sys.argv[1]))
    control.set_inheritable(False)
    with suppress(ConnectionError):
        try:
            isolate()
        except OSError as error:
            control.send(json.dumps(failure(error)).encode())
            return
        control.send(b"{}")
        Holder()._serve(control)


if __name__ == "__main__":
    main()
