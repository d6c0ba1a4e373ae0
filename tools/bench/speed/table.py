"""The Markdown table of ratios."""

import statistics

from .workloads import Figure

# For each step and what it is compared against, both sides' figures of each round.
Results = dict[tuple[str, str], list[tuple[Figure, Figure]]]


def row(step: str, against: str, pairs: list[tuple[Figure, Figure]]) -> str:
    ratios = [ours.rate / theirs.rate for ours, theirs in pairs]
    sides = list(zip(*pairs, strict=True))
    rates = [f"{statistics.median(figure.rate for figure in side):,.0f}" for side in sides]
    cpu = [f"{statistics.median(f.cpu_microseconds for f in side):.1f}" for side in sides]
    return (
        f"| {step} | {against} | {statistics.median(ratios):.2f} "
        f"| {min(ratios):.2f} to {max(ratios):.2f} | {' / '.join(rates)} | {' / '.join(cpu)} |"
    )


def print_table(results: Results) -> None:
    print("| Workload | Against | Ratio | Spread | Operations a second | CPU µs each |")
    print("|---|---|---|---|---|---|")
    for (step, against), pairs in results.items():
        print(row(step, against, pairs), flush=True)
