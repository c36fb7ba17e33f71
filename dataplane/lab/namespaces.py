"""Our end of the holder: anonymous network namespaces, and requests that run inside them."""

import json
import os
import socket
import subprocess
import sys
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from dataplane.inputs import InputError

_SCRIPT = Path(__file__).with_name("holder.py")


class NamespaceError(InputError):
    """This host does not let this user have network namespaces."""

    @classmethod
    def because(cls, error: OSError) -> "NamespaceError":
        return cls(
            f"cannot make network namespaces ({error.strerror}); run as root, or allow user "
            "namespaces with `sysctl user.max_user_namespaces=1000` and, where they exist, "
            "`kernel.unprivileged_userns_clone=1` and "
            "`kernel.apparmor_restrict_unprivileged_userns=0`. A container needs --privileged"
        )


class Holder:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._count = 0
        self._control, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", str(_SCRIPT), str(theirs.fileno())],
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                start_new_session=True,
            )
        try:
            self._reply()
        except OSError as error:
            self.close()
            raise NamespaceError.because(error) from None

    def close(self) -> None:
        """Returns when every process in the namespaces has ended."""
        with suppress(OSError):
            self._control.shutdown(socket.SHUT_RDWR)
        self._control.close()
        self._process.wait()

    def namespace(self) -> "Namespace":
        try:
            self.call("create", None)
        except OSError as error:
            raise NamespaceError.because(error) from None
        self._count += 1
        return Namespace(self, self._count - 1)

    def call(
        self, call: str, namespace: int | None, fds: Sequence[int] = (), **arguments: object
    ) -> list[int]:
        message = json.dumps({"call": call, "namespace": namespace, **arguments}).encode()
        with self._lock:
            if self._control.fileno() < 0:
                raise RuntimeError("the lab is closed")
            socket.send_fds(self._control, [message], fds)
            return self._reply()

    def _reply(self) -> list[int]:
        message, fds, _, _ = socket.recv_fds(self._control, 65536, 2)
        for fd in fds:
            os.set_inheritable(fd, False)
        reply = json.loads(message) if message else {"errno": 0, "error": "the lab has ended"}
        if reply:
            raise OSError(reply["errno"], reply["error"])
        return fds


class Namespace:
    def __init__(self, holder: Holder, number: int) -> None:
        self._holder = holder
        self.number = number

    def call(self, call: str, fds: Sequence[int] = (), **arguments: object) -> list[int]:
        return self._holder.call(call, self.number, fds, **arguments)

    def sysctl(self, values: Mapping[str, object], optional: bool = False) -> None:
        self.call("sysctl", values=dict(values), optional=optional)

    def open_tun(self) -> int:
        return self.call("open", path="/dev/net/tun", flags=os.O_RDWR)[0]

    def open_self(self) -> int:
        return self.call("open", path="/proc/self/ns/net", flags=os.O_RDONLY)[0]

    def read(self, path: str) -> str:
        with open(self.call("open", path=path, flags=os.O_RDONLY)[0]) as file:
            return file.read()

    def socket(self, family: int, type: int, proto: int = 0) -> socket.socket:
        (fd,) = self.call("socket", family=family, kind=type, protocol=proto)
        return socket.socket(family, type, proto, fileno=fd)
