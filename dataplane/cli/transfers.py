"""Commands that move files and streams by reliable multicast."""

import logging
import os
import signal
import stat
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

from dataplane import Config, InputError, LiveRouter
from dataplane.bier import Socket
from dataplane.bier.ids import format_ids, parse_ids
from dataplane.bier.transfer import collecting, receiving, records, sending
from dataplane.cli.output import Json, print_json, print_table, quiet_stdout
from dataplane.inputs import located, parse_rate

log = logging.getLogger("dataplane")
ConfigOption = Annotated[
    Path,
    typer.Option(
        "--config",
        "-c",
        metavar="FILE",
        envvar="DATAPLANE_CONFIG",
        help="This host's router, with a [bier.reliable] section.",
    ),
]
PortOption = Annotated[int, typer.Option(min=1, max=65535, help="Keeps applications apart.")]


def _router(config: Path) -> LiveRouter:
    log.setLevel(logging.INFO)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    settings = Config.load(config)
    if "bier" not in settings.sections or not settings.sections["bier"][1].reliable:
        raise InputError(f"{config}: it is no end of reliable flows; add a [bier.reliable] section")
    return LiveRouter(settings, exclusive=False)  # several transfers may use one host's file


@contextmanager
def _progress() -> Iterator[Callable[[str, int, int | None], object]]:
    """One bar, on standard error if that is a terminal."""
    if not sys.stderr.isatty():
        yield lambda *_: None
        return
    from rich import console, progress

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.DownloadColumn(),
        progress.TransferSpeedColumn(),
        progress.TimeRemainingColumn(),
    )
    terminal = console.Console(stderr=True)
    with progress.Progress(
        *columns, console=terminal, transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task("waiting", total=None)
        yield lambda name, done, size: bar.update(
            task, description=name, completed=done, total=size
        )


def _is_stream(file: str) -> bool:
    """Files in /proc and /sys hold more or less than their size says."""
    with collecting.reading(file):
        if file == "-" or not (stat.S_ISREG(mode := os.stat(file).st_mode) or stat.S_ISDIR(mode)):
            return True
        return stat.S_ISREG(mode) and Path(file).resolve().parts[1] in ("proc", "sys")


def _source(
    files: list[str], name: str | None, live: bool, stack: ExitStack
) -> tuple[str, sending.Stream | sending.Files, dict[str, str]]:
    """With the transfer's name, and what is left out."""
    names = ["stdin" if one == "-" else os.path.basename(os.path.abspath(one)) for one in files]
    if files[1:] and (name is not None or live or "-" in files):
        raise InputError("-, --name and --live cannot be used with several files; send each alone")
    names = names if name is None else [name]
    for one, count in Counter(names).items():
        if fault := records.name_fault(one):
            raise InputError(
                f"receivers would refuse the name {one!a}, which {fault}; give a plain --name"
            )
        if count > 1:
            raise InputError(
                f"{count} of these are called {one!r}; send the folders that hold them"
            )
    if not files[1:] and (live or _is_stream(files[0])):
        with collecting.reading(files[0]):
            fd = 0 if files == ["-"] else stack.enter_context(open(files[0], "rb")).fileno()  # noqa: SIM115
        return names[0], sending.Stream(fd, live), {}
    found = collecting.collect(dict(zip(names, map(Path, files), strict=True)))
    for path, why in found.left_out.items():
        log.warning("%s is left out: %s", path, why)
    title = f"{names[0][:50]} and {len(names) - 1} more" if names[1:] else names[0]
    return title, sending.Files(found), found.left_out


def send(
    files: Annotated[
        list[str],
        typer.Argument(metavar="FILE...", help="Files and folders, or - for standard input."),
    ],
    config: ConfigOption,
    to: Annotated[str, typer.Option(metavar="IDS", help="The receivers' BFR-ids, like 2,5-40.")],
    name: Annotated[str | None, typer.Option(help="What receivers call it.")] = None,
    live: Annotated[
        bool, typer.Option("--live", help="Keep the fastest receiver's pace; others may have gaps.")
    ] = False,
    rate: Annotated[str | None, typer.Option(help="The most to send, like 100M (bit/s).")] = None,
    patience: Annotated[
        float, typer.Option(min=0.1, max=1e6, help="Seconds to wait for a silent receiver.")
    ] = 3,
    port: PortOption = records.PORT,
    as_json: Json = False,
) -> None:
    """Send files, folders or standard input to many hosts, and tell who has them."""
    with located("--to"):
        ids = parse_ids(to)
    with located("--rate"):
        most = None if rate is None else parse_rate(rate)
    with ExitStack() as stack:
        name, source, left_out = _source(files, name, live, stack)
        stack.enter_context(quiet_stdout(as_json))
        router = stack.enter_context(_router(config))
        if ids == {own := router.core.settings.sections["bier"][1].id}:
            raise InputError(f"--to: {own} is this host's own id; name the receivers'")
        show = stack.enter_context(_progress())
        sent = sending.send(
            router,
            source,
            name,
            ids,
            port=port,
            live=live,
            rate=most,
            patience=patience,
            progress=lambda done, size: show(name, done, size),
        )
    states = defaultdict(list)
    for one, receipt in sent.receivers.items():
        states[receipt.state].append(one)
    if sent.error:
        log.error("%s: %s", name, sent.error)
    if states.keys() == {"silent"} and not any(one.delivered for one in sent.receivers.values()):
        log.warning("nobody has answered; if receivers run, check the routes to this host's SID")
    ok = not sent.error and states.keys() <= ({"complete", "partial"} if live else {"complete"})
    if as_json:
        repairs = router.counters().features["reliable_repairs_as_source"]
        complete = len(states.get("complete", ()))
        print_json(
            {
                "ok": ok,
                **vars(sent),
                "complete": complete,
                "source_repairs": repairs,
                "left_out": left_out,
            }
        )
    else:
        what = (
            f"SHA-256 {sent.sha256}"
            if sent.sha256
            else f"{sent.files:,} file{'s' * (sent.files != 1)}"
        )
        lacked = f"; {sent.sent_bytes:,} were sent" if sent.sent_bytes < sent.bytes else ""
        print(f"{name}: {sent.bytes:,} bytes in {sent.seconds:.1f} s, {what}{lacked}\n")
        rows = ((state, format_ids(some), len(some)) for state, some in sorted(states.items()))
        print_table(("state", "receivers", "count"), rows, words=2)
    raise typer.Exit(0 if ok else 1)


def receive(
    out: Annotated[str, typer.Argument(metavar="DIR", help="Or - for standard output.")],
    config: ConfigOption,
    count: Annotated[int, typer.Option(min=0, help="Transfers to wait for; 0 for no end.")] = 1,
    timeout: Annotated[
        float | None, typer.Option(min=0.1, help="Give up after this many idle seconds.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace files that differ.")
    ] = False,
    port: PortOption = records.PORT,
    as_json: Json = False,
) -> None:
    """Receive what `dataplane send` sends: files into a folder, or a stream."""
    to_folder = out != "-"
    if as_json and not to_folder:
        raise InputError("--json and the data would share standard output; name a folder")
    if to_folder and not (Path(out).is_dir() and os.access(out, os.W_OK | os.X_OK)):
        raise InputError(f"{out}: it is not a writable folder; create it, or fix its permissions")
    ended: list[receiving.Received] = []
    with ExitStack() as stack:
        target = Path(out) if to_folder else stack.enter_context(open(os.dup(1), "wb", 0))
        stack.enter_context(quiet_stdout(as_json or not to_folder))
        router = stack.enter_context(_router(config))
        socket = stack.enter_context(Socket(router))
        socket.bind(port)
        socket.settimeout(timeout)
        log.info("receiving as BFR-id %d, with --port %d", socket.endpoint.shape.id, port)
        show = stack.enter_context(_progress())
        receiver = receiving.Receiver(
            socket, target, overwrite, lambda one: show(one.name or "stream", one.bytes, one.size)
        )
        with closing(receiver), suppress(KeyboardInterrupt):
            for one in receiver.transfers():
                what = f"{one.name or 'a transfer'} from BFR {one.source}"
                log.info("%s: %s, %s", what, one.state, one.why or f"{one.bytes:,} bytes")
                # A file that was cut off has not got its name, and may well come again.
                if one.state != "busy" and not (
                    one.state == "cut_off" and (to_folder or not one.bytes)
                ):
                    ended.append(one)
                if len(ended) == count > 0:
                    break
    if len(ended) < count:
        log.error("received %d of %d transfers", len(ended), count)
    good = {"complete"} if to_folder else {"complete", "partial"}
    ok = len(ended) >= count and all(one.state in good for one in ended)
    if as_json:
        print_json({"ok": ok, "transfers": ended, "counters": router.counters()})
    raise typer.Exit(0 if ok else 1)


def dissector() -> None:
    """Print the path of the Wireshark dissector for BIER and reliable multicast."""
    print(resources.files("dataplane.bier") / "bier.lua")
