"""A virtual machine with Debian's kernel, for NIC drivers and for what the host's kernel lacks."""

import base64
import os
import platform
import shlex
import shutil
import signal
import socket
import subprocess
import tempfile
import zlib
from contextlib import ExitStack
from pathlib import Path

from dataplane import InputError
from dataplane.experiments.migration import guest

from support import ROOT, cannot_run, need_tun

BOOT_MODULES = ["virtio_pci", "virtio_console", "virtio_net", "9pnet_virtio", "9p"]
SECONDS = 600  # emulation on a busy machine is very slow


def need_qemu():
    if platform.machine() != "x86_64":
        cannot_run("the guest runs this machine's programs, and the QEMU rig supports only x86-64")
    try:
        guest.check_host("ethtool")
    except InputError as error:
        cannot_run(str(error))
    if subprocess.run(["ldd", shutil.which("busybox")], capture_output=True).returncode == 0:
        cannot_run("the guest needs a static BusyBox; run: apt-get install busybox-static")
    need_tun()


def mac(nic):
    """A NIC's address follows from its name, so it is the same in each boot."""
    return "52:54:" + zlib.crc32(nic.encode()).to_bytes(4).hex(":")


def add_bridge(host, bridge, *ports):
    """A LAN in `host`, which joins TAPs to each other and to the hosts that `plug` adds."""
    host.run(f"ip link add name {bridge} up type bridge mcast_snooping 0")
    for port in ports:
        host.run(f"ip link set dev {port} master {bridge}")


def plug(other, host, bridge):
    """Gives the lab's host `other` an eth0 on a bridge of `host`.

    A TAP passes on unfinished checksums, and Linux trusts those. So this link finishes them, as a
    NIC does before the wire, and `other` has to verify them.
    """
    port = f"port-{zlib.crc32(other.name.encode()):x}"
    with open(other.namespace.open_self()) as namespace:
        veth = "type veth peer name eth0 netns /proc/self/fd/0"
        host.run(f"ip link add name {port} up master {bridge} {veth}", stdin=namespace)
    host.run(f"ethtool -K {port} tx off")
    other.run("ip link set dev eth0 up")


class Guest(ExitStack):
    """Boots in `host`, a lab's host. It ends with its `with` block, or at the latest with the lab.

    `nics` maps names to QEMU's NIC models. Each name is an interface in the guest, and the TAP
    behind it in `host`. `options` are added to QEMU's command line. The first command waits for
    the boot.
    """

    def __init__(self, host, nics, options=()):
        super().__init__()
        need_qemu()
        self._programs = 0
        with ExitStack() as resources:
            folder = Path(resources.enter_context(tempfile.TemporaryDirectory(prefix="guest-")))
            self._console = folder / "console.log"
            self._console.touch()
            _pack_initramfs(folder, nics)
            for name in nics:
                host.run(f"ip tuntap add dev {name} mode tap")
                host.run(f"ip link set dev {name} up")
            self._channel, theirs = map(resources.enter_context, socket.socketpair())
            self._replies = resources.enter_context(self._channel.makefile("rb"))
            with theirs:
                self._qemu = host.start([*_command(folder, nics), *options], stdin=theirs)
            resources.callback(self._qemu.wait)
            resources.callback(self._qemu.send_signal, signal.SIGKILL)
            self.push(resources.pop_all())

    def run(self, script, timeout=SECONDS):
        """Runs a shell script on the host's files, as root. Gives its output, or fails with it."""
        return self.busybox(_on_host_files(script), timeout)

    def start(self, command):
        """Starts one command in the background."""
        self._programs += 1
        return Program(self, command, f"/run/program-{self._programs}")

    def load(self, *modules):
        self.run(f"modprobe -a {' '.join(modules)}")

    def busybox(self, script, timeout=SECONDS):
        """As `run`, but in the initramfs, which has only BusyBox and needs no host's file."""
        self._channel.settimeout(timeout)
        try:
            self._channel.sendall(base64.b64encode(script.encode()) + b"\n")
            reply = self._replies.readline()
        except OSError:
            reply = b""
        if not reply:
            self._qemu.send_signal(signal.SIGKILL)  # a late reply would be taken for the next
            console = self._console.read_text(errors="replace")[-4000:]
            raise AssertionError(
                f"no reply from the guest to: {script}\n{self._qemu.stderr}{console}"
            )
        status, _, encoded = reply.partition(b" ")
        output = base64.b64decode(encoded).decode(errors="replace")
        assert status == b"0", f"exit status {int(status)} in the guest: {script}\n{output}"
        return output


class Program:
    """A background program in a guest."""

    def __init__(self, guest, command, folder):
        self._guest, self._folder = guest, folder
        guest.busybox(f"""
            mkdir {folder}; cd {folder}; touch status
            (
                {_on_host_files(f"exec {command}")} &
                echo $! >pid
                set +e; wait $! 2>/dev/null; echo $? >status
            ) >output 2>&1 &
            until [ -s pid ]; do sleep 0.01; done
        """)

    @property
    def output(self):
        """All that it has written so far, to either stream."""
        return self._guest.busybox(f"cat {self._folder}/output")

    def await_output(self, text):
        """Fails if the program ends without writing that. It polls seldom, as the program would
        lose its share of the guest's one CPU."""
        written = f"grep -qF -e {shlex.quote(text)} output"
        self._guest.busybox(f"""
            cd {self._folder}
            until [ -s status ] || {written}; do sleep 0.5; done
            {written} || ! cat output
        """)

    def poll(self):
        """None while it runs, and then its exit status as a shell gives it."""
        status = self._guest.busybox(f"cat {self._folder}/status")
        return int(status) if status else None

    def send_signal(self, number):
        self._guest.busybox(f"cd {self._folder}; [ -s status ] || kill -{int(number)} $(cat pid)")


def _on_host_files(script):
    script = f"cd {shlex.quote(str(ROOT))}\n{script}"
    return f"chroot /host /bin/sh -ec {shlex.quote(script)}"


def _pack_initramfs(folder, nics):
    (root := folder / "initramfs").mkdir()
    (root / "mactab").write_text("".join(f"{name} {mac(name)}\n" for name in nics))
    environment = {
        "PATH": f"{os.environ['PATH']}:/bin",
        "TMPDIR": "/run",
        "HOME": "/run",
        "MODPROBE_OPTIONS": shlex.join(guest.modprobe_options()),
    }
    lines = [f"export {name}={shlex.quote(value)}\n" for name, value in environment.items()]
    (root / "environment").write_text("".join(lines))
    guest.pack_initramfs(root, Path(__file__).with_name("qemu_init.sh").read_text(), BOOT_MODULES)


def _command(folder, nics):
    words = [
        *guest.qemu_command(folder / "initramfs.cpio", 1024, folder / "console.log"),
        *("-virtfs", "local,path=/,mount_tag=host,readonly=on,security_model=none,multidevs=remap"),
        *("-chardev", "socket,id=commands,fd=0", "-device", "virtio-serial"),
        *("-device", "virtserialport,chardev=commands"),
    ]
    for name, model in nics.items():
        words += ["-netdev", f"tap,id={name},ifname={name},script=no,downscript=no"]
        words += ["-device", f"{model},netdev={name},mac={mac(name)},romfile="]
    return words
