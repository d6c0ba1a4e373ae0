"""Runs the comparisons in interleaved rounds, and prints a Markdown table of the ratios."""

import argparse
import shutil
import signal
import subprocess
import sys
from collections import defaultdict
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from . import plugin, snapshots, workloads
from .systems import SYSTEMS, zonal
from .table import Results, print_table
from .workloads import Figure, Workload


@dataclass(frozen=True)
class Comparison:
    against: str
    ours: tuple[str, Workload]
    theirs: tuple[str, Workload]


def beside(system: str, workload: Workload, ours: str = "zonal") -> Comparison:
    return Comparison(system, (ours, workload), (system, workload))


COMPARISONS = {
    "writes": beside("host", workloads.rocksdb_writes(workloads.KEYS)),
    "reads": beside("host", workloads.rocksdb_reads),
    "sync": beside("host", workloads.rocksdb_synced),
    "fio": beside("host", workloads.fio_jobs),
    "files": beside("host", workloads.small_files),
    "loop": beside("ext4 on loop", workloads.rocksdb_synced, ours="zonal on loop"),
    "fuse2fs": beside("fuse2fs", workloads.rocksdb_writes(workloads.KEYS // 10)),
    "full": Comparison(
        "an empty volume, when 80% full",
        ("zonal", workloads.steady_state(0.8)),
        ("zonal", workloads.steady_state(0)),
    ),
    "nearly-full": Comparison(
        "an empty volume, when 95% full",
        ("zonal", workloads.cached_writes(100, lambda capacity: capacity // 20)),
        ("zonal", workloads.cached_writes(100)),
    ),
    "last": Comparison(
        "an empty volume, in the last 24 MiB",
        ("zonal", workloads.cached_writes(16, lambda _: 24 * workloads.MIB)),
        ("zonal", workloads.cached_writes(16)),
    ),
    "nowriteback": Comparison(
        "the default, with nowriteback",
        ("zonal with nowriteback", workloads.cached_writes(16)),
        ("zonal", workloads.cached_writes(16)),
    ),
}


def run_side(mount: Path, workload: Workload) -> list[Figure]:
    folder = mount / "work"
    folder.mkdir()
    try:
        return list(workload(folder))
    finally:
        shutil.rmtree(folder)


def compare(comparisons: list[Comparison], rounds: int, scratch: Path) -> None:
    results: Results = defaultdict(list)
    with ExitStack() as stack:
        names = {side[0] for each in comparisons for side in (each.ours, each.theirs)}
        mounts = {name: stack.enter_context(SYSTEMS[name](scratch)) for name in sorted(names)}
        for number in range(rounds):
            print(f"round {number + 1} of {rounds}", file=sys.stderr)
            for each in comparisons:
                # The sides take turns to go first.
                order = 1 if number % 2 else -1
                sides = (each.ours, each.theirs)[::order]
                ours, theirs = [run_side(mounts[name], work) for name, work in sides][::order]
                for pair in zip(ours, theirs, strict=True):
                    results[pair[0].step, each.against].append(pair)
    print_table(results)


def main() -> None:
    parts = [*COMPARISONS, *plugin.PARTS, "snapshots", "scale"]
    parser = argparse.ArgumentParser(prog="tools/bench/performance", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="run these parts")
    parser.add_argument("--rounds", type=int, default=5, help="default: 5")
    parser.add_argument(
        "--scratch", type=Path, default=Path("/var/tmp"), help="needs 20 GiB; default: /var/tmp"
    )
    parser.add_argument(
        "--baseline",
        type=Path,
        metavar="DIR",
        help="compare with the Zonal programs in DIR instead",
    )
    parser.add_argument(
        "--beside",
        nargs=2,
        action="append",
        default=[],
        metavar=("LIBRARY", "URI"),
        help="in the plugin's parts, also run this RocksDB file system; its /db is overwritten",
    )
    args = parser.parse_args()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    if comparisons := [COMPARISONS[part] for part in args.only if part in COMPARISONS]:
        if args.baseline:
            SYSTEMS["baseline"] = zonal(programs=args.baseline.resolve())
            on_defaults = [each for each in comparisons if each.ours[0] == "zonal"]
            comparisons = [
                Comparison(
                    f"the baseline, as against {each.against}",
                    each.ours,
                    ("baseline", each.ours[1]),
                )
                for each in on_defaults
            ]
        compare(comparisons, args.rounds, args.scratch)
    if plugin_parts := [part for part in args.only if part in plugin.PARTS]:
        others = [plugin.Side(library=Path(library), uri=uri) for library, uri in args.beside]
        print_table(plugin.compare(plugin_parts, others, args.rounds, args.scratch))
    if "snapshots" in args.only:
        snapshots.compare(args.rounds, args.scratch)
    if "scale" in args.only:
        subprocess.run(["scale", args.scratch], check=True, timeout=3600)


main()
