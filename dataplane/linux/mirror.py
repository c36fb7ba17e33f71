"""Turns what netlink says into changes of a router's table."""

import struct
from collections.abc import Callable, Collection, Iterator
from functools import partial

from dataplane.engine.drivers import netlink
from dataplane.engine.native import ffi, lib
from dataplane.engine.rib import sets
from dataplane.engine.rib.lines import Meaning, RouteLines, Verb
from dataplane.engine.rib.rib import Rib
from dataplane.engine.rib.sets import Member, Members
from dataplane.inputs import MAIN_TABLE
from dataplane.linux import learned, messages
from dataplane.linux.learned import Kernel, Learned, kernel_route
from dataplane.linux.messages import Hop

# From Linux's headers.
NLMSG_DONE, LOCAL_TABLE, IFF_UP, IFF_RUNNING, IFF_LOWER_UP = 3, 255, 1, 0x40, 0x10000
AF_INET = 2
_HEAD = struct.Struct("IHH8x")
Part = RouteLines | tuple[int, bytes]  # routes, or another message's type and body


class Mirror:
    """`wanted` has the numbers of tables, the names of VRFs, and "all"."""

    def __init__(self) -> None:
        self.kernel = Kernel()
        self.wanted: Collection[int | str] = ()

    def tables(self) -> set[int | None]:
        """None stands for all."""
        found: set[int | None] = {one for one in self.wanted if isinstance(one, int)}
        vrfs = (one for one in self.kernel.links.values() if one.table and one.name in self.wanted)
        return found | {one.table for one in vrfs} | ({None} if "all" in self.wanted else set())

    def parts(self, data: bytearray | memoryview, replaces: bool = False) -> Iterator[Part]:
        """Apply each before asking for the next. With `replaces`, a route takes the place of one
        with its metric. This changes `data`."""
        most, start = len(data) // lib.DP_SMALLEST_ROUTE + 1, 0
        arrays = [
            _uncleared(f"{kind}[]", most) for kind in ("struct dp_line", "uint32_t", "uint32_t")
        ]
        routes, buffer = ffi.new("struct dp_netlink_routes *", arrays), ffi.from_buffer(data)
        while start < len(data):
            start = lib.dp_netlink_split(buffer, start, len(data), routes)
            lines, kinds, images = (
                RouteLines(lambda _: "the kernel's route"),
                dict[bytes, int](),
                [],
            )
            for at in routes.samples[0 : routes.kind_count]:
                message = bytes(data[at : at + _HEAD.unpack_from(data, at)[0]])
                if message not in kinds:
                    meaning = self._meaning(message, replaces)
                    lines.meanings += [meaning] if meaning else []
                    kinds[message] = len(lines.meanings) - 1 if meaning else 0
                images.append(kinds[message])
            lib.dp_netlink_select(routes, images)
            if count := routes.count:
                lines.extend(ffi.buffer(arrays[0][0:count]), ffi.buffer(arrays[1][0:count]))
                yield lines
            if start < len(data):
                length, kind, _ = _HEAD.unpack_from(data, start)
                yield kind, bytes(data[start + _HEAD.size : start + length])
                start += (length + 3) & ~3

    def _meaning(self, message: bytes, replaces: bool) -> Meaning | None:
        (_, kind, flags), route = (
            _HEAD.unpack_from(message),
            messages.parse_route(message[_HEAD.size :]),
        )
        if route.kind == "other":  # broadcast, anycast or multicast
            return None
        route = route._replace(table=MAIN_TABLE) if route.table == LOCAL_TABLE else route
        if not {None, route.table} & self.tables():
            return None
        template = Learned(route, self.kernel)
        edit = (
            partial(learned.added, template, flags | replaces * learned.NLM_F_REPLACE)
            if kind == messages.RTM_NEWROUTE
            else partial(learned.removed, template)
        )
        return Meaning(Verb.LEARN, route.table, route.version, template, edit=edit)

    def apply(self, part: Part, rib: Rib) -> None:
        if isinstance(part, RouteLines):
            rib.apply(part, sets.LINUX)
            return
        (kind, body), kernel = part, self.kernel
        if kind == messages.RTM_NEWNEXTHOP:
            kernel.objects.update([messages.parse_next_hop(body)])
        elif kind == messages.RTM_DELNEXTHOP:
            self._remove_objects({messages.parse_next_hop(body)[0]}, rib)
        elif kind in (netlink.RTM_NEWLINK, netlink.RTM_DELLINK) and not body[0]:  # not a bridge's
            self._follow_link(kind == netlink.RTM_DELLINK, body, rib)
        elif kind == netlink.RTM_DELADDR and body[0] == AF_INET:
            (index,), fields = struct.unpack_from("4xi", body), netlink.attributes(body[8:])
            self._doubt(index, fields.get(netlink.IFA_LOCAL), rib)

    def forget(self, versions: Collection[int], rib: Rib) -> None:
        """Removes all learned routes of those IP versions."""
        _edit_each(rib, lambda one, route: () if route.version in versions else (one,))

    def _remove_objects(self, gone: set[int], rib: Rib) -> None:
        """The kernel reports none of the IPv4 routes that go with them."""
        objects = self.kernel.objects
        if gone & objects.keys():
            self.kernel.remove_objects(gone)
            _edit_each(
                rib,
                lambda one, route: () if route.object and route.object not in objects else (one,),
            )

    def _follow_link(self, is_deleted: bool, body: bytes, rib: Rib) -> None:
        (index, link), (flags,), tables = (
            netlink.parse_link(body),
            struct.unpack_from("8xI", body),
            self.tables(),
        )
        self.kernel.links[index] = link
        if is_deleted or not flags & IFF_UP or not flags & (IFF_RUNNING | IFF_LOWER_UP):
            objects = self.kernel.objects.items()
            self._remove_objects(
                {n for n, one in objects if isinstance(one, Hop) and one.dev == index}, rib
            )
        if is_deleted or not flags & IFF_UP:
            _edit_each(rib, partial(self._without_link, index, is_deleted))
        if is_deleted:
            del self.kernel.links[index]
        self.kernel.is_in_doubt |= self.tables() != tables

    def _without_link(
        self, index: int, is_deleted: bool, member: Member, route: messages.KernelRoute
    ) -> Members:
        """A route goes, unreported, with the last of its interfaces. An IPv4 route also goes if
        any of them is deleted."""
        if all(one.dev != index for one in route.hops):
            return (member,)
        links = self.kernel.links
        others = tuple(one for one in route.hops if one.dev != index)
        if (is_deleted and route.version == 4) or not any(
            one.dev in links and links[one.dev].is_up for one in others
        ):
            return ()
        return learned.with_hops(member, others) if is_deleted else (member,)

    def _doubt(self, index: int, address: bytes | None, rib: Rib) -> None:
        """IPv4 routes go with an interface's last address, and with their `src`."""
        routes = (kernel_route(one) for _, members in rib.sets_in_use() for one in members)
        self.kernel.is_in_doubt |= any(
            any(hop.dev == index for hop in one.hops)
            or (one.source and one.source.packed == address)
            for one in routes
            if one and one.version == 4
        )


def _edit_each(rib: Rib, edit: Callable[[Member, messages.KernelRoute], Members]) -> None:
    def edited(member: Member) -> Members:
        return edit(member, route) if (route := kernel_route(member)) else (member,)

    rib.edit_all(lambda members: tuple(new for one in members for new in edited(one)))


_uncleared = ffi.new_allocator(should_clear_after_alloc=False)
