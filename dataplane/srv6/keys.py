"""HMAC keys, as the engine takes them."""

import ctypes
import functools
from contextlib import suppress

from dataplane.engine.native import CData, ffi
from dataplane.engine.rib.setup import Setup
from dataplane.inputs import InputError
from dataplane.srv6.settings import HmacKey, Srv6, settings_of


@functools.cache
def _libcrypto() -> ctypes.CDLL:
    for name in ("libcrypto.so.3", "libcrypto.so.1.1", "libcrypto.so"):
        with suppress(OSError):
            return ctypes.CDLL(name)
    raise InputError("HMAC keys need OpenSSL's libcrypto; install it (libssl3 on Debian)")


def _function(name: str) -> CData:
    return ffi.cast("void *", ctypes.cast(_libcrypto()[name], ctypes.c_void_p).value)


class Keyring:
    """Owns the memory of a `struct dp_keyring`."""

    def __init__(self, settings: Srv6) -> None:
        self._secrets: list[CData] = []
        self._places = {key.id: place for place, key in enumerate(settings.hmac_keys)}
        self._keys = ffi.new("struct dp_hmac_key[]", [self._row(key) for key in settings.hmac_keys])
        self.c = (settings.require_hmac, len(self._keys), self._keys)

    def key(self, number: int) -> CData:
        if number not in self._places:
            raise InputError(f"there is no HMAC key {number}; add it to srv6.hmac_keys")
        return self._keys + self._places[number]

    def _row(self, key: HmacKey) -> dict[str, object]:
        secret = key.secret.encode()
        self._secrets.append(ffi.new("uint8_t[]", secret))
        return {
            "id": key.id,
            "like_linux": key.format == "linux",
            "secret": self._secrets[-1],
            "secret_size": len(secret),
            "digest": ffi.cast("void *(*)(void)", _function(f"EVP_{key.algorithm}"))(),
            "hmac": _function("HMAC"),
            "differ": _function("CRYPTO_memcmp"),
        }


def keyring_of(setup: Setup) -> Keyring:
    return setup.shared("keyring", lambda own: Keyring(settings_of(own)))
