"""Real programs on a real mount, under bit and under SepBIT."""

import json
import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from . import programs
from .results import Result

MIB = 1 << 20
VOLUME = 512 * MIB
ZONE = 2 * MIB
# The programs write this many times the volume's size, after they have filled it.
TURNS = 10
TIME_LIMIT = 3600

WORKLOADS: dict[str, programs.Workload] = {
    "rocksdict": programs.rocksdict,
    "rocksdict-bursts": programs.rocksdict_bursts,
    "db_bench": programs.db_bench,
    "mixed": programs.mixed,
}


def ask(question: str, target: Path) -> Any:
    return json.loads(subprocess.check_output(["zonal", question, target, "--json"], timeout=60))


@contextmanager
def mounted(placement: str, scale: int, scratch: Path, *more_options: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        image, directory = Path(folder, "image"), Path(folder, "mount")
        directory.mkdir()
        geometry = ["--size", str(VOLUME * scale), "--zone-size", str(ZONE * scale)]
        subprocess.check_output(["mkfs-zonal", str(image), *geometry], timeout=60)
        options = ",".join([f"placement={placement}", "victim=cbe", *more_options])
        subprocess.run(["zonal", "mount", image, directory, "-o", options], check=True, timeout=60)
        try:
            yield directory
        finally:
            subprocess.run(["zonal", "umount", directory], check=True, timeout=60)


def run(workload: str, directory: Path, seed: int, scale: int) -> dict[str, float]:
    deadline, next_status = time.monotonic() + TIME_LIMIT, 0.0
    peak = used_times_written = 0
    with WORKLOADS[workload](directory, seed, scale) as step:
        before = after = ask("status", directory)
        while after["user_bytes"] - before["user_bytes"] < TURNS * VOLUME * scale:
            step()
            space = os.statvfs(directory)
            used = (space.f_blocks - space.f_bfree) * space.f_frsize
            peak = max(peak, used)
            if (now := time.monotonic()) > deadline:
                raise TimeoutError(f"{workload} ran for more than {TIME_LIMIT} seconds")
            if now > next_status:
                last, after, next_status = after, ask("status", directory), now + 1
                used_times_written += used * (after["user_bytes"] - last["user_bytes"])
    zones = ask("zones", directory)
    data_zones = [zone for zone in zones if zone["state"] in ("free", "open", "sealed", "dead")]
    room = sum(zone["capacity_bytes"] for zone in data_zones)
    user, gc, metadata, padding, device = (
        after[f"{name}_bytes"] - before[f"{name}_bytes"]
        for name in ("user", "gc", "metadata", "padding", "device")
    )
    return {
        "copying": gc / user,
        "amplification": device / user,
        "overhead": (metadata + padding) / device,
        "peak": peak / room,
        "fill": used_times_written / user / room,
        "wear": after["wear_index"],
    }


def measure(workload: str, seed: int, scale: int, scratch: Path) -> Iterator[Result]:
    for placement in ("bit", "sepbit"):
        with mounted(placement, scale, scratch) as directory:
            figures = run(workload, directory, seed, scale)
        yield Result("mount", f"{workload}, {VOLUME * scale // MIB} MiB", placement, seed, figures)
