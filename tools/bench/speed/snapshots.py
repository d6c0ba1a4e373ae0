"""RocksDB on a mount, with and without a rotation of snapshots."""

import json
import os
import statistics
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .systems import run, zonal
from .workloads import db_bench

# Eight tables share a zone, so that a snapshot keeps parts of zones and GC has to copy.
SMALL_TABLES = (
    "--write_buffer_size=16777216",
    "--target_file_size_base=2097152",
    "--max_bytes_for_level_base=67108864",
)
# Beside the database and its snapshots, this brings the volume to where GC has work to do.
ARCHIVE_MIB = 1024
SECONDS = 20
KEPT = 4
SECONDS_BETWEEN = 2


def seconds_of(work: Callable[..., object], *arguments: object) -> float:
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start


def status(mount: Path) -> dict[str, int]:
    answer: dict[str, int] = json.loads(run("zonal", "status", "--json", mount))
    return answer


def sync_appends(mount: Path, done: threading.Event) -> list[float]:
    """How long each fdatasync of a small log takes, with a rest of 5 ms after each."""
    times = []
    with (mount / "log").open("ab", buffering=0) as log:
        while not done.wait(0.005):
            log.write(bytes(512))
            times.append(seconds_of(os.fdatasync, log.fileno()))
    return times


def rotate(mount: Path, done: threading.Event) -> list[float]:
    """How long each snapshot takes to create."""
    times: list[float] = []
    while not done.wait(SECONDS_BETWEEN):
        if len(times) >= KEPT:
            run("zonal", "snapshot", "delete", mount, str(len(times) - KEPT))
        times.append(seconds_of(run, "zonal", "snapshot", "create", mount, str(len(times))))
    return times


def one_run(scratch: Path, rotates: bool) -> dict[str, float]:
    with zonal()(scratch) as mount, ThreadPoolExecutor() as pool:
        run("dd", "if=/dev/zero", f"of={mount}/archive", "bs=1M", f"count={ARCHIVE_MIB}")
        db_bench(mount, "fillrandom", *SMALL_TABLES)
        before, done = status(mount), threading.Event()
        syncs = pool.submit(sync_appends, mount, done)
        creations = pool.submit(rotate, mount, done) if rotates else None
        try:
            rate, _ = db_bench(mount, "overwrite", f"--duration={SECONDS}", *SMALL_TABLES)
        finally:
            done.set()
        after, sync_times = status(mount), syncs.result()
        written, copied = (after[key] - before[key] for key in ("user_bytes", "gc_bytes"))
        figures = {
            "Thousands of overwrites a second": rate / 1000,
            "fdatasync, median, ms": statistics.median(sync_times) * 1000,
            "fdatasync, 99th percentile, ms": statistics.quantiles(sync_times, n=100)[98] * 1000,
            "fdatasync, longest, ms": max(sync_times) * 1000,
            "Volumes written": written / after["capacity_bytes"],
            "Copied by GC for each 100 bytes written": 100 * copied / written,
            "Used at the end, %": 100 * after["used_bytes"] / after["capacity_bytes"],
        }
        if creations:
            figures["Creating a snapshot, median, ms"] = statistics.median(creations.result()) * 1e3
        return figures


def compare(rounds: int, scratch: Path) -> None:
    runs: dict[bool, list[dict[str, float]]] = {False: [], True: []}
    for number in range(rounds):
        print(f"snapshots: round {number + 1} of {rounds}", file=sys.stderr)
        # The sides take turns to go first.
        for rotates in sorted(runs, reverse=number % 2 == 1):
            runs[rotates].append(one_run(scratch, rotates))
    print(f"| Each round | No snapshots | A rotation of {KEPT} |\n|---|---|---|")
    for name in runs[True][0]:
        sides = [[f"{each[name]:.3g}" for each in side if name in each] for side in runs.values()]
        print(f"| {name} | {' | '.join(map(', '.join, sides))} |", flush=True)
