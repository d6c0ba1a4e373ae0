"""The stores of stores.py: recorded once and replayed, or run on a mount or through the plugin."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from . import stores
from .mount import TIME_LIMIT, ask
from .results import Result

WAYS = ["replay", "mount", "plugin"]
FILLS = [0.75, 0.8]
ACTIVE_ZONES = ["--max-active", "14"]
PLUGIN_BUILDER = Path(__file__).parents[2] / "rocksdb/build"


def run(
    name: str, directory: Path, seed: int, before: list[str], after: list[str], scratch: Path
) -> None:
    """Runs a store's program, with further words before and after its command."""
    command = [*before, sys.executable, stores.__file__, name, str(directory), str(seed), *after]
    with tempfile.TemporaryDirectory(dir=scratch) as logs, (scratch / "store.log").open("w") as log:
        subprocess.run(command, cwd=logs, stderr=log, check=True, timeout=TIME_LIMIT)


def recording(name: str, seed: int, scratch: Path) -> Path:
    """It is kept, so that every placement is given the same run."""
    path = scratch / f"{name}-{seed}.recording"
    if not path.exists():
        with tempfile.TemporaryDirectory(dir=scratch) as folder:
            unfinished = path.with_suffix(".unfinished")
            record = ["zonal-lab", "record", "-o", str(unfinished), "--under", folder, "--"]
            run(name, Path(folder, "store"), seed, record, [], scratch)
            unfinished.rename(path)
    return path


def predict(lab: Path, name: str, path: Path, options: list[str]) -> Any:
    device = [f"--zone-size={stores.STORES[name].zone_bytes}", *ACTIVE_ZONES]
    command = [str(lab), "predict", str(path), *device, "--json", *options]
    return json.loads(subprocess.check_output(command, timeout=TIME_LIMIT))


def figures(counts: Any) -> dict[str, float]:
    return {"copying": counts["gc_bytes"] / counts["user_bytes"]}


def subjects(baseline: Path | None) -> Iterator[tuple[str, Path, str]]:
    """What is compared: its name, the directory of its programs, and its placement."""
    yield "bit", Path(), "bit"
    yield "sepbit", Path(), "sepbit"
    if baseline:
        yield "baseline", baseline, "bit"


def replay(name: str, seed: int, baseline: Path | None, scratch: Path) -> Iterator[Result]:
    path = recording(name, seed, scratch)
    for hints in ["yes", "no"] if stores.STORES[name].program == "rocksdict" else ["no"]:
        workload = f"{name}, hints" if hints == "yes" else name
        for subject, programs, placement in subjects(baseline):
            options = [f"--placement={placement}", f"--hints={hints}"]
            options += [f"--fill={fill}" for fill in FILLS]
            for outcome in predict(programs / "zonal-lab", name, path, options):
                found = figures(outcome) if outcome["fits"] else {}
                yield Result("replay", f"{workload}, {outcome['fill']:.0%}", subject, seed, found)


def for_real(
    way: str, name: str, seed: int, baseline: Path | None, scratch: Path
) -> Iterator[Result]:
    """On a device that the recording would fill to the lower of FILLS."""
    path = recording(name, seed, scratch)
    size = predict(Path("zonal-lab"), name, path, [f"--fill={FILLS[0]}"])[0]["raw_bytes"]
    geometry = [f"--size={size}", f"--zone-size={stores.STORES[name].zone_bytes}", *ACTIVE_ZONES]
    for subject, programs, placement in subjects(baseline if way == "mount" else None):
        with tempfile.TemporaryDirectory(dir=scratch) as folder:
            image, zonal = Path(folder, "image"), programs / "zonal"
            subprocess.check_output([programs / "mkfs-zonal", image, *geometry], timeout=60)
            if way == "plugin":
                library = os.fsdecode(subprocess.check_output([PLUGIN_BUILDER])).strip()
                uri = f"--fs_uri=zonal://{image}?placement={placement}"
                run(name, Path("/store"), seed, ["env", f"LD_PRELOAD={library}"], [uri], scratch)
            else:
                directory = Path(folder, "mount")
                directory.mkdir()
                options = ["-o", f"placement={placement}"]
                subprocess.run([zonal, "mount", image, directory, *options], check=True, timeout=60)
                try:
                    run(name, directory / "store", seed, [], [], scratch)
                finally:
                    subprocess.run([zonal, "umount", directory], check=True, timeout=60)
            found = figures(ask("status", image))
        yield Result("store", f"{name}, {way}, {FILLS[0]:.0%}", subject, seed, found)


def measure(
    way: str, name: str, seed: int, baseline: Path | None, scratch: Path
) -> Iterator[Result]:
    if way == "replay":
        yield from replay(name, seed, baseline, scratch)
    elif way == "mount" or stores.STORES[name].program != "leveldb":
        yield from for_real(way, name, seed, baseline, scratch)
