"""Shows BIRD the VIPs that a router can serve, as routes in a table of the kernel's.

They lead to a TUN that only this process holds, so they go when it ends, however it does.
"""

import errno
import fcntl
import itertools
import logging
import os
import struct
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from pyroute2 import IPRoute, NetlinkError

from dataplane.balance.fleet.settings import BirdSettings
from dataplane.balance.install import Balancer
from dataplane.engine.runtime.core import Core
from dataplane.inputs import InputError, IPAddress

_TUNSETIFF, _IFF_TUN, _IFF_TUN_EXCL = 0x400454CA, 0x1, 0x8000
_POLL_SECONDS, _POLLS_TO_RENEW = 0.1, 20
log = logging.getLogger("dataplane")


def _servable(core: Core) -> set[IPAddress]:
    """It takes no lock, since a hung worker may keep the holder waiting."""
    balancer, threads = core.context.feature(Balancer), core.workers.threads
    linked = all(one.settings.hotplug or one.link.up for one in core.ports.running.values())
    forwards = core.context.running and not (threads and threads.hung())
    return balancer.ready_vips() if balancer and linked and forwards else set()


def _open_tun(name: str, resources: ExitStack) -> int:
    try:
        tun = os.open("/dev/net/tun", os.O_RDWR | os.O_CLOEXEC)
        resources.callback(os.close, tun)
        fcntl.ioctl(
            tun, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _IFF_TUN | _IFF_TUN_EXCL)
        )
        with IPRoute() as kernel:
            index: int = kernel.link_lookup(ifname=name)[0]
            kernel.link("set", index=index, state="up")
    except (OSError, NetlinkError) as error:
        raise InputError(
            f"fleet.bird: cannot make the TUN {name} ({error.args[-1]}); "
            "give the router CAP_NET_ADMIN, /dev/net/tun and a table that no other router has"
        ) from None
    return index


def _announce(core: Core, table: int, index: int, ended: threading.Event) -> None:
    wanted, refused = set[IPAddress](), set[IPAddress]()

    def tell(kernel: IPRoute, vip: IPAddress) -> None:
        command, news = ("add", "announced") if vip in wanted else ("del", "withdrawn")
        try:
            kernel.route(command, dst=f"{vip}/{vip.max_prefixlen}", oif=index, table=table)
        except NetlinkError as error:
            if error.code not in (errno.EEXIST, errno.ESRCH) and vip not in refused:
                log.error("%s is not %s: the kernel says %r", vip, news, error.args[-1])
                refused.add(vip)
        else:
            refused.discard(vip)
            log.info("%s is %s", vip, news)

    with IPRoute() as kernel:
        for poll in itertools.count():
            if ended.wait(_POLL_SECONDS):
                return
            before, wanted = wanted, _servable(core)
            # Now and then all again, since the kernel drops them if the TUN is set down.
            for vip in before ^ wanted if poll % _POLLS_TO_RENEW else before | wanted:
                tell(kernel, vip)


@contextmanager
def announcing(core: Core, settings: BirdSettings) -> Iterator[None]:
    """At its end it withdraws them, and lets the router forward until the network has heard."""
    with ExitStack() as resources:
        index, ended = _open_tun(f"dataplane{settings.table}", resources), threading.Event()
        thread = threading.Thread(
            target=_announce, args=(core, settings.table, index, ended), name="bird", daemon=True
        )
        thread.start()
        resources.callback(thread.join)
        resources.callback(ended.set)
        yield
    log.info("the VIPs are withdrawn; stopping in %g s", settings.linger)
    time.sleep(settings.linger)
