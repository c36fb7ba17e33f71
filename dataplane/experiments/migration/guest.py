"""A small guest for QEMU: Debian's kernel, with BusyBox and a few of the host's programs."""

import json
import os
import re
import shutil
import socket
import subprocess
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from dataplane.inputs import InputError
from dataplane.lab.host import Host
from dataplane.lab.waiting import wait_until

_CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
KERNEL = _CACHE / "dataplane-tests/kernel"  # made by scripts/guest-kernel
_PACKAGES = {
    "qemu-system-x86_64": "qemu-system-x86",
    "busybox": "busybox-static",
    "cpio": "cpio",
    "modprobe": "kmod",
    "ip": "iproute2",
}
_SECONDS = 120


def find(program: str) -> str | None:
    return shutil.which(program) or shutil.which(program, path="/usr/sbin")


def check_host(*programs: str) -> None:
    packages = _PACKAGES | {one: one for one in programs}
    if missing := [package for program, package in packages.items() if not find(program)]:
        raise InputError(
            f"a virtual machine needs more packages; run: apt install {' '.join(missing)}"
        )
    if not KERNEL.exists():
        raise InputError(f"there is no kernel for the guest in {KERNEL}; run scripts/guest-kernel")


def modprobe_options() -> list[str]:
    kernel = KERNEL.resolve()
    return ["--config=/dev/null", f"--dirname={kernel}", f"--set-version={kernel.name}"]


def pack_initramfs(
    root: Path, init: str, modules: Iterable[str], programs: Iterable[str] = ()
) -> Path:
    """Adds to the folder `root`, and packs it. The modules go into /modules, in order."""
    for name in ("bin", "modules"):
        (root / name).mkdir(parents=True, exist_ok=True)
    (root / "init").write_text(init)
    (root / "init").chmod(0o755)
    for program in map(str, map(find, ("busybox", *programs))):
        shutil.copy(program, root / "bin")
        listed = subprocess.run(
            ["ldd", program], capture_output=True, text=True, check=False
        ).stdout
        for library in re.findall(r"\s/(\S+)", listed):
            (root / library).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(f"/{library}", root / library)
    listing = [str(find("modprobe")), *modprobe_options(), "--show-depends", "--all", *modules]
    steps = map(str.split, subprocess.check_output(listing, text=True).splitlines())
    for order, module in enumerate(dict.fromkeys(Path(x[1]) for x in steps if x[0] == "insmod")):
        shutil.copy(module, root / f"modules/{order:02}-{module.name}")
    pack = "find . | cpio --quiet --create --format=newc >../initramfs.cpio"
    subprocess.run(pack, shell=True, cwd=root, check=True)
    return root.with_name("initramfs.cpio")


def qemu_command(initramfs: Path, megabytes: int, console: Path) -> list[str]:
    return [
        *("qemu-system-x86_64", "-nodefaults", "-no-user-config", "-no-reboot", "-display", "none"),
        # NumPy needs x86-64-v2. Without RDRAND the first program would wait for entropy.
        *("-accel", "tcg", "-cpu", "Nehalem,+rdrand", "-m", f"{megabytes}M"),
        *("-kernel", str(KERNEL.resolve() / "vmlinuz"), "-initrd", str(initramfs)),
        # The check of the timer fails when the host is too busy to deliver its ticks.
        *("-append", "console=ttyS0 quiet panic=-1 no_timer_check mitigations=off"),
        *("-serial", f"file:{console}"),
    ]


class Hypervisor:
    """One QEMU process. Its guest's NIC is a TAP, which Linux reports as running only while the
    guest is `attached`. The TAP passes the guest's own frames either way."""

    def __init__(
        self, host: Host, tap: str, initramfs: Path, options: Iterable[str], resources: ExitStack
    ) -> None:
        self._host, self._tap, folder = host, tap, initramfs.parent
        host.run(["ip", "tuntap", "add", "dev", tap, "mode", "tap", "vnet_hdr"])
        host.run(["ip", "link", "set", "dev", tap, "mode", "dormant", "txqueuelen", 20_000, "up"])
        monitor, self.console = folder / f"{host.name}.sock", folder / f"{host.name}.log"
        process = host.start(
            [
                *qemu_command(initramfs, 160, self.console),
                *("-netdev", f"tap,id=net,ifname={tap},script=no,downscript=no"),
                *("-device", "virtio-net,netdev=net,romfile="),
                *("-qmp", f"unix:{monitor},server=on,wait=off", *options),
            ]
        )
        control = resources.enter_context(socket.socket(socket.AF_UNIX))

        def answers() -> bool:
            if process.poll() is not None:
                raise OSError(f"QEMU has ended: {process.stderr.strip()}")
            return not control.connect_ex(str(monitor))

        wait_until(answers, "QEMU does not start", _SECONDS)
        control.settimeout(_SECONDS)
        self._lines = resources.enter_context(control.makefile("rw"))
        self.ask("qmp_capabilities")

    def ask(self, command: str, **arguments: object) -> Any:
        named = {key.replace("_", "-"): value for key, value in arguments.items()}
        print(json.dumps({"execute": command, "arguments": named}), file=self._lines, flush=True)
        for reply in map(json.loads, self._lines):
            if "error" in reply:
                raise OSError(f"QEMU refuses {command}: {reply['error']['desc']}")
            if "return" in reply:
                return reply["return"]
        raise OSError(f"QEMU has ended before it answered {command}")

    def set_attached(self, is_attached: bool) -> None:
        self._host.run(
            ["ip", "link", "set", "dev", self._tap, "state", "up" if is_attached else "dormant"]
        )
