"""Measures write amplification, then prints tables and draws a plot."""

import argparse
import signal
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from . import guest, lab, mount, report, stores, trees
from .results import Result, Results

PARTS = ["lab", *mount.WORKLOADS, *stores.STORES, *(f"guest-{name}" for name in guest.WORKLOADS)]


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="tools/bench/write-amplification", description=__doc__)
    parser.add_argument(
        "parts",
        nargs="*",
        metavar="PART",
        help=f"{', '.join(PARTS)} (default: all); stores for all from "
        f"{next(iter(stores.STORES))} to leveldb; or report to measure nothing",
    )
    parser.add_argument("--seeds", type=int, default=3, help="runs of each (default: 3)")
    parser.add_argument(
        "--first-seed", type=int, default=1, help="to add runs to earlier ones (default: 1)"
    )
    parser.add_argument(
        "--scale",
        type=int,
        default=1,
        help="multiplies the mounts' 512 MiB and all their sizes (default: 1)",
    )
    parser.add_argument(
        "--trace",
        type=Path,
        action="append",
        default=[],
        help="a block trace to add to the lab's synthetic ones; may be repeated",
    )
    parser.add_argument(
        "--through",
        choices=trees.WAYS,
        default="replay",
        help="how the stores reach a volume (default: replay)",
    )
    parser.add_argument(
        "--baseline",
        type=lambda path: Path(path).resolve(),
        metavar="DIR",
        help="also run the stores with the programs of an earlier build, which are in DIR",
    )
    parser.add_argument(
        "--out",
        type=Path,
        help="where results gather and the scratch image lies (default: target/write-amplification)",
    )
    parsed = parser.parse_args()
    if "stores" in parsed.parts:
        parsed.parts = [part for part in parsed.parts if part != "stores"] + list(stores.STORES)
    for part in set(parsed.parts) - {*PARTS, "report"}:
        parser.error(f"unknown part {part}; see --help")
    for trace in parsed.trace:
        if not trace.is_file():
            parser.error(f"no trace at {trace}")
    if min(parsed.seeds, parsed.first_seed, parsed.scale) < 1:
        parser.error("--seeds, --first-seed and --scale must be at least 1")
    return parsed


def measure(part: str, seed: int, options: argparse.Namespace) -> Iterator[Result]:
    if part == "lab":
        # A recorded trace has no seed, so one run says all.
        yield from lab.measure(seed, options.trace if seed == 1 else [], options.out)
    elif part in mount.WORKLOADS:
        yield from mount.measure(part, seed, options.scale, options.out)
    elif part in stores.STORES:
        yield from trees.measure(options.through, part, seed, options.baseline, options.out)
    elif part != "report":
        yield from guest.measure(part.removeprefix("guest-"), seed, options.out)


def main() -> None:
    options = arguments()
    # Leave through the handlers that unmount.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    options.out = options.out.resolve()
    options.out.mkdir(parents=True, exist_ok=True)
    results = Results(options.out / "results.jsonl")
    for seed in range(options.first_seed, options.first_seed + options.seeds):
        for part in options.parts or PARTS:
            for result in measure(part, seed, options):
                print(result, file=sys.stderr)
                results.add(result)
    print(report.tables(results))
    plot = options.out / "write-amplification.svg"
    plot.write_text(report.plot(results))
    print(f"The plot is {plot}", file=sys.stderr)


try:
    main()
except (OSError, subprocess.SubprocessError) as error:
    sys.exit(f"write-amplification: {error}")
except KeyboardInterrupt:
    sys.exit(130)
