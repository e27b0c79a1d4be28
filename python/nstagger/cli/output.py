"""What the commands print."""

import contextlib
import json
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TextIO

from ..report import Report

_STAGES = {"data": "input states", "train": "training"}


def print_json(report: object) -> None:
    """Strict JSON: what is not finite becomes null."""
    print(json.dumps(json.loads(json.dumps(report), parse_constant=lambda _: None), indent=2))


class Tolerant:
    """A stream that goes quiet when its terminal or reader has gone, so that the work is saved."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except OSError:
            with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
        return len(text)


@contextlib.contextmanager
def progress(quiet: bool) -> Iterator[Callable[[str, int, int, float | None], None]]:
    """A bar with the time left on a terminal; a line for each tenth in a log."""
    from rich import progress as bars
    from rich.console import Console

    console = Console(file=sys.stderr, quiet=quiet)
    tasks: dict[str, bars.TaskID] = {}
    tenths: dict[str, int] = {}
    with bars.Progress(
        "{task.description}",
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        "{task.fields[loss]}",
        bars.TimeRemainingColumn(elapsed_when_finished=True),
        console=console,
        disable=not console.is_terminal,
    ) as bar:

        def update(stage: str, done: int, total: int, loss: float | None) -> None:
            if stage != next(reversed(tasks), None):  # a preset's next stage begins them again
                tasks.pop(stage, None)
                tenths.pop(stage, None)
                tasks[stage] = bar.add_task(_STAGES[stage], total=total, completed=done, loss="")
            text = "" if loss is None else f"loss {loss:.2e}"
            bar.update(tasks[stage], completed=done, loss=text)
            if not console.is_terminal and 10 * done // total > tenths.get(stage, 0):
                tenths[stage], left = 10 * done // total, bar.tasks[tasks[stage]].time_remaining
                console.print(
                    f"{_STAGES[stage]} {done}/{total} {text}".strip()
                    + (f", {left:.0f} s left" if left else "")
                )

        yield update


def drawn(
    measure: Callable[[], Report], picture: str, out: Path | None, overwrite: bool
) -> tuple[Report, Path]:
    """The folder is claimed before the work starts."""
    from ..io.results import results
    from ..viz.curves import draw_charts

    with results(out, Path(picture).stem, [picture], overwrite) as (draft, folder):
        draw_charts(draft / picture, (report := measure()).charts)
    return report, folder / picture
