"""db_bench through the RocksDB plugin, beside the host's file system and any other plugin."""

import os
import re
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from .systems import SIZE, host, medium, run
from .table import Results
from .workloads import KEYS, MIB, Figure, db_bench_command, fragment, last_benchmark, measure


@dataclass(frozen=True)
class Side:
    database: Path = Path("/db")
    # Both are missing for the host's file system.
    library: Path | None = None
    uri: str = ""

    def output(self, benchmark: str, *flags: str, keys: int = KEYS) -> str:
        command = [*db_bench_command(self.database, benchmark, keys), *flags]
        if self.library:
            command = ["env", f"LD_PRELOAD={self.library}", *command, f"--fs_uri={self.uri}"]
        return run(*command)

    def figure(self, step: str, benchmark: str, *flags: str, keys: int = KEYS) -> Figure:
        def work() -> tuple[float, int]:
            return last_benchmark(self.output(benchmark, *flags, keys=keys))

        return measure(step, work, cold=step.endswith("cold"))


def writes(side: Side) -> Iterator[Figure]:
    yield side.figure("fillrandom", "fillrandom")
    yield side.figure("overwrite", "overwrite")


def synced(side: Side) -> Iterator[Figure]:
    yield side.figure("--sync=1", "fillrandom", "--sync=1", keys=8000)
    yield side.figure("--sync=1, 4 threads", "fillrandom", "--sync=1", "--threads=4", keys=4000)


def reads(side: Side) -> Iterator[Figure]:
    # Compacting first gives all sides the same tables, and nothing running behind the reads.
    side.output("fillseq,compact")
    yield side.figure("readrandom, cold", "readrandom", "--reads=20000")
    yield side.figure("readrandom, 8 threads, cold", "readrandom", "--reads=2500", "--threads=8")
    batches = ("--reads=20000", "--batch_size=32", "--multiread_batched")
    yield side.figure("multireadrandom, cold", "multireadrandom", *batches)
    yield side.figure("readseq, cold", "readseq")
    # A plugin's cache ends with its process, so each side warms up in the process that is timed.
    yield side.figure("readrandom, warm", "readseq,readrandom", "--duration=3")
    yield side.figure("readwhilewriting", "readseq,readwhilewriting", "--duration=5")


def tail_latency(side: Side) -> Iterator[Figure]:
    """The rate is one over the latency, so that a higher ratio is better here too."""
    side.output("fillrandom")

    def work() -> tuple[float, int]:
        output = side.output("readseq,readwhilewriting", "--histogram", "--duration=10")
        of_reads = output[output.rindex("Microseconds per read") :]
        return 1e6 / float(re.findall(r"P99\.9: (\S+)", of_reads)[0]), last_benchmark(output)[1]

    yield measure("99.9th percentile of reads while writing at 80% fill, inverted", work)


PARTS: dict[str, Callable[[Side], Iterator[Figure]]] = {
    "plugin-writes": writes,
    "plugin-sync": synced,
    "plugin-reads": reads,
    "plugin-latency": tail_latency,
}


@contextmanager
def zonal_side(scratch: Path, fill: float = 0) -> Iterator[Side]:
    """A volume whose image has been written once. A database brings it to about `fill`."""
    with medium(scratch, loop=False) as (device, mount):
        with device.open("r+b") as image:
            for _ in range(SIZE // MIB):
                image.write(bytes(MIB))
            os.fsync(image.fileno())
        run("mkfs-zonal", device)
        if fill:
            run("zonal", "mount", device, mount)
            try:
                space = os.statvfs(mount)
                fragment(mount, int(fill * space.f_blocks * space.f_frsize) - 2 * KEYS * 816)
            finally:
                run("zonal", "umount", mount)
        yield Side(library=Path(os.environ["ZONAL_PLUGIN"]), uri=f"zonal://{device}")


def compare(parts: list[str], others: list[Side], rounds: int, scratch: Path) -> Results:
    results: Results = defaultdict(list)
    for part in parts:
        is_full = part == "plugin-latency"
        with host(scratch) as folder, zonal_side(scratch, 0.8 if is_full else 0) as zonal:
            control = Side(folder / "db")
            # There is no common way to fill another file system.
            plugins = [zonal] if is_full else [zonal, *others]
            sides = [control, *plugins]
            for number in range(rounds):
                print(f"{part}: round {number + 1} of {rounds}", file=sys.stderr)
                # The sides take turns to go first.
                first = number % len(sides)
                figures = {side: list(PARTS[part](side)) for side in sides[first:] + sides[:first]}
                for side in plugins:
                    name = "plugin" if side == zonal else side.uri.partition(":")[0]
                    for pair in zip(figures[side], figures[control], strict=True):
                        results[f"{name} {pair[0].step}", "host"].append(pair)
    return results
