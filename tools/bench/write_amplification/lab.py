"""Block traces in zonal-lab, under every online placement."""

import json
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from .results import Result

SYNTHETIC = ["zipf0.99", "hotcold", "shift", "uniform"]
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


def measure(seed: int, recorded: list[Path], scratch: Path) -> Iterator[Result]:
    for kind in SYNTHETIC:
        with tempfile.NamedTemporaryFile(dir=scratch) as file:
            subprocess.run(["zonal-lab", "gen", kind, "--seed", str(seed)], stdout=file, check=True)
            yield from at_both_fills(Path(file.name), kind, seed)
            if kind == "zipf0.99":
                yield from simulate(Path(file.name), f"{kind}, 15% garbage", seed, REFERENCE)
    for trace in recorded:
        yield from at_both_fills(trace, trace.name.split(".")[0], seed)
