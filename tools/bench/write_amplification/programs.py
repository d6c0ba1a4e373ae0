"""The workloads of a mount. Each fills a directory, then yields a function that does a little more.

Their sizes bring the live data on a 512 MiB volume to a peak near 80% of its data zones. `scale`
multiplies them all, for a volume that many times larger.
"""

import os
import random
import sqlite3
import subprocess
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rocksdict import Rdict

Step = Callable[[], None]
Workload = Callable[[Path, int, int], AbstractContextManager[Step]]

KIB = 1 << 10
MIB = 1 << 20
VALUE_BYTES = 4000
# RocksDB's sizes are scaled down with the volume. Eight tables fit a zone.
TABLE_BYTES = 240 * KIB
WRITE_BUFFER_BYTES = MIB
LEVEL_1_BYTES = 4 * MIB
# Writers wait for compaction, so that the peak does not depend on how busy the machine is.
LEVEL_0_FILES = 8
BACKLOG_BYTES = 32 * MIB
BURST_BYTES = 32 * MIB
SIGNS_OF_BACKLOG = ["compaction-pending", "num-running-compactions"]


@contextmanager
def filled_rocksdict(
    directory: Path, seed: int, scale: int, keys: int, capped: bool
) -> Iterator[tuple["Rdict", Step]]:
    """A RocksDB that sets write-life hints, and a function that overwrites 64 random keys."""
    from rocksdict import DBCompressionType, Options, Rdict

    options = Options(raw_mode=True)
    options.create_if_missing(True)
    options.set_compression_type(DBCompressionType.none())
    options.set_target_file_size_base(TABLE_BYTES * scale)
    options.set_write_buffer_size(WRITE_BUFFER_BYTES * scale)
    options.set_max_bytes_for_level_base(LEVEL_1_BYTES * scale)
    if capped:
        options.set_level_zero_slowdown_writes_trigger(LEVEL_0_FILES)
        options.set_level_zero_stop_writes_trigger(LEVEL_0_FILES)
        options.set_hard_pending_compaction_bytes_limit(BACKLOG_BYTES * scale)
    options.set_max_log_file_size(MIB)
    options.set_keep_log_file_num(2)
    rng = random.Random(seed)
    value = rng.randbytes(VALUE_BYTES)

    def overwrite() -> None:
        for _ in range(64):
            db[b"%016d" % rng.randrange(keys * scale)] = value

    with closing(Rdict(str(directory / "rocksdb"), options)) as db:
        for key in range(keys * scale):
            db[b"%016d" % key] = value
        yield db, overwrite


@contextmanager
def rocksdict(directory: Path, seed: int, scale: int) -> Iterator[Step]:
    """Ceaseless overwrites with the backlog capped, so that the volume stays at its peak."""
    with filled_rocksdict(directory, seed, scale, keys=87_000, capped=True) as (_, overwrite):
        yield overwrite


@contextmanager
def rocksdict_bursts(directory: Path, seed: int, scale: int) -> Iterator[Step]:
    """RocksDB's default backlog, which has no bound on this scale. Overwrites come in bursts, and
    compaction catches up between them."""
    with filled_rocksdict(directory, seed, scale, keys=76_000, capped=False) as (db, overwrite):
        left = 0

        def step() -> None:
            nonlocal left
            if left > 0:
                overwrite()
                left -= 64 * VALUE_BYTES
            elif any(db.property_int_value(f"rocksdb.{sign}") for sign in SIGNS_OF_BACKLOG):
                time.sleep(0.01)
            else:
                left = BURST_BYTES * scale

        yield step


@contextmanager
def running_db_bench(
    directory: Path, seed: int, scale: int, keys: int
) -> Iterator[Callable[[], int]]:
    """Overwrites in the background. Yields a function that gives the bytes written so far."""
    options = {
        "db": directory / "rocksdb",
        "num": keys * scale,
        "seed": seed,
        "value_size": VALUE_BYTES,
        "compression_type": "none",
        "target_file_size_base": TABLE_BYTES * scale,
        "write_buffer_size": WRITE_BUFFER_BYTES * scale,
        "max_bytes_for_level_base": LEVEL_1_BYTES * scale,
        "level0_slowdown_writes_trigger": LEVEL_0_FILES,
        "level0_stop_writes_trigger": LEVEL_0_FILES,
        "hard_pending_compaction_bytes_limit": BACKLOG_BYTES * scale,
        "progress_reports": "false",
    }
    command = ["db_bench", *(f"--{name}={value}" for name, value in options.items())]
    subprocess.check_output([*command, "--benchmarks=fillseq"], timeout=600)
    command += ["--benchmarks=overwrite", "--use_existing_db", f"--writes={1000 * keys}"]

    def written() -> int:
        time.sleep(0.05)
        if process.poll() is not None:
            raise subprocess.CalledProcessError(process.returncode, "db_bench")
        return int(Path(f"/proc/{process.pid}/io").read_text().split()[3])

    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            yield written
        finally:
            process.kill()


@contextmanager
def db_bench(directory: Path, seed: int, scale: int) -> Iterator[Step]:
    """Random overwrites in Debian's RocksDB, whose hints the kernel rejects."""

    def step() -> None:
        written()

    with running_db_bench(directory, seed, scale, keys=73_000) as written:
        yield step


@contextmanager
def sqlite(directory: Path, rng: random.Random, rows: int) -> Iterator[Step]:
    """Transactions in WAL mode on rows of 1 KiB, of which a fifth take four fifths of the updates."""

    def step() -> None:
        with db:
            for _ in range(64):
                row = rng.randrange(rows // 5 if rng.random() < 0.8 else rows)
                db.execute("UPDATE t SET body = ? WHERE id = ?", (rng.randbytes(900), row))

    with closing(sqlite3.connect(directory / "shop.db")) as db:
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("CREATE TABLE t (id INTEGER PRIMARY KEY, body BLOB)")
        for first in range(0, rows, 1000):
            with db:
                new = ((row, rng.randbytes(900)) for row in range(first, first + 1000))
                db.executemany("INSERT INTO t VALUES (?, ?)", new)
        yield step


class Series:
    """Numbered files that are appended to in turn, of which the newest few are kept."""

    def __init__(self, pattern: Path, file_bytes: int, keep: int) -> None:
        pattern.parent.mkdir()
        self.pattern, self.file_bytes, self.keep = pattern, file_bytes, keep
        self.written = 0
        self.files: deque[str] = deque()

    def append(self, data: bytes) -> None:
        name = str(self.pattern).format(self.written // self.file_bytes)
        if name not in self.files:
            self.files.append(name)
        with open(name, "ab") as file:
            file.write(data)
        self.written += len(data)
        if len(self.files) > self.keep:
            os.unlink(self.files.popleft())


@contextmanager
def mixed(directory: Path, seed: int, scale: int) -> Iterator[Step]:
    """db_bench, 60 MiB in SQLite, 16 MiB of rotating logs, and an archive that grows to 100 MiB.

    The others keep pace with db_bench, which writes most of the bytes.
    """
    rng = random.Random(seed)
    logs = Series(directory / "logs/service.{}.log", MIB, keep=16 * scale)
    archive = Series(directory / "archive/{}.tar", 512 * KIB, keep=200 * scale)
    for _ in range(100 * scale):
        archive.append(rng.randbytes(512 * KIB))
    rounds = 0

    def step() -> None:
        nonlocal rounds
        for _ in range(min(written() // MIB - rounds, 16)):
            rounds += 1
            transaction()
            logs.append(rng.randbytes(rng.randrange(200 * KIB)))
            if rounds % 24 == 0:
                archive.append(rng.randbytes(512 * KIB))

    with (
        sqlite(directory, rng, 60_000 * scale) as transaction,
        running_db_bench(directory, seed, scale, keys=32_000) as written,
    ):
        yield step
