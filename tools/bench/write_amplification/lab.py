"""Block traces in zonal-lab, under every online placement."""

import json
import random
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from .results import Result

SYNTHETIC = ["zipf0.99", "hotcold", "shift", "uniform"]
# How many run at once, and their mean length in blocks.
SWEEPS = [(1, 1024), (3, 256), (8, 1024)]
ONLINE = (
    "bit,sepbit,sepbit-uw,sepbit-gw,bhb-dp,bhb-dp-pre,mdc,multilog,dac,sfs,fadac,warcip,sepgc,nosep"
    ",eti,multiqueue,sfr"
)
# The others are so far behind that one seed tells.
CLOSEST = "bit,sepbit,mdc,fadac"
# The setting of the SepBIT authors' simulator.
REFERENCE = ["--zone-size", "2M", "--garbage-threshold", "0.15", "--classes", "6"]


def simulate(trace: Path, workload: str, seed: int, options: list[str]) -> Iterator[Result]:
    policies = ["--placement", ONLINE if seed == 1 else CLOSEST, "--victim", "cbe"]
    command = ["zonal-lab", "sim", str(trace), *policies, "--json"]
    for outcome in json.loads(subprocess.check_output(command + options)):
        figures = {
            "copying": outcome["gc_blocks"] / outcome["user_blocks"],
            "amplification": outcome["write_amplification"],
        }
        yield Result("lab", workload, outcome["placement"], seed, figures)


def at_both_fills(trace: Path, name: str, seed: int) -> Iterator[Result]:
    for percent in (80, 90):
        device = ["--zone-size", "512K", "--fill", str(percent / 100), "--prefill"]
        yield from simulate(trace, f"{name}, {percent}% full", seed, device)


def sweeps(at_once: int, mean_blocks: int, seed: int) -> Iterator[str]:
    """Runs of 64 KiB writes from random places. One block in ten is written singly, with a skew."""
    rng, blocks, written = random.Random(seed), 1 << 16, 0
    places = [rng.randrange(0, blocks, 16) for _ in range(at_once)]
    while written < 4 * blocks:
        if rng.random() < 0.64:
            start, length = int(blocks * rng.random() ** 4) * 7919 % blocks, 1
        else:
            sweep = rng.randrange(at_once)
            if rng.random() < 16 / mean_blocks:
                places[sweep] = rng.randrange(0, blocks, 16)
            start, length = places[sweep], 16
            places[sweep] = (start + length) % blocks
        written += length
        yield f"0,W,{start * 4096},{length * 4096},{written}\n"


def short_and_sequential(seed: int, scratch: Path) -> Iterator[Result]:
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        trace = Path(folder, "trace.csv")
        for kind in SYNTHETIC:
            short = ["zonal-lab", "gen", kind, "--passes=2", "--no-fill", f"--seed={seed}"]
            trace.write_bytes(subprocess.check_output(short))
            yield from at_both_fills(trace, f"short {kind}", seed)
        for at_once, mean_blocks in SWEEPS:
            trace.write_text("".join(sweeps(at_once, mean_blocks, seed)))
            yield from at_both_fills(
                trace, f"sweeps of {4 * mean_blocks} KiB, {at_once} at once", seed
            )


def measure(seed: int, recorded: list[Path], scratch: Path) -> Iterator[Result]:
    for kind in SYNTHETIC:
        with tempfile.NamedTemporaryFile(dir=scratch) as file:
            subprocess.run(["zonal-lab", "gen", kind, "--seed", str(seed)], stdout=file, check=True)
            yield from at_both_fills(Path(file.name), kind, seed)
            if kind == "zipf0.99":
                yield from simulate(Path(file.name), f"{kind}, 15% garbage", seed, REFERENCE)
    yield from short_and_sequential(seed, scratch)
    for trace in recorded:
        yield from at_both_fills(trace, trace.name.split(".")[0], seed)
