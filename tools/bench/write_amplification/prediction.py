"""Runs programs on a mount, and sets what zonal-lab predicts beside what the mount wrote.

Exits with 1 if a prediction is off by more than 0.03 and a tenth of the copying.
"""

import argparse
import json
import os
import random
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from . import programs
from .mount import TIME_LIMIT, VOLUME, ZONE, ask, mounted

GIB = 1 << 30
# The programs write this many times the volume's size, with what it takes to fill it.
TURNS = 3


def sqlite(directory: Path, seed: int, scale: int) -> AbstractContextManager[programs.Step]:
    return programs.sqlite(directory, random.Random(seed), 390_000 * scale)


WORKLOADS: dict[str, programs.Workload] = {
    "db_bench": programs.db_bench,
    "sqlite": sqlite,
    "mixed": programs.mixed,
}


def written() -> int:
    """What this process and its children have passed to write calls."""
    children = [path.read_text() for path in Path("/proc/self/task").glob("*/children")]
    processes = ["self", *" ".join(children).split()]
    return sum(int(Path(f"/proc/{pid}/io").read_text().split()[3]) for pid in processes)


def drive(workload: str, directory: Path, seed: int) -> None:
    with WORKLOADS[workload](directory, seed, 1) as step:
        while written() < TURNS * VOLUME:
            step()


def driver(workload: str, directory: Path, seed: int) -> list[str]:
    module = [sys.executable, "-m", "write_amplification.prediction"]
    return [*module, workload, f"--drive={directory}", f"--seed={seed}"]


def run_on_mount(
    workload: str, seed: int, placement: str, stem: Path
) -> tuple[Any, dict[str, Path]]:
    """The mount's status at the end, and the recordings of that run."""
    recordings = {"`-o trace`": stem.with_suffix(".trace")}
    with mounted(placement, 1, stem.parent, f"trace={stem.with_suffix('.trace')}") as directory:
        subprocess.run(driver(workload, directory, seed), check=True, timeout=TIME_LIMIT)
        status = ask("status", directory)
        if workload == "db_bench":
            recordings["`LOG`"] = stem.with_suffix(".LOG")
            logs = [*sorted(directory.glob("rocksdb/LOG.old.*")), directory / "rocksdb/LOG"]
            recordings["`LOG`"].write_bytes(b"".join(log.read_bytes() for log in logs))
    return status, recordings


def record_on_host(workload: str, seed: int, stem: Path, reuse: bool) -> Path:
    recording = stem.with_suffix(".recording")
    if reuse and recording.exists():
        return recording
    with tempfile.TemporaryDirectory(dir=stem.parent) as folder:
        record = ["zonal-lab", "record", "-o", str(recording), "--under", folder, "--"]
        command = [*record, *driver(workload, Path(folder), seed)]
        subprocess.run(command, check=True, timeout=TIME_LIMIT)
    return recording


def cpu_seconds() -> float:
    return os.times().children_user + os.times().children_system


def predict(recording: Path, placement: str) -> tuple[Any, float]:
    """The outcome, and the CPU-seconds that it took to read and replay the recording."""
    command = ["zonal-lab", "predict", str(recording), f"--size={VOLUME}", f"--zone-size={ZONE}"]
    start = cpu_seconds()
    output = subprocess.check_output(
        [*command, f"--placement={placement}", "--json"], timeout=TIME_LIMIT
    )
    return json.loads(output)[0], cpu_seconds() - start


def compare(workload: str, options: argparse.Namespace) -> Iterator[tuple[list[str], bool]]:
    """A row for each recording, and whether its prediction is close enough."""
    seed, placement = options.seed, options.placement
    stem = options.out.resolve() / f"{workload}-{seed}"
    status, recordings = run_on_mount(workload, seed, placement, stem)
    recordings["`record`, of another run"] = record_on_host(workload, seed, stem, options.reuse)
    actual = status["write_amplification"]
    allowed = max(0.03, status["gc_bytes"] / status["user_bytes"] / 10)
    for source, recording in recordings.items():
        outcome, seconds = predict(recording, placement)
        predicted = outcome["write_amplification"] or float("inf")
        figures = [f"{actual:.3f}", f"{predicted:.3f}", f"{predicted - actual:+.3f}"]
        speed = outcome["user_bytes"] / GIB / seconds
        row = [workload, source, f"{outcome['fill']:.0%}", *figures, f"{allowed:.3f}"]
        yield [*row, f"{speed:.1f}"], abs(predicted - actual) <= allowed


def main() -> bool:
    parser = argparse.ArgumentParser(prog="tools/bench/prediction", description=__doc__)
    names = ", ".join(WORKLOADS)
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=f"{names} (default: all)")
    parser.add_argument("--seed", type=int, default=1, help="(default: 1)")
    parser.add_argument("--placement", default="bit", help="(default: bit)")
    parser.add_argument("--out", type=Path, help="for the recordings (default: target/prediction)")
    parser.add_argument(
        "--reuse", action="store_true", help="keep the recordings made under strace, which is slow"
    )
    parser.add_argument("--drive", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    for workload in set(options.workloads) - set(WORKLOADS):
        parser.error(f"unknown workload {workload}; see --help")
    # Leave through the handlers that unmount.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    if options.drive:
        drive(options.workloads[0], options.drive, options.seed)
        return True
    options.out.mkdir(parents=True, exist_ok=True)
    print("| Load | Recording | Peak fill | Mount | Predicted | Off by | Allowed | GiB/s |")
    print("|---" * 8 + "|")
    agrees = True
    for workload in options.workloads or WORKLOADS:
        for row, is_close in compare(workload, options):
            print(f"| {' | '.join(row)} |", flush=True)
            agrees &= is_close
    return agrees


try:
    sys.exit(0 if main() else 1)
except (OSError, subprocess.SubprocessError) as error:
    sys.exit(f"prediction: {error}")
except KeyboardInterrupt:
    sys.exit(130)
