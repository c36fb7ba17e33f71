"""What we need of etcd's v3 API, through its JSON gateway."""

import base64
import http.client
import json
import logging
import ssl
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from http import HTTPStatus
from typing import Any
from urllib.parse import urlsplit

from dataplane.balance.fleet.settings import EtcdSettings
from dataplane.files.storage import read_text
from dataplane.inputs import InputError, located

MAX_REPLY_BYTES = 64 << 20
_SECONDS = 2
# A watch on a member that is cut off just falls silent, so none is trusted for longer.
_WATCH_SECONDS = 10
# etcd's own client, too, knows this refusal by its text: its code is shared with others.
_AUTHENTICATION_OFF = "authentication is not enabled"
log = logging.getLogger("dataplane")


class EtcdError(InputError):
    pass


class _Refusal(Exception):
    pass


@dataclass(frozen=True)
class Entry:
    value: bytes = b""
    revision: int = 0  # of its last change; 0 if there is no such key


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _tls(settings: EtcdSettings) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=settings.ca)
        # As etcd itself does, it takes a CA from a plain `openssl req -x509`, without keyUsage.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if settings.certificate:
            context.load_cert_chain(settings.certificate, settings.key, password="")
    except OSError as error:
        raise InputError(
            f"fleet.etcd: cannot use ca, certificate or key ({error.strerror}); "
            "give PEM files without a passphrase"
        ) from None
    return context


class Etcd:
    """Keys count from the prefix. Each request tries the endpoints in turn."""

    def __init__(self, settings: EtcdSettings) -> None:
        self._settings, self._endpoint = settings, settings.endpoints[0]
        self._tls = _tls(settings)
        self._prefix = prefix = settings.prefix.encode()
        end = prefix[:-1] + bytes([prefix[-1] + 1])  # UTF-8 has no 0xff
        self._range = {"key": _base64(prefix), "range_end": _base64(end)}
        self._login: dict[str, str] = {}
        self._token: str | None = None  # empty while etcd's authentication is off
        if settings.user is not None and settings.password_file:
            with located(settings.password_file):
                password = read_text(settings.password_file).rstrip("\r\n")
            self._login = {"name": settings.user, "password": password}

    def revisions(self) -> tuple[dict[str, int], int]:
        """That of each key's last change, and the one at which they were read."""
        reply = self._call("kv/range", self._range | {"keys_only": True})
        found = {
            base64.b64decode(one["key"])[len(self._prefix) :].decode(errors="replace"): int(
                one["mod_revision"]
            )
            for one in reply.get("kvs", ())
        }
        return found, int(reply["header"]["revision"])

    def read(self, key: str) -> Entry:
        for one in self._call("kv/range", {"key": self._name(key)}).get("kvs", ()):
            return Entry(base64.b64decode(one.get("value", "")), int(one["mod_revision"]))
        return Entry()

    def replace(self, key: str, revision: int, value: bytes) -> bool:
        """Writes only if the entry still has that revision."""
        name = self._name(key)
        same = {"key": name, "target": "MOD", "result": "EQUAL", "mod_revision": str(revision)}
        put = {"request_put": {"key": name, "value": _base64(value)}}
        return bool(self._call("kv/txn", {"compare": [same], "success": [put]}).get("succeeded"))

    def await_change(self, revision: int) -> bool:
        """Says whether an entry has changed since. It gives up when the watch breaks or is
        compacted away, and reading again is right in every case."""
        request = {"create_request": self._range | {"start_revision": str(revision + 1)}}
        with suppress(OSError, http.client.HTTPException, ValueError, _Refusal):
            for line in self._post(self._endpoint, "watch", request, self._token, _WATCH_SECONDS):
                result = line.get("result", {"canceled": True})
                if result.get("events") or result.get("canceled"):
                    return bool(result.get("events"))
        return False

    def _name(self, key: str) -> str:
        return _base64(self._prefix + key.encode())

    def _call(self, path: str, request: dict[str, Any]) -> dict[str, Any]:
        faults = []
        for endpoint in dict.fromkeys([self._endpoint, *self._settings.endpoints]):
            try:
                reply = self._ask_logged_in(endpoint, path, request)
            except (OSError, http.client.HTTPException, ValueError, _Refusal) as error:
                faults.append(f"{endpoint}: {getattr(error, 'strerror', None) or error!s:.200}")
            else:
                self._endpoint = endpoint
                return reply
        raise EtcdError(f"cannot use etcd ({'; '.join(faults)}); check it, and [fleet.etcd]")

    def _ask_logged_in(self, endpoint: str, path: str, request: dict[str, Any]) -> dict[str, Any]:
        """Tokens expire, and do not outlast a restart or a change of roles. Authentication may
        also be turned on or off at any time."""
        if self._login:
            if self._token is not None:
                with suppress(_Refusal):
                    return self._ask(endpoint, path, request, self._token)
            self._token = self._log_in(endpoint)
        return self._ask(endpoint, path, request, self._token)

    def _log_in(self, endpoint: str) -> str:
        try:
            return str(self._ask(endpoint, "auth/authenticate", self._login).get("token", ""))
        except _Refusal as refusal:
            if _AUTHENTICATION_OFF not in str(refusal):
                raise
        if self._token != "":
            log.warning(
                "etcd's authentication is off, so it does not check the user %r; "
                "to protect the server lists, run `etcdctl auth enable`",
                self._settings.user,
            )
        return ""

    def _ask(
        self, endpoint: str, path: str, request: dict[str, Any], token: str | None = None
    ) -> dict[str, Any]:
        reply = next(self._post(endpoint, path, request, token, _SECONDS), {})
        if "header" not in reply:
            raise ValueError("it does not answer as etcd does")
        return reply

    def _post(
        self, endpoint: str, path: str, request: dict[str, Any], token: str | None, seconds: float
    ) -> Iterator[dict[str, Any]]:
        url = urlsplit(endpoint)
        connection = (
            http.client.HTTPSConnection(url.netloc, timeout=seconds, context=self._tls)
            if url.scheme == "https"
            else http.client.HTTPConnection(url.netloc, timeout=seconds)
        )
        with closing(connection):
            headers = {"Authorization": token} if token else {}
            connection.request("POST", f"/v3/{path}", json.dumps(request), headers)
            with connection.getresponse() as response:
                if response.status != HTTPStatus.OK:
                    reason = response.read(1000).decode(errors="replace")
                    with suppress(ValueError, TypeError, KeyError):
                        reason = json.loads(reason)["message"]
                    raise _Refusal(" ".join(str(reason).split()) or response.reason)
                while line := response.readline(MAX_REPLY_BYTES):
                    if isinstance(reply := json.loads(line), dict):
                        yield reply
