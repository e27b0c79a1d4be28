"""The table of launch settings: settings.csv, or the file that ``NSTAGGER_LAUNCH_TABLE`` names.

Each row that matches a launch applies, in order, and an empty cell changes nothing.
"""

import csv
import fnmatch
import functools
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

SHIPPED = Path(__file__).with_suffix(".csv")
WIDTHS = (16, 32, 64, 128)
KEYS = ("architecture", "kernel", "precision", "width")

Row = dict[str, str]


class Settings(NamedTuple):
    """
    Attributes:
        rows, columns, hidden: The longest sides of a tile. A stencil's or copy's has rows alone.
        step: How much of a product's depth is loaded at once.
        registers: The most for a thread, or 0. Left alone, ptxas spills a little for occupancy.
        programs: How many share the rows over which a weight's gradient is summed.
    """

    rows: int
    columns: int
    hidden: int
    step: int
    warps: int
    stages: int
    registers: int
    programs: int


_NAMES = {
    "kernel": (
        *("axis", "mixing", "transpose", "epilogue_backward", "mlp", "mlp_backward"),
        *("stagger", "vorticity", "mac"),
    ),
    "precision": ("float64", "float32", "tf32", "bfloat16", "float16"),
    "width": tuple(map(str, WIDTHS)),
}
_SIDES = [1 << power for power in range(4, 13)]
_ALLOWED: dict[str, Sequence[int]] = {
    "rows": _SIDES,
    "columns": _SIDES[:5],
    "hidden": _SIDES[:5],
    "step": _SIDES[:3],
    "warps": (1, 2, 4, 8, 16),
    "stages": range(1, 9),
    "registers": range(256),
    "programs": range(1, 65536),
}


def settings_for(architecture: str, kernel: str, precision: str, width: int) -> Settings:
    """``width`` is rounded up to one of :data:`WIDTHS`, or down to the last."""
    rounded = next((known for known in WIDTHS if width <= known), WIDTHS[-1])
    launch = dict(zip(KEYS, (architecture, kernel, precision, str(rounded)), strict=True))
    chosen: dict[str, int] = {}
    for row in read_table(table_path()):
        if all(fnmatch.fnmatchcase(launch[key], row[key]) for key in KEYS):
            chosen |= {name: int(row[name]) for name in Settings._fields if row[name]}
    if missing := [name for name in Settings._fields if name not in chosen]:
        raise ValueError(
            f"{table_path()} gives {kernel} on {architecture} no {', '.join(missing)}; "
            f"begin it with the rows of {SHIPPED}"
        )
    if (architecture, kernel) == ("sm_90", "mlp_backward") and chosen["warps"] > 4:
        raise ValueError(
            f"{table_path()} gives mlp_backward {chosen['warps']} warps on sm_90, where more than "
            "4 can give wrong gradients; give at most 4"
        )
    return Settings(**chosen)


def table_path() -> Path:
    return Path(os.environ.get("NSTAGGER_LAUNCH_TABLE") or SHIPPED)


@functools.cache
def read_table(path: Path) -> list[Row]:
    columns = [*KEYS, *Settings._fields]
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        lines = [[cell.strip() for cell in line] for line in csv.reader(file)]
    filled = [(number, line) for number, line in enumerate(lines, 1) if any(line)]
    if not filled or filled[0][1] != columns:
        raise ValueError(f"{path} must be a UTF-8 table that begins with {','.join(columns)}")
    rows = []
    for number, line in filled[1:]:
        if len(line) != len(columns) or not all(line[: len(KEYS)]):
            raise ValueError(
                f"{path}, line {number}: expected {len(columns)} cells, of which the first "
                f"{len(KEYS)} are names or *"
            )
        rows.append(row := dict(zip(columns, line, strict=True)))
        if fault := next(_faults(row), None):
            name, choice = fault
            raise ValueError(f"{path}, line {number}: {name} is {row[name]!r}; give {choice}")
    return rows


def _faults(row: Row) -> Iterator[tuple[str, str]]:
    """Each bad cell's column, and what it may hold."""
    if not row["architecture"].startswith(("sm_", "gfx", "interpreter", "*")):
        yield "architecture", "a name such as sm_90 or gfx942, or a pattern with *"
    for name, known in _NAMES.items():
        if not fnmatch.filter(known, row[name]):
            yield name, f"one of {', '.join(known)}, or a pattern with *"
    for name, allowed in _ALLOWED.items():
        if row[name] and not (row[name].isdecimal() and int(row[name]) in allowed):
            spans = isinstance(allowed, range)
            yield name, f"{allowed[0]} to {allowed[-1]}" if spans else f"one of {list(allowed)}"


def write_table(path: Path, rows: Iterable[Row]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, [*KEYS, *Settings._fields], lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    read_table.cache_clear()
