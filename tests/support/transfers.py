"""A sender that a test plays, and a real receiver, in a simulation."""

from contextlib import suppress

from dataplane.bier import Socket
from dataplane.bier.transfer.receiving import Receiver

from support.multicast import PORT, bfr_id, listener, tree


class Pair:
    def __init__(self, out, overwrite=False):
        self.simulation = tree((1,))
        self.receiver = Receiver(listener(self.simulation, "h1"), out, overwrite, lambda _: None)
        self.sender = Socket(self.simulation.hosts["source"])
        self.to = ([bfr_id(self.simulation, "h1")], PORT)
        self.ended = []

    def send(self, *datagrams):
        for datagram in datagrams:
            self.sender.sendto(datagram, self.to)
        self.simulation.run(0.05)
        with suppress(BlockingIOError):
            for one in self.receiver.transfers():
                self.ended.append(one)

    def finish(self, *datagrams):
        """The state that the sender learns."""
        self.send(*datagrams)
        while True:
            with suppress(BlockingIOError):
                (receipt,) = self.sender.finish(self.to).values()
                return receipt.state
            self.send()


def contents(folder):
    """By path: the mode, the time, and a file's bytes or a link's target."""

    def facts(path):
        status = path.lstat()
        held = path.readlink() if path.is_symlink() else path.is_file() and path.read_bytes()
        return status.st_mode, status.st_mtime_ns, held

    return {str(path.relative_to(folder)): facts(path) for path in folder.rglob("*")}
