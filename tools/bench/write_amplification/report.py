"""The tables, in Markdown, and the plot. Each figure is a mean over seeds, with its range."""

from html import escape
from statistics import geometric_mean, mean

from .guest import FILE_SYSTEMS
from .results import Results

Seeds = dict[int, dict[str, float]]


def spread(values: list[float], style: str) -> str:
    low, middle, high = (format(pick(values), style) for pick in (min, mean, max))
    return middle if low == high else f"{middle} ({low} to {high})"


def figure(seeds: Seeds, name: str, style: str = ".3f") -> str:
    values = [figures[name] for figures in seeds.values() if figures]
    full = len(seeds) - len(values)
    if not values:
        return "ENOSPC" if full else "not run"
    return spread(values, style) + (f"; ENOSPC in {full} of {len(seeds)}" if full else "")


def shares(subjects: dict[str, Seeds], subject: str = "bit", rival: str = "sepbit") -> list[float]:
    """For each seed, a placement's copying as a share of a rival's."""
    ours, theirs = subjects.get(subject, {}), subjects.get(rival, {})
    seeds = [seed for seed in ours if ours[seed] and theirs.get(seed, {}).get("copying")]
    return [ours[seed]["copying"] / theirs[seed]["copying"] for seed in seeds]


def table(headings: list[str], rows: list[list[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines) if rows else ""


def comparison(workload: str, subjects: dict[str, Seeds]) -> list[str]:
    both = (figure(subjects.get(name, {}), "amplification") for name in ("bit", "sepbit"))
    share = shares(subjects)
    return [workload, *both, spread(share, ".0%") if share else "none to compare"]


def fill(subjects: dict[str, Seeds], name: str) -> str:
    """Over the runs of both placements."""
    return spread([run[name] for seeds in subjects.values() for run in seeds.values()], ".0%")


def best_rival(subjects: dict[str, Seeds]) -> str:
    means = {
        name: mean(figures["amplification"] for figures in seeds.values())
        for name, seeds in subjects.items()
        if name != "bit"
    }
    best = min(means, key=lambda name: means[name])
    return f"{best} {means[best]:.3f}"


def tables(results: Results) -> str:
    headings = ["Workload", "`bit`", "`sepbit`", "Copying, of SepBIT's"]
    mounts = [
        comparison(workload, subjects)
        + [fill(subjects, "peak"), fill(subjects, "fill")]
        + [figure(subjects["bit"], "overhead", ".1%"), figure(subjects["bit"], "wear")]
        for workload, subjects in results.of("mount").items()
    ]
    lab = [
        [*comparison(workload, subjects), best_rival(subjects)]
        for workload, subjects in results.of("lab").items()
    ]
    guest = [
        [
            workload,
            *(figure(subjects.get(name, {}), "amplification", ".2f") for name in FILE_SYSTEMS),
        ]
        for workload, subjects in results.of("guest").items()
    ]
    details = ["Peak fill", "Mean fill", "Metadata and padding", "Wear index"]
    parts = [
        table(headings + details, mounts),
        store_table(results, "replay"),
        store_table(results, "store"),
        table([*headings, "Best other placement"], lab),
        skewed_means(results),
        table(["Workload", *FILE_SYSTEMS], guest),
    ]
    return "\n".join(filter(None, parts))


def store_table(results: Results, place: str) -> str:
    """What GC copies for each byte written."""

    def row(workload: str, subjects: dict[str, Seeds]) -> list[str]:
        copying = [figure(subjects.get(name, {}), "copying") for name in ("bit", *rivals)]
        found = [shares(subjects, rival=rival) for rival in rivals]
        return [workload, *copying, *(spread(share, ".0%") if share else "-" for share in found)]

    rivals = ("baseline", "sepbit")
    headings = ["Store", "`bit`", "Baseline", "`sepbit`", "Of the baseline's", "Of SepBIT's"]
    return table(headings, [row(*each) for each in results.of(place).items()])


def skewed_means(results: Results) -> str:
    """Every placement's copying over the traces with a lasting skew."""
    rows = {
        workload: subjects
        for workload, subjects in results.of("lab").items()
        if workload.startswith(("zipf", "hotcold", "sqlite")) and workload.endswith("full")
    }
    means = {
        name: geometric_mean(mean(shares(subjects, name)) for subjects in rows.values())
        for name in next(iter(rows.values()), {})
    }
    traces = ", ".join(dict.fromkeys(workload.split(",")[0] for workload in rows))
    ranked = [[name, f"{means[name]:.1%}"] for name in sorted(means, key=lambda name: means[name])]
    return table(["Placement", f"Copying, of SepBIT's: geometric mean of {traces}"], ranked)


def plot(results: Results) -> str:
    """A bar for each workload, with a whisker over the seeds."""
    bars = [
        (f"{place}: {workload}", share, colour)
        for place, colour in (("replay", "#009e73"), ("mount", "#0072b2"), ("lab", "#56b4e9"))
        for workload, subjects in results.of(place).items()
        if (share := shares(subjects)) and not workload.endswith("75%")
    ]
    left, top, pitch = 300, 44, 22
    bottom = top + pitch * len(bars)
    scale = 460 / max([1.0, *(max(share) for _, share, _ in bars)])

    def box(start: float, end: float, y: float, height: float, colour: str) -> str:
        place = f'x="{left + start * scale:.1f}" y="{y}" height="{height}"'
        return f'<rect {place} width="{max((end - start) * scale, 1):.1f}" fill="{colour}"/>'

    def text(x: float, y: float, anchor: str, words: str) -> str:
        return f'<text x="{x:.1f}" y="{y}" text-anchor="{anchor}">{escape(words)}</text>'

    shapes = ['<rect width="100%" height="100%" fill="white"/>']
    shapes.append(text(420, 24, "middle", "Data that GC copies under bit, as a share of SepBIT's"))
    for tick in (0, 0.25, 0.5, 0.75, 1):
        shapes.append(box(tick, tick, top - 6, bottom - top + 6, "#555" if tick == 1 else "#ddd"))
        shapes.append(text(left + tick * scale, bottom + 16, "middle", f"{tick:.0%}"))
    for row, (label, share, colour) in enumerate(bars):
        y = top + pitch * row
        shapes += [text(left - 8, y + 12, "end", label), box(0, mean(share), y, 16, colour)]
        shapes.append(box(min(share), max(share), y + 7, 2, "black"))
        shapes.append(text(left + max(share) * scale + 6, y + 12, "start", f"{mean(share):.0%}"))
    frame = f'width="840" height="{bottom + 30}" font-family="sans-serif" font-size="13"'
    return "\n".join([f'<svg xmlns="http://www.w3.org/2000/svg" {frame}>', *shapes, "</svg>\n"])
