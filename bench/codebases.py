"""The section and the chart of ``accelerate`` on public codebases, from their recorded ratios."""

import csv
from pathlib import Path
from statistics import geometric_mean

from matplotlib.figure import Figure

from nstagger.report import Table

Rows = list[dict[str, str]]
HARDWARE = "one thread of an AMD EPYC CPU with AVX2"
METHOD = f"""A step is the forward pass, an MSE loss, the backward pass, and Adam or AdamW, on each
repository's own code with random data. Each figure is a ratio of median processor times on
{HARDWARE}, with torch 2.13 and the tuned allocator. The machine was shared, so 0.9 to 1.1 is no
change. Their code is no part of this project, so `make bench` does not repeat these; it times
models that we wrote in their idioms. `bench/results/codebases.csv` has each commit and both times.

Outputs agree to 1e-5. So does each parameter's gradient in 28 models. In five, the worst differs by
at most about twice its own move when the input changes by 1e-6. GINO's and FNOGNO's differ because
[torch's are wrong](drop-in.md#with-other-torch-features); ours agree with a finite difference.
"""


def read(folder: Path) -> tuple[Rows, Rows]:
    """The plain FNOs, and the other models."""
    rows = list(csv.DictReader((folder / "codebases.csv").read_text("utf-8").splitlines()))
    others = [row for row in rows if row["what_takes_the_time"]]
    return [row for row in rows if row not in others], others


def ratios(rows: Rows) -> list[float]:
    return [float(row["speed_up"]) for row in rows]


def headline(folder: Path) -> str:
    plain, others = map(ratios, read(folder))
    return (
        f"{geometric_mean(plain):.1f}x on {len(plain)} plain FNOs (worst {min(plain):.1f}x), and "
        f"{geometric_mean(plain + others):.1f}x on all {len(plain + others)} models "
        f"(worst {min(plain + others):.1f}x)"
    )


def section(folder: Path) -> list[str]:
    def table(rows: Rows, **more: str) -> str:
        titles = {"codebase": "codebase", "model": "model", "shape": "width, modes, batch x grid"}
        titles |= {"speed_up": "speed-up", **more}
        cells = [[row[column] for column in titles] for row in rows]
        return Table("", list(titles.values()), cells).markdown()

    plain, others = read(folder)
    return [
        "## Public codebases, a whole training step\n",
        METHOD,
        table(plain),
        table(others, what_takes_the_time="what takes the time"),
    ]


def chart(folder: Path, path: Path) -> None:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    groups = dict(zip(("Plain FNOs", "Other neural operators"), read(folder), strict=True))
    for axes, (title, rows) in zip(figure.subplots(1, 2, sharex=True), groups.items(), strict=True):
        rows = sorted(rows, key=lambda row: float(row["speed_up"]))
        names = [" ".join(dict.fromkeys((row["codebase"], row["model"]))) for row in rows]
        bars = axes.barh(names, ratios(rows), color="#2a6fb0")
        axes.bar_label(bars, fmt="%.1fx", padding=3, fontsize=8)
        axes.axvline(1, color="#e08a1e", linewidth=1)
        axes.set_title(f"{title}: {geometric_mean(ratios(rows)):.1f}x", fontsize=10, loc="left")
        axes.set_xticks([])
        axes.margins(x=0.12, y=0.02)
        axes.tick_params(labelsize=8, length=0)
        axes.spines[:].set_visible(False)
    figure.suptitle(f"A whole training step with accelerate, over the code as written ({HARDWARE})")
    figure.savefig(path, dpi=100)
