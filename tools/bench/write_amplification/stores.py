"""Key-value stores of several shapes. As a program, fills one and then overwrites random keys.

Each is scaled down to about 200 MiB, which fills four fifths of 256 zones of 1 MiB.

Usage: stores.py NAME DIRECTORY SEED [FLAG...]
"""

import random
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

KIB = 1 << 10
MIB = 1 << 20
ZONE = MIB
VALUE_BYTES = 4000
BLOCK_BYTES = 8 * KIB
WRITE_BUFFER_BYTES = 512 * KIB
# Writers wait for compaction, so that the peak depends little on how busy the machine is.
LEVEL_0_FILES = 8
BACKLOG_BYTES = 8 * MIB
# Under a skew, the share of the writes that go to the hottest share x of the keys is x ** SKEW.
SKEW = 0.3


@dataclass(frozen=True)
class Store:
    program: Literal["db_bench", "rocksdict", "leveldb"]
    keys: int
    overwrites: int
    sizes: Literal["dynamic", "static"] = "dynamic"
    multiplier: int = 4
    base_bytes: int = MIB
    tables_to_a_zone: int = 8
    # Hot keys are scattered over the whole range, or lie together.
    skew: Literal["uniform", "scattered", "ranges"] = "uniform"
    jobs: int = 2
    # Lookups for each overwrite.
    reads: int = 0
    # Further options of db_bench.
    flags: tuple[str, ...] = ()
    zone_bytes: int = ZONE

    @property
    def table_bytes(self) -> int:
        return ZONE // self.tables_to_a_zone - BLOCK_BYTES


# `bit` was developed on these.
TUNED = {
    "dynamic4": Store("db_bench", 36_000, 110_000),
    "dynamic5-16": Store("rocksdict", 38_000, 36_000, multiplier=5, tables_to_a_zone=16),
    "static4": Store("rocksdict", 36_000, 40_000, "static", base_bytes=600 * KIB),
    "static5-scattered": Store("rocksdict", 40_000, 70_000, "static", 5, skew="scattered"),
    "dynamic4-ranges-16": Store("rocksdict", 38_000, 50_000, tables_to_a_zone=16, skew="ranges"),
    "dynamic3-jobs": Store("db_bench", 32_000, 40_000, multiplier=3, jobs=6),
    "dynamic4-reads": Store("rocksdict", 36_000, 40_000, reads=2),
}
# It first met these when it was finished.
UNSEEN = {
    "dynamic6": Store("rocksdict", 40_000, 36_000, multiplier=6, base_bytes=768 * KIB),
    "static3-16": Store("db_bench", 33_000, 40_000, "static", 3, tables_to_a_zone=16),
    "static4-ranges": Store("db_bench", 37_000, 50_000, "static", skew="ranges"),
    "dynamic5-scattered-16": Store(
        "rocksdict", 40_000, 60_000, multiplier=5, tables_to_a_zone=16, skew="scattered", jobs=4
    ),
}
OTHER = {
    "universal": Store(
        "db_bench",
        20_000,
        100_000,
        "static",
        flags=("--compaction_style=1", "--universal_max_size_amplification_percent=50"),
    ),
    "blobs": Store(
        "db_bench",
        30_000,
        150_000,
        flags=(
            "--enable_blob_files",
            "--enable_blob_garbage_collection",
            f"--blob_file_size={120 * KIB}",
            f"--max_bytes_for_level_base={128 * KIB}",
        ),
    ),
    "families": Store("db_bench", 36_000, 50_000, flags=("--num_column_families=4",)),
    # Its tables cannot be smaller than 1 MiB.
    "leveldb": Store("leveldb", 44_000, 40_000, zone_bytes=2 * MIB),
}
# Some of the trees again, with each level compacted in key order.
ROUND_ROBIN = {
    f"{name}-round-robin": replace((TUNED | UNSEEN)[name], flags=("--compaction_pri=4",))
    for name in ["dynamic4", "static3-16", "static4-ranges"]
}
STORES = TUNED | UNSEEN | ROUND_ROBIN | OTHER


def run_db_bench(store: Store, directory: Path, seed: int, flags: Sequence[str] = ()) -> None:
    """Debian's RocksDB, whose hints the kernel rejects. Its log goes to standard error."""
    options = {
        "db": directory,
        "num": store.keys,
        "seed": seed,
        "value_size": VALUE_BYTES,
        "compression_type": "none",
        "block_size": BLOCK_BYTES,
        "target_file_size_base": store.table_bytes,
        "write_buffer_size": WRITE_BUFFER_BYTES,
        "max_bytes_for_level_base": store.base_bytes,
        "max_bytes_for_level_multiplier": store.multiplier,
        "level_compaction_dynamic_level_bytes": int(store.sizes == "dynamic"),
        "level0_slowdown_writes_trigger": LEVEL_0_FILES,
        "level0_stop_writes_trigger": LEVEL_0_FILES,
        "hard_pending_compaction_bytes_limit": BACKLOG_BYTES,
        "delayed_write_rate": 1 << 30,
        "max_background_jobs": store.jobs,
        "use_stderr_info_logger": 1,
        "progress_reports": 0,
    }
    overwriting: dict[str, object] = {"benchmarks": "overwrite", "writes": store.overwrites}
    if store.skew != "uniform":
        power = SKEW if store.skew == "scattered" else 1
        overwriting = {
            "benchmarks": "mixgraph",
            "reads": store.overwrites,
            "mix_put_ratio": 1,
            "mix_get_ratio": 0,
            "value_theta": VALUE_BYTES,
            "value_k": 0,
            "value_sigma": 0,
            "mix_max_value_size": 2 * VALUE_BYTES,
            "key_dist_a": store.keys**-power,
            "key_dist_b": power,
        }
    if store.skew == "ranges":
        overwriting |= {"keyrange_num": 20, "keyrange_dist_a": 1, "keyrange_dist_b": -0.2}
    for phase in ({"benchmarks": "fillseq"}, overwriting | {"use_existing_db": 1}):
        arguments = [f"--{name}={value}" for name, value in (options | phase).items()]
        command = ["db_bench", *arguments, *store.flags, *flags]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def fill_and_overwrite(
    store: Store, seed: int, put: Callable[[bytes, bytes], object], get: Callable[[bytes], object]
) -> None:
    rng = random.Random(seed)
    value = rng.randbytes(VALUE_BYTES)
    keys = [b"%016d" % key for key in range(store.keys)]
    for key in keys:
        put(key, value)
    if store.skew == "scattered":
        rng.shuffle(keys)
    power = 1 if store.skew == "uniform" else 1 / SKEW
    for _ in range(store.overwrites):
        put(keys[int(store.keys * rng.random() ** power)], value)
        for _ in range(store.reads):
            get(rng.choice(keys))


def run_rocksdict(store: Store, directory: Path, seed: int) -> None:
    """A RocksDB that sets write-life hints. Its log goes to the working directory."""
    from rocksdict import BlockBasedOptions, DBCompressionType, Options, Rdict

    table = BlockBasedOptions()
    table.set_block_size(BLOCK_BYTES)
    options = Options(raw_mode=True)
    options.create_if_missing(True)
    options.set_compression_type(DBCompressionType.none())
    options.set_block_based_table_factory(table)
    options.set_target_file_size_base(store.table_bytes)
    options.set_write_buffer_size(WRITE_BUFFER_BYTES)
    options.set_max_bytes_for_level_base(store.base_bytes)
    options.set_max_bytes_for_level_multiplier(store.multiplier)
    options.set_level_compaction_dynamic_level_bytes(store.sizes == "dynamic")
    options.set_level_zero_slowdown_writes_trigger(LEVEL_0_FILES)
    options.set_level_zero_stop_writes_trigger(LEVEL_0_FILES)
    options.set_hard_pending_compaction_bytes_limit(BACKLOG_BYTES)
    options.set_max_background_jobs(store.jobs)
    options.set_db_log_dir(str(Path.cwd()))
    with closing(Rdict(str(directory), options)) as db:
        fill_and_overwrite(store, seed, db.put, db.get)


def run_leveldb(store: Store, directory: Path, seed: int) -> None:
    """LevelDB reads its tables through mappings, which only a mount can see."""
    import plyvel  # type: ignore[import-not-found, import-untyped, unused-ignore]

    sizes = {"max_file_size": MIB, "write_buffer_size": 2 * MIB}
    with closing(
        plyvel.DB(str(directory), create_if_missing=True, compression=None, **sizes)
    ) as db:
        fill_and_overwrite(store, seed, db.put, db.get)


def main(name: str, directory: str, seed: str, *flags: str) -> None:
    """With flags, which are db_bench's, any store is run by db_bench."""
    store = STORES[name]
    if flags or store.program == "db_bench":
        run_db_bench(store, Path(directory), int(seed), flags)
    elif store.program == "rocksdict":
        run_rocksdict(store, Path(directory), int(seed))
    else:
        run_leveldb(store, Path(directory), int(seed))


if __name__ == "__main__":
    main(*sys.argv[1:])
