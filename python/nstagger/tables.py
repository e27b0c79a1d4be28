"""A table of numbers, as CSV or plain text."""

import csv
import itertools
import re
from pathlib import Path

import numpy as np

from .text import read_text

_MOST_BYTES = 1 << 28
_NUMBER = re.compile(
    r"[+-]?((\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE | re.ASCII
)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# A spreadsheet's error, such as #N/A or #DIV/0!, is a bad cell and not a comment.
_COMMENT = re.compile(r"\s*(%|#(?!N/A|N[VB]\b|[A-Z/0]+[!?]|#+[,;\t]))")
_MISSING = re.compile(r"(?i)<?n/?a>?|#.+[A!?]|null|none|missing|--")
_COORDINATE = re.compile(r"(?i)[xy]([-_ ]?coord\w*|/\w+)?|points:0")
_Rows = dict[int, list[str]]  # by the number of the line


def read_table(path: Path) -> tuple[np.ndarray, list[str], str | None]:
    """The numbers, notes on what may be meant otherwise, and why they are no single field."""
    values, rows, notes = parse_table(text := read_text(path, _MOST_BYTES), path)
    lines, steps, doubt = text.split("\n"), np.diff([*rows]), None
    head = "\n".join(lines[: min(rows) - 1])
    first, *blocks = np.split([*rows], np.flatnonzero(steps > min(steps, default=1)) + 1)
    if _lists_points(values, head):
        doubt = "has a row per point, with coordinates; make a grid of its values"
    elif re.search(r"(?im)^\s*ncols\s+\d+\s+nrows", head):
        doubt = "is an ESRI grid, whose rows run from north to south; convert it to NetCDF"
    elif {*map(len, blocks)} == {len(first)}:
        doubt = f"has {len(blocks) + 1} blocks of {len(first)} rows, like frames; save them as .npy"
    elif blocks:
        notes.append(f"its rows are joined into one field across the gap after line {first[-1]}")
    if mark := re.search(rf"(?i)no_?data(?:_value)?[\s:=,;]+({_NUMBER.pattern})", head):
        values[values == _floats([mark[1]])] = np.nan
    if all(re.fullmatch(r"\s*[+-]?\d+,\d+([eE][+-]?\d+)?\s*", lines[n - 1]) for n in rows):
        notes.append("it is read as two columns (for one, write decimal points)")
    for name, table in ((f"line {min(rows)}", values), ("the first column", values.T)):
        if len(table) > 1 and _is_unlike_values(table[0], table[1:]):
            notes.append(f"{name} is read as values (if it holds labels or a count, remove it)")
    return values.ravel() if 1 in values.shape else values, notes, doubt


def _is_unlike_values(line: np.ndarray, rest: np.ndarray) -> bool:
    """Whether it counts the rest, or rises in whole or even steps where the rest does not."""
    if [*line] in ([len(rest)], [*rest.shape], [*rest.shape[::-1]], [*range(len(line))]):
        return len(line) > 1 or bool((rest != rest.round()).any())
    if len(line) < 3 or not np.isfinite(line).all() or abs(np.sign(np.diff(line)).mean()) < 1:
        return False
    steps = np.diff([line, np.nan_to_num(rest[0], posinf=0, neginf=0)])
    is_even = np.ptp(steps, axis=1) <= 0.02 * abs(steps).max(1)
    return is_even[0] > is_even[1] or (line == line.round()).all() > (rest == rest.round()).all()


def _lists_points(values: np.ndarray, head: str) -> bool:
    """Whether some columns are coordinates: by their names, or since they run through a grid."""
    if 1 in values.shape or values.shape[1] > 12:
        return False
    for line in re.sub(r"(?m)^[#% ]*(\w+ ?[:=] )?|\(.*?\)|\[.*?]", "", head).split("\n"):
        names = _cells(line, _delimiter([line]))
        if len(names) - values.shape[1] in (0, 1) and any(map(_COORDINATE.fullmatch, names)):
            return True
    for pair in itertools.combinations(values.T, 2):
        sides = [len(np.unique(column)) for column in pair]
        if min(sides) > 2 and len(values) % (sides[0] * sides[1]) == 0:
            counts = np.unique(np.stack(pair, 1), axis=0, return_counts=True)[1]
            if len(counts) == sides[0] * sides[1] and not np.ptp(counts):
                return True
    return False


def parse_table(text: str, path: Path) -> tuple[np.ndarray, _Rows, list[str]]:
    """The numbers, the lines that hold them, and notes on what was passed over."""
    text = text.replace("\u2212", "-").replace("\xa0", " ").replace("\u200b", "").rstrip("\x1a")
    every = {n: line for n, line in enumerate(text.split("\n"), 1) if not _COMMENT.match(line)}
    lines = {n: line for n, line in every.items() if line.strip(" \t,;|\"'=")}
    delimiter = _delimiter([*lines.values()][len(lines) // 2 :][:20])
    rows = {n: _cells(line, delimiter) for n, line in lines.items()}
    titles = [*itertools.takewhile(lambda n: not _is_data(rows[n], len(rows[max(rows)])), rows)]
    header = [[], *map(rows.pop, titles)][-1]
    if not rows:
        raise ValueError(f"{path} holds no row of numbers; expected a table of them")
    notes = [f"all up to line {n} is taken as a title or header" for n in titles[-1:]]
    margin = min(len([*itertools.takewhile("".__eq__, cells)]) for cells in rows.values())
    empty = [f"line {n}" for n, line in every.items() if n not in lines and line.strip(" ")][:1]
    if margin or (delimiter and all(lines[n].rstrip(' "').endswith(delimiter) for n in rows)):
        empty.append("an outer column")
    notes += [f"{what} is empty, and left out (write missing values as nan)" for what in empty]

    # Labels are told by an empty corner, or else by counting beside values that are not whole.
    first, *others = (cells[margin:] for cells in rows.values())
    has_fractions = not all(cell.lstrip("+-").isdigit() for cells in others for cell in cells)
    advice = "(if they are values, write them with decimals)"
    is_header = has_fractions and _counts(first, 3) if any(first[:1]) else _counts(first[1:], 1)
    if others and is_header:
        notes.append(f"the numbers on line {min(rows)} are taken as labels {advice}")
        header = rows.pop(min(rows))
    for column, name in enumerate(header if delimiter and sum(map(bool, header)) > 1 else ()):
        if name and not any(any(cells[column : column + 1]) for cells in rows.values()):
            raise ValueError(
                f"{path}: column {column + 1}, {name!r}, has no values; fill it in or remove it"
            )
    if len(header) == len(rows[min(rows)]) > margin and not header[margin]:
        margin += 1
        notes.append(f"column {margin} is taken as labels, which do not order the rows")
    elif has_fractions and _counts(["".join(cells[margin:][:1]) for cells in rows.values()], 3):
        margin += 1
        notes.append(f"the numbers in column {margin} are taken as labels {advice}")
    return _numbers(path, rows, margin, delimiter), rows, notes


def _counts(cells: list[str], least: int) -> bool:
    counted = [*map(str, range(len(cells) + 1))]
    return len(cells) >= least and cells in (counted[:-1], counted[1:])


def _delimiter(sample: list[str]) -> str | None:
    unquoted = [re.sub(r'"[^"]*"', "0", line).strip() for line in sample]
    spaced_decimal_commas = all(re.search(r"\d +[+-]?\d", line) for line in unquoted)
    marks = ";\t|" if spaced_decimal_commas else ";\t|,"
    return next((mark for mark in marks if any(mark in line for line in unquoted)), None)


def _cells(line: str, delimiter: str | None) -> list[str]:
    found = line.split()
    if delimiter:
        found = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    cells = [cell.strip().strip("\"'=").strip() for cell in found]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_data(cells: list[str], width: int) -> bool:
    """A row that is mostly numbers is data, so that a slip in it is reported and not skipped."""
    found = [bool(_NUMBER.fullmatch(cell) or _MISSING.fullmatch(cell)) for cell in cells if cell]
    return any(found) and (all(found) or 2 * sum(found) >= width == len(cells))


def _numbers(path: Path, rows: _Rows, margin: int, delimiter: str | None) -> np.ndarray:
    width = len(rows[top := min(rows)])
    for number, cells in rows.items():
        for column, cell in enumerate(cells[margin:], margin + 1):
            if not _NUMBER.fullmatch(cell):
                raise ValueError(
                    f"{path}, line {number}, column {column}: {cell!r} is not a number; save one "
                    "table of plain numbers, with nan for missing ones, and without units, "
                    "thousands separators or labels (in pandas: header=False, index=False)"
                )
        if len(cells) != width:
            raise ValueError(
                f"{path}, line {number} has {len(cells)} values but line {top} has {width}; "
                "a table needs the same number in every row, and no line that counts them"
            )
    flat = [cell for cells in rows.values() for cell in cells[margin:]]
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
    return _floats(flat).reshape(len(rows), -1)


def _floats(cells: list[str]) -> np.ndarray:
    return np.array([cell.replace(",", ".").lower().replace("d", "e") for cell in cells], float)
