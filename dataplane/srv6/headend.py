"""Steering packets into a list of segments: `encap seg6`."""

from typing import Annotated, ClassVar

from pydantic import Field

from dataplane.engine.native import CData, ffi
from dataplane.engine.plugins.cfunction import CFunction
from dataplane.engine.plugins.declarations import Action, behaviour, with_traits
from dataplane.engine.rib.setup import Setup
from dataplane.inputs import Whole
from dataplane.srv6.keys import keyring_of
from dataplane.srv6.settings import KeyId
from dataplane.srv6.srh import Segments, Srh, Tlv
from dataplane.srv6.steering import fill_insertion, fill_tunnel

_ETHERNET_SIZE = 14


class Policy(Action):
    """What goes into an SRH."""

    segments: Segments = Field(validation_alias="segs")
    hmac: KeyId | None = None
    tag: Annotated[Whole, Field(ge=0, le=0xFFFF)] = 0
    tlvs: tuple[Tlv, ...] = ()

    def _srh(self, setup: Setup) -> Srh:
        key = keyring_of(setup).key(self.hmac) if self.hmac else ffi.NULL
        return Srh(self.segments, self.tag, self.tlvs, key)


@with_traits(ipv6_only=True)
@behaviour("seg6.inline", function=CFunction("dp_srv6_insert", parallel=True), offloads=True)
class Insert(Policy):
    """`encap seg6 mode inline`: inserts an SRH, with the packet's destination as last segment."""

    def prepare(self, setup: Setup) -> CData:
        insertion = setup.new("struct dp_insertion *")
        fill_insertion(insertion, self._srh(setup), setup)
        return insertion


@behaviour("seg6.encap", function=CFunction("dp_srv6_encap", parallel=True), offloads=True)
class Encap(Policy):
    """`encap seg6 mode encap`: H.Encaps (RFC 8986 section 5.1)."""

    _reduced: ClassVar[bool] = False

    def prepare(self, setup: Setup) -> CData:
        tunnel = setup.new("struct dp_tunnel *")
        fill_tunnel(tunnel, self._srh(setup), setup, self._reduced)
        return tunnel


@behaviour("seg6.encap.red", function=CFunction("dp_srv6_encap", parallel=True), offloads=True)
class EncapRed(Encap):
    """`encap seg6 mode encap.red`: the SRH lacks the first segment (section 5.2)."""

    _reduced = True


@with_traits(takes_a_port=True)
@behaviour("seg6.l2encap", function=CFunction("dp_srv6_l2encap", parallel=True))
class L2Encap(Encap):
    """`encap seg6 mode l2encap`: H.Encaps.L2 (section 5.3), on a route or a port's ingress."""

    def prepare(self, setup: Setup) -> CData:
        tunnel = super().prepare(setup)
        setup.entry.overhead += _ETHERNET_SIZE
        if setup.site.hook:
            setup.claim(setup.tables.promiscuous, str(setup.site.dev), True)
        return tunnel


@with_traits(takes_a_port=True)
@behaviour("seg6.l2encap.red", function=CFunction("dp_srv6_l2encap", parallel=True))
class L2EncapRed(L2Encap):
    """`encap seg6 mode l2encap.red`: H.Encaps.L2.Red (section 5.4)."""

    _reduced = True
