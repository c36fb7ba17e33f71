"""SRv6: RFC 8754, 8986, 9524 and 9800."""

from dataplane.srv6.endpoints import (
    End,
    EndB6,
    EndB6Encaps,
    EndB6EncapsRed,
    EndDT4,
    EndDT6,
    EndDT46,
    EndDX2,
    EndDX4,
    EndDX6,
    EndT,
    EndX,
)
from dataplane.srv6.headend import Encap, EncapRed, Insert, L2Encap, L2EncapRed
from dataplane.srv6.proxy import EndAD
from dataplane.srv6.replicate import EndReplicate
from dataplane.srv6.settings import HmacKey, Srv6
from dataplane.srv6.settings import install as _section  # noqa: F401

__all__ = [
    "Encap",
    "EncapRed",
    "End",
    "EndAD",
    "EndB6",
    "EndB6Encaps",
    "EndB6EncapsRed",
    "EndDT4",
    "EndDT6",
    "EndDT46",
    "EndDX2",
    "EndDX4",
    "EndDX6",
    "EndReplicate",
    "EndT",
    "EndX",
    "HmacKey",
    "Insert",
    "L2Encap",
    "L2EncapRed",
    "Srv6",
]
