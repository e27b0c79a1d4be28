"""A table of numbers, as CSV or plain text."""

import csv
import itertools
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .text import read_text

_MOST_BYTES = 1 << 28
_NUMBER = re.compile(
    r"[+-]?((\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE | re.ASCII
)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# A spreadsheet's error, such as #N/A or #DIV/0!, is a bad cell and not a comment.
_COMMENT = re.compile(r"\s*(%|#(?!N/A|N[VB]\b|[A-Z/0]+[!?]|#+[,;\t]))")
_Row = tuple[int, list[str]]


class Table(NamedTuple):
    """The numbers, the names of their columns, and notes on what was passed over."""

    values: np.ndarray
    names: list[str]
    notes: list[str]


def read_table(path: Path) -> Table:
    return parse_table(read_text(path, _MOST_BYTES), path)


def lists_points(table: Table) -> bool:
    """Whether some columns are coordinates: by their names, or since they run through a grid."""
    if table.values.ndim != 2 or table.values.shape[1] > 12:
        return False
    if any(re.fullmatch(r"(?i)[xy]( ?[(\[].*)?|points:0", name) for name in table.names):
        return True
    for pair in itertools.combinations(table.values.T, 2):
        sides = [len(np.unique(column)) for column in pair]
        if min(sides) > 2 and len(table.values) % (sides[0] * sides[1]) == 0:
            counts = np.unique(np.stack(pair, 1), axis=0, return_counts=True)[1]
            if len(counts) == sides[0] * sides[1] and not np.ptp(counts):
                return True
    return False


def parse_table(text: str, path: Path) -> Table:
    text = text.replace("\u2212", "-").replace("\xa0", " ").replace("\u200b", "").rstrip("\x1a")
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    lines = [(n, line) for n, line in lines if not _COMMENT.match(line)]
    if not lines:
        raise ValueError(f"{path} holds no numbers")
    delimiter = _delimiter([line for _, line in lines[len(lines) // 2 :][:20]])
    rows = [(n, _cells(line, delimiter)) for n, line in lines]

    notes, header = [], None
    while rows and not _is_data(rows[0][1], len(rows[-1][1])):
        header = rows.pop(0)
        notes.append(f"line {header[0]} is a title or header")
    if not rows:
        raise ValueError(f"{path} holds no row of numbers; expected a table of them")
    if header is not None and delimiter is not None:
        _require_filled_columns(path, rows, header)
    rows = _without_labels(path, rows, header, notes)
    values = _numbers(path, rows, delimiter)
    return Table(
        values.ravel() if 1 in values.shape else values, header[1] if header else [], notes
    )


def _delimiter(sample: list[str]) -> str | None:
    unquoted = [re.sub(r'"[^"]*"', "0", line).strip() for line in sample]
    for candidate in ";\t|":
        if any(candidate in line for line in unquoted):
            return candidate
    spaced_decimal_commas = all(re.search(r"\d +[+-]?\d", line) for line in unquoted)
    return "," if any("," in line for line in unquoted) and not spaced_decimal_commas else None


def _cells(line: str, delimiter: str | None) -> list[str]:
    found = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        if delimiter
        else line.split()
    )
    cells = [cell.strip().strip("\"'=").strip() for cell in found]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_data(cells: list[str], width: int) -> bool:
    """A row that is mostly numbers is data, so that a slip in it is reported and not skipped."""
    filled = [cell for cell in cells if cell]
    numeric = sum(bool(_NUMBER.fullmatch(cell)) for cell in filled)
    return numeric > 0 and (
        numeric == len(filled) or (2 * numeric >= width and len(cells) == width)
    )


def _require_filled_columns(path: Path, rows: list[_Row], header: _Row) -> None:
    """An empty margin is harmless, but not under a heading of its own."""
    for column, name in enumerate(header[1] if sum(map(bool, header[1])) > 1 else ()):
        if name and not any(cells[column : column + 1] not in ([], [""]) for _, cells in rows):
            raise ValueError(
                f"{path}: column {column + 1}, {name!r}, has no values; fill it in or remove it"
            )


def _without_labels(
    path: Path, rows: list[_Row], header: _Row | None, notes: list[str]
) -> list[_Row]:
    """Drop empty margins, and the row and column numbers that pandas writes."""

    def counts(cells: list[str]) -> bool:
        return len(cells) > 2 and any(
            cells == [str(i + first) for i in range(len(cells))] for first in (0, 1)
        )

    while all(cells[:1] == [""] for _, cells in rows):
        rows = [(n, cells[1:]) for n, cells in rows]
    first = rows[0][1]
    below_is_whole = all(cell.lstrip("+-").isdigit() for _, cells in rows[1:3] for cell in cells)
    if len(rows) > 1 and counts(first[1:] if first[:1] == [""] else first) and not below_is_whole:
        header, rows = rows[0], rows[1:]
        _require_filled_columns(path, rows, header)
        notes.append(f"line {header[0]} numbers the columns")
    numbered = len(first) > 1 and counts([cells[0] for _, cells in rows if cells])
    if numbered and (not below_is_whole or (header is not None and header[1][:1] == [""])):
        notes.append("the first column numbers the rows")
        return [(n, cells[1:]) for n, cells in rows]
    return rows


def _numbers(path: Path, rows: list[_Row], delimiter: str | None) -> np.ndarray:
    width = len(rows[0][1])
    for number, cells in rows:
        for column, cell in enumerate(cells, 1):
            if not _NUMBER.fullmatch(cell):
                raise ValueError(
                    f"{path}, line {number}, column {column}: {cell!r} is not a number; a table "
                    "needs a plain number in every cell, without units or thousands separators"
                )
        if len(cells) != width:
            raise ValueError(
                f"{path}, line {number} has {len(cells)} values but line {rows[0][0]} has {width}; "
                "a table needs the same number in every row"
            )
    flat = [cell for _, cells in rows for cell in cells]
    commas, points = ([cell for cell in flat if mark in cell] for mark in ",.")
    if commas and points:
        raise ValueError(
            f"{path} mixes {commas[0]!r} and {points[0]!r}; use one decimal mark and no "
            "thousands separators"
        )
    doubtful = commas or (points if delimiter == ";" else [])
    if doubtful and all(map(_GROUPED.fullmatch, doubtful)):
        raise ValueError(
            f"{path}: {doubtful[0]!r} may be a decimal or a thousand; "
            "save it with commas between cells, decimal points and no thousands separators"
        )
    cleaned = [cell.replace(",", ".").lower().replace("d", "e") for cell in flat]
    return np.array(cleaned, dtype=np.float64).reshape(len(rows), width)
