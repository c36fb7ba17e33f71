"""bmv2 in a namespace of its own, with a raw socket at each of its ports."""

import select
import socket

from dataplane.lab import Lab, Topology
from dataplane.lab.switch import Bmv2

from support.p4 import need_p4

_MARK = bytes(12) + b"\x88\xb5" + bytes(46)
_WINDOW = 16  # frames that libpcap's ring surely holds


class Rig:
    """Each of `ports` has a twin among them, to which it passes frames that it does not know."""

    def __init__(self, compiled, ports):
        need_p4("simple_switch", "simple_switch_CLI")
        self._lab = Lab(Topology(hosts=["rig"]))
        host = self._lab.hosts["rig"]
        namespace = host.namespace
        namespace.sysctl({"net.ipv6.conf.default.disable_ipv6": 1})
        self._sockets = {}
        for port in ports:
            ends = [{"ifname": f"{side}{port}", "mtu": 2000} for side in ("s", "t")]
            namespace.call("veth", end=ends[0], peer=ends[1], peer_namespace=namespace.number)
            namespace.call("configure", interfaces={one["ifname"]: {} for one in ends}, gateways=[])
            self._sockets[port] = host.socket(socket.AF_PACKET, socket.SOCK_RAW)
            self._sockets[port].bind((f"t{port}", 3))
            self._sockets[port].setsockopt(263, 8, 1)  # PACKET_AUXDATA, for VLAN tags
        namespace.call("await_links")
        self.tell = Bmv2(host, compiled, {port: f"s{port}" for port in ports}).tell

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for one in self._sockets.values():
            one.close()
        self._lab.close()

    def exchange(self, frames):
        """Sends pairs of a port and a frame, and returns the pairs that come out."""
        out = []
        for start in range(0, len(frames), _WINDOW):
            for port, frame in frames[start : start + _WINDOW]:
                self._sockets[port].send(frame)
            # The first round of marks is behind all input, so the second is behind all output.
            out += self._mark() + self._mark()
        return out

    def _mark(self):
        out, marks = [], set()
        for one in self._sockets.values():
            one.send(_MARK)
        ports = {one: port for port, one in self._sockets.items()}
        while len(marks) < len(ports):
            ready = select.select(ports, [], [], 20)[0]
            assert ready, "bmv2 has lost a frame"
            for one in ready:
                frame = _receive(one)
                if frame == _MARK:
                    marks.add(one)
                else:
                    out.append((ports[one], frame))
        return out


def _receive(sock):
    """Linux takes a VLAN tag out of the frame."""
    frame, ((_, _, facts),), _, _ = sock.recvmsg(4096, 64)
    if facts[0] & 0x10:  # TP_STATUS_VLAN_VALID
        frame = frame[:12] + facts[19:17:-1] + facts[17:15:-1] + frame[12:]
    return frame
