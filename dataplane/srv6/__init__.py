"""SRv6: RFC 8754 and RFC 8986."""

from dataplane.srv6.endpoints import End
from dataplane.srv6.headend import Insert
from dataplane.srv6.settings import Srv6
from dataplane.srv6.settings import install as _section  # noqa: F401

__all__ = ["End", "Insert", "Srv6"]
