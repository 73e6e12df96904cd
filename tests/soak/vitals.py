"""Samples of each node's memory, descriptors, tasks and bans, and the judgement of whether they are flat."""

import csv
import re
import statistics
import threading
import time
from dataclasses import asdict, dataclass
from pathlib import Path

from cluster import Member
from harness import Failed

PERIOD = 2.0
# How much the median of the last quarter may be above that of the third. Connections come and go, so none can be 0.
SLACK = {"memory_kib": 1536, "descriptors": 3, "tasks": 12}
# Until then, logs and caches are filling and circuits are being opened. A run whose second half starts sooner gets more.
WARM_UP = 300
WARMING_SLACK = {"memory_kib": 8192, "descriptors": 6, "tasks": 40}


@dataclass(frozen=True)
class Sample:
    node: str
    seconds: float
    memory_kib: int
    descriptors: int
    tasks: int
    peers: int
    penalised: int
    reorganisations: int
    blocks_left: int


def take_sample(member: Member, seconds: float) -> Sample:
    metrics = member.node.metrics()

    def total(prefix: str) -> int:
        values = [value for name, value in metrics.items() if name.startswith(prefix)]
        if not values:
            raise KeyError(f"/metrics has no {prefix}")
        return int(sum(values))

    # The resident size counts pages of the binary too, which the kernel maps and drops as it likes.
    heap = re.search(r"RssAnon:\s*(\d+)", Path(f"/proc/{member.node.pid}/status").read_text())
    if not heap:
        raise ProcessLookupError(member.name)
    return Sample(
        member.name,
        round(seconds, 1),
        memory_kib=int(heap[1]),
        descriptors=total("process_open_fds"),
        tasks=total("animesh_tasks"),
        peers=total("animesh_peers{"),
        penalised=total("animesh_peer_bans") + total('animesh_peer_standings{standing="quarantined"'),
        reorganisations=total("animesh_chain_reorg_depth_blocks_count"),
        blocks_left=total("animesh_chain_reorg_depth_blocks_sum"),
    )


def watch(members: list[Member], samples: list[Sample], file: Path, done: threading.Event) -> None:
    """Samples each node that is up. One that should be up and does not answer has died by itself."""
    start = time.monotonic()
    with file.open("w", buffering=1) as out:
        table = csv.DictWriter(out, list(Sample.__annotations__))
        table.writeheader()
        while not done.wait(PERIOD):
            for member in members:
                began = time.monotonic()
                try:
                    if member.is_up:
                        samples.append(take_sample(member, began - start))
                        table.writerow(asdict(samples[-1]))
                except OSError as error:
                    if member.up_since < began:
                        raise Failed(f"{member.name} was not killed, and does not answer: {error}") from error


def slack(measure: str, seconds: float) -> int:
    return (WARMING_SLACK if seconds / 2 < WARM_UP else SLACK)[measure]


def last_quarters(series: list[int]) -> tuple[float, float]:
    """The medians of the third quarter and of the fourth. A burst moves neither, and a leak moves the second.

    >>> last_quarters([0, 5, 7, 9, 9, 9, 9, 9, 9, 9, 99, 9])
    (9, 9)
    >>> last_quarters(list(range(12)))
    (7, 10)
    """
    half, three_quarters = len(series) // 2, len(series) * 3 // 4
    return statistics.median(series[half:three_quarters]), statistics.median(series[three_quarters:])
