"""The test data of the P4->NetFPGA flow, in its own formats."""

import io
from collections.abc import Iterable, Sequence

from dataplane.engine.observe.capture import PcapWriter
from dataplane.p4.samples import Sample
from dataplane.p4.targets import SUME

_DIGEST = "0" * 64


def _capture(frames: Iterable[tuple[int, bytes]]) -> bytes:
    """The board's simulation takes each second of a capture as a microsecond."""
    file = io.BytesIO()
    writer = PcapWriter(file, nanoseconds=False)
    for second, frame in frames:
        writer.write(second * 10**9, frame)
    return file.getvalue()


def _metadata(out_port: int, in_port: int, frame: bytes) -> str:
    """A sume_metadata_t, whose fields in front of these are zero."""
    return f"{out_port << 24 | in_port << 16 | len(frame):032x}"


def files(samples: Sequence[Sample]) -> dict[str, str | bytes]:
    timed = list(enumerate(samples, 1))
    made: dict[str, str | bytes] = {
        "src.pcap": _capture((time, one.arrives) for time, one in timed),
        "dst.pcap": _capture((time, one.leaves) for time, one in timed),
        "Tuple_in.txt": "".join(f"{_metadata(0, one.in_port, one.arrives)}\n" for one in samples),
        "Tuple_expect.txt": "".join(
            f"{_DIGEST} {_metadata(one.out_port, one.in_port, one.leaves)}\n" for one in samples
        ),
    }
    # The board's simulation has no host.
    wires = [SUME.wire(port) for port in range(SUME.ports)]
    passing = [(time, one) for time, one in timed if {one.in_port, one.out_port} <= {*wires}]
    for port, wire in enumerate(wires):
        sides = {
            "applied": [(time, one.arrives) for time, one in passing if one.in_port == wire],
            "expected": [(time, one.leaves) for time, one in passing if one.out_port == wire],
        }
        made |= {f"nf{port}_{side}.pcap": _capture(some) for side, some in sides.items() if some}
    return made
