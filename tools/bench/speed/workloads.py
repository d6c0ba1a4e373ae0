"""The workloads. Each runs in an empty folder, and yields a figure for each of its steps."""

import ctypes
import json
import os
import re
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from .systems import gc_bytes, run

KEYS = 500_000
SMALL_FILES = 10_000
MIB = 1 << 20


@dataclass(frozen=True)
class Figure:
    step: str
    # Operations a second.
    rate: float
    # The whole machine's CPU time for each operation: the program, the kernel and any daemon.
    cpu_microseconds: float


Workload = Callable[[Path], Iterator[Figure]]


def busy_seconds() -> float:
    user, nice, system, _idle, _waiting, irq, softirq = map(
        int, Path("/proc/stat").read_text().split()[1:8]
    )
    return (user + nice + system + irq + softirq) / os.sysconf("SC_CLK_TCK")


def measure(step: str, work: Callable[[], tuple[float, int]], cold: bool = False) -> Figure:
    """`work` returns its rate and its number of operations."""
    os.sync()
    if cold:
        Path("/proc/sys/vm/drop_caches").write_text("3")
    before = busy_seconds()
    rate, operations = work()
    return Figure(step, rate, (busy_seconds() - before) * 1e6 / operations)


def db_bench_command(database: Path, benchmark: str, keys: int) -> list[str]:
    existing = not benchmark.startswith("fill")
    return [
        *("db_bench", f"--db={database}", f"--benchmarks={benchmark}", f"--num={keys}"),
        *("--value_size=800", "--compression_type=none", f"--use_existing_db={int(existing)}"),
    ]


def last_benchmark(output: str) -> tuple[float, int]:
    """Its rate and its number of operations."""
    rate, operations = re.findall(r"(\d+) ops/sec \S+ seconds (\d+) operations", output)[-1]
    return float(rate), int(operations)


def db_bench(folder: Path, benchmark: str, *flags: str, keys: int = KEYS) -> tuple[float, int]:
    return last_benchmark(run(*db_bench_command(folder / "db", benchmark, keys), *flags))


def fio(folder: Path, arguments: str) -> tuple[float, int]:
    """The rate counts the job's whole time, and so its final fsync."""
    options = [f"--{option}" for option in arguments.split()]
    output = run(
        "fio",
        f"--directory={folder}",
        "--name=job",
        "--group_reporting",
        "--output-format=json",
        *options,
    )
    job = json.loads(output)["jobs"][0]
    side = max(job["read"], job["write"], key=lambda side: side["total_ios"])
    return side["total_ios"] * 1000 / side["runtime"], side["total_ios"]


def rocksdb_writes(keys: int) -> Workload:
    def workload(folder: Path) -> Iterator[Figure]:
        yield measure("db_bench fillseq", lambda: db_bench(folder, "fillseq", keys=keys))
        yield measure("db_bench fillrandom", lambda: db_bench(folder, "fillrandom", keys=keys))
        yield measure("db_bench overwrite", lambda: db_bench(folder, "overwrite", keys=keys))

    return workload


def rocksdb_reads(folder: Path) -> Iterator[Figure]:
    # Compacting first gives both sides the same tables, and nothing running behind the reads.
    db_bench(folder, "fillrandom,compact", "--seed=1")

    def reads(benchmark: str, count: int) -> Callable[[], tuple[float, int]]:
        return lambda: db_bench(folder, benchmark, f"--reads={count}")

    yield measure("db_bench readrandom, cold", reads("readrandom", 20_000), cold=True)
    for table in folder.glob("db/*.sst"):
        table.read_bytes()
    yield measure("db_bench readrandom, warm", reads("readrandom", 300_000))
    yield measure("db_bench readwhilewriting", reads("readwhilewriting", 100_000))


def rocksdb_synced(folder: Path) -> Iterator[Figure]:
    yield measure(
        "db_bench --sync=1", lambda: db_bench(folder, "fillrandom", "--sync=1", keys=8000)
    )


def fio_jobs(folder: Path) -> Iterator[Figure]:
    def job(step: str, arguments: str, cold: bool = False) -> Figure:
        return measure(f"fio {step}", lambda: fio(folder, arguments), cold)

    large = "filename=large size=1g"
    yield job("sequential write", f"{large} rw=write bs=1m end_fsync=1 fallocate=none")
    yield job("sequential read, cold", f"{large} rw=read bs=1m", cold=True)
    yield job("4 KiB random read, cold", f"{large} rw=randread bs=4k number_ios=20000", cold=True)
    yield job("4 KiB random write", "filename=random size=256m rw=randwrite bs=4k end_fsync=1")
    yield job(
        "append and fsync, 8 jobs",
        "numjobs=8 size=6m rw=write bs=4k fsync=1 fallocate=none create_on_open=1",
    )


def small_files(folder: Path) -> Iterator[Figure]:
    paths = [f"{folder}/{number}" for number in range(SMALL_FILES)]

    def create(path: str) -> None:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT)
        os.write(descriptor, bytes(4096))
        os.close(descriptor)

    def for_all(action: Callable[[str], None]) -> tuple[float, int]:
        start = time.monotonic()
        for path in paths:
            action(path)
        return SMALL_FILES / (time.monotonic() - start), SMALL_FILES

    yield measure("create 4 KiB files", lambda: for_all(create))
    yield measure("unlink them", lambda: for_all(os.unlink))


def fragment(folder: Path, live_bytes: int) -> None:
    """Leaves that much data spread evenly over all zones, so that GC must copy to free any."""
    space = os.statvfs(folder)
    size = space.f_bavail * space.f_frsize // MIB * MIB
    archive, hole = folder / "archive", int(MIB * (1 - live_bytes / size)) // 4096 * 4096
    fio(folder, f"filename=archive size={size} rw=write bs=1m end_fsync=1 fallocate=none")
    with archive.open("r+b") as file:
        for start in range(0, size, MIB):
            punch(file.fileno(), start, hole)


def punch(descriptor: int, offset: int, length: int) -> None:
    keep_size_and_punch_hole = 3
    libc = ctypes.CDLL(None, use_errno=True)
    if libc.fallocate(
        descriptor, keep_size_and_punch_hole, ctypes.c_long(offset), ctypes.c_long(length)
    ):
        raise OSError(ctypes.get_errno(), "cannot punch a hole")


def steady_state(fill: float) -> Workload:
    """Overwrites a database on a volume that it and an archive fill to about that share."""

    def workload(folder: Path) -> Iterator[Figure]:
        if fill:
            space, database = os.statvfs(folder), 2 * KEYS * 816
            fragment(folder, int(fill * space.f_blocks * space.f_frsize) - database)
        db_bench(folder, "fillrandom")
        copied = gc_bytes(folder)
        with tempfile.NamedTemporaryFile("r") as report:
            flags = (
                "--report_interval_seconds=1",
                f"--report_file={report.name}",
                f"--writes={2 * KEYS}",
            )
            yield measure("db_bench overwrite", lambda: db_bench(folder, "overwrite", *flags))
            slowest = min(
                int(line.split(",")[1]) for line in Path(report.name).read_text().split()[1:]
            )
        if fill:
            space = os.statvfs(folder)
            print(
                f"ended {1 - space.f_bavail / space.f_blocks:.0%} full; GC copied "
                f"{(gc_bytes(folder) - copied) // MIB} MiB; the slowest second had {slowest} writes",
                file=sys.stderr,
            )

    return workload


def cached_writes(mebibytes: int, free_bytes: Callable[[int], int] | None = None) -> Workload:
    """Writes that much in three ways. `free_bytes` gives the space to leave, from the capacity."""

    def workload(folder: Path) -> Iterator[Figure]:
        if free_bytes:
            space = os.statvfs(folder)
            left = free_bytes(space.f_blocks * space.f_frsize)
            with (folder / "ballast").open("wb") as ballast:
                os.posix_fallocate(ballast.fileno(), 0, space.f_bavail * space.f_frsize - left)
        for step, arguments in [
            ("1 MiB writes", "rw=write bs=1m"),
            ("4 KiB appends", "rw=write bs=4k"),
            ("4 KiB random writes", "rw=randwrite bs=4k"),
        ]:
            job = f"filename=f size={mebibytes}m fallocate=none end_fsync=1 loops=3 unlink=1"
            yield measure(f"fio {step}", partial(fio, folder, f"{job} {arguments}"))

    return workload
