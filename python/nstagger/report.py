"""Figures, together with the way to print and to draw them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple


class Table(NamedTuple):
    title: str
    header: Sequence[str] = ()
    rows: Iterable[Sequence[object]] = ()

    def __str__(self) -> str:
        from rich.console import Console
        from rich.table import Table as Grid

        if not self.header:
            return self.title
        grid = Grid(*self.header, box=None, pad_edge=False)
        for row in self.rows:
            grid.add_row(*map(str, row))
        console = Console(markup=False, highlight=False, emoji=False, color_system=None, width=140)
        with console.capture() as captured:
            console.print(grid)
        return f"{self.title}\n{captured.get()}".lstrip("\n")

    def markdown(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        return "".join(f"| {' | '.join(map(str, cells))} |\n" for cells in lines)


class Chart(NamedTuple):
    """
    Attributes:
        lines: Their x and y values, by label.
        levels: Heights to mark with a dashed line.
    """

    title: str
    x_label: str
    y_label: str
    lines: Mapping[str, tuple[Sequence[Any], Sequence[float]]]
    logarithmic: str = "y"
    levels: Sequence[float] = ()


class Report(dict[str, Any]):
    """A dict of plain numbers, lists and dicts. Printing it gives what the command prints.

    Attributes:
        tables: What ``print`` shows.
        charts: What the command draws.
        headline: The figures that a sweep sets beside the paper's.
        columns: Series of one length, for a CSV file.
    """

    def __init__(self, *arguments: Any, **figures: Any) -> None:
        super().__init__(*arguments, **figures)
        self.tables: list[Table] = []
        self.charts: list[Chart] = []
        self.headline: dict[str, Any] = {}
        self.columns: dict[str, Any] = {}

    def __str__(self) -> str:
        return "\n".join(map(str, self.tables))


def percent(value: float) -> str:
    return f"{100 * value:.3g}%" if value < 10 else f"{100 * value:.0f}%"
