"""Line plots."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from ..atomic import replacing
from ..report import Chart
from . import plain_style


@plain_style()
def draw_charts(path: Path, charts: Sequence[Chart]) -> Path:
    """Side by side."""
    figure = Figure(figsize=(5.2 * len(charts), 3.6), layout="constrained")
    for axes, chart in zip(figure.subplots(1, len(charts), squeeze=False)[0], charts, strict=True):
        for label, (x, y) in chart.lines.items():
            axes.plot(x, y, label=label, marker="o" * (len(x) <= 30), markersize=4, linewidth=1)
        for level in chart.levels:
            axes.axhline(level, color="grey", linestyle="--")
        scales = {f"{axis}scale": "log" for axis in chart.logarithmic}
        axes.set(xlabel=chart.x_label, ylabel=chart.y_label, **scales)
        axes.set_title(chart.title, parse_math=False)
        axes.grid(alpha=0.3)
        for text in axes.legend(fontsize=8).get_texts() if len(chart.lines) > 1 else ():
            text.set_parse_math(False)
    with replacing(path) as partial:
        figure.savefig(partial, dpi=110, format="png")
    return path
