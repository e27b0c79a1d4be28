"""Line plots."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator


def _figure(panels: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(5.2 * panels, 3.6), layout="constrained")
    row = list(figure.subplots(1, panels, squeeze=False)[0])
    for axes in row:
        axes.grid(alpha=0.3)
    return figure, row


def draw_loss(path: Path, metrics: Sequence[Mapping[str, float]]) -> Path:
    figure, (axes,) = _figure(1)
    axes.semilogy([row["step"] for row in metrics], [row["loss"] for row in metrics], linewidth=0.8)
    axes.set(xlabel="training step", ylabel="mean square residual", title="Physics loss")
    figure.savefig(path, dpi=110)
    return path


def draw_errors(path: Path, trajectory: Mapping[str, Any]) -> Path:
    figure, row = _figure(len(trajectory["solver"]))
    steps = trajectory["steps"][1:]
    for axes, (field, errors) in zip(row, trajectory["solver"].items(), strict=True):
        axes.semilogy(steps, errors[1:], marker=".", label="solver")
        for name, baseline in trajectory["baselines"].items():
            axes.semilogy(steps, baseline[field][1:], linestyle="--", label=name)
        axes.set(xlabel="step", ylabel="relative L2 error")
        axes.set_title(field, parse_math=False)
    row[0].legend()
    figure.savefig(path, dpi=110)
    return path


def draw_advice(path: Path, advice: Mapping[str, Any]) -> Path:
    figure, row = _figure(2 + ("bandwidth" in advice))
    kept = advice["rank_kept"]
    row[0].bar(
        ["x".join(map(str, entry["factors"])) for entry in kept], [entry["rank"] for entry in kept]
    )
    row[0].set(xlabel="spatial factors", ylabel="rank", title="Rank kept by the worst sub-grid")
    reach = advice["reach"]
    row[1].plot(
        [entry["temporal_factor"] for entry in reach],
        [entry["cells"] for entry in reach],
        marker="o",
    )
    row[1].axhline(advice["reach_limit"], color="grey", linestyle="--")
    row[1].set(xlabel="s_T", ylabel="cells", title="How far information travels")
    if "bandwidth" in advice:
        row[2].plot(advice["bandwidth"])
        row[2].set(
            xlabel="steps",
            ylabel="non-zero entries in a row",
            title="Transfer matrix, explicit diffusion",
        )
    figure.savefig(path, dpi=110)
    return path


def draw_residuals(path: Path, report: Mapping[str, Any]) -> Path:
    figure, row = _figure(len(report["scenes"]))
    for axes, (name, found) in zip(row, report["scenes"].items(), strict=True):
        for run in found["runs"]:
            label = f"inflow {run['inflow']:.2f}"
            axes.semilogy(range(1, report["steps"] + 1), run["curve"], linewidth=0.6, label=label)
        axes.axvline(report["warm_up"], color="grey", linestyle="--")
        axes.set(xlabel="step", ylabel="momentum loss", title=name)
        axes.legend(fontsize=8)
    figure.savefig(path, dpi=110)
    return path


def draw_control(
    path: Path, history: Sequence[Mapping[str, Any]], target: float, tolerance: float
) -> Path:
    figure, row = _figure(2)
    for axes, name in zip(row, ("frequency", "inflow"), strict=True):
        axes.plot(range(1, len(history) + 1), [entry[name] for entry in history], marker="o")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    row[0].axhspan(target * (1 - tolerance), target * (1 + tolerance), color="grey", alpha=0.3)
    row[0].set(xlabel="iteration", ylabel="cycles per 200 steps", title="Frequency and its target")
    row[1].set(xlabel="iteration", ylabel="speed", title="Inflow")
    figure.savefig(path, dpi=110)
    return path
