"""A table of numbers, as CSV or plain text."""

import csv
import itertools
import re
from pathlib import Path

import numpy as np

from .text import read_text

_MOST_BYTES = 1 << 28
NUMBER = re.compile(
    r"[+-]?((\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE | re.ASCII
)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# A spreadsheet's error, such as #N/A or #DIV/0!, is a bad cell and not a comment.
_COMMENT = re.compile(r"\s*(%|#(?!N/A|N[VB]\b|[A-Z/0]+[!?]|#+[,;\t]))")
_MISSING = re.compile(r"(?i)<?n/?a>?|#.+[A!?]|null|none|missing|--")
_Rows = dict[int, list[str]]  # by the number of the line


def read_table(path: Path) -> tuple[np.ndarray, list[str], str | None]:
    """The numbers, what may be meant otherwise, and why they are no single field."""
    values, rows, doubts = parse_table(text := read_text(path, _MOST_BYTES), path)
    lines, steps, refusal = text.split("\n"), np.diff([*rows]), None
    head = "\n".join(lines[: min(rows) - 1])
    first, *blocks = np.split([*rows], np.flatnonzero(steps > min(steps, default=1)) + 1)
    if _lists_points(values, head):
        refusal = "has a row per point, with coordinates; make a grid of its values"
    elif re.search(r"(?im)^\s*ncols\s+\d+\s+nrows", head):
        refusal = "is an ESRI grid, whose rows run from north to south; convert it to NetCDF"
    elif {*map(len, blocks)} == {len(first)} and len(rows) != values.shape[1]:
        refusal = f"has {len(blocks) + 1} blocks of {len(first)} rows, like frames; save as .npy"
    elif blocks:
        doubts.append(f"its rows are joined into one field across the gap after line {first[-1]}")
    if mark := re.search(rf"(?i)no_?data(?:_value)?[\s:=,;]+({NUMBER.pattern})", head):
        values[values == _floats([mark[1]])] = np.nan
    if all(re.fullmatch(r"\s*[+-]?\d+,\d+([eE][+-]?\d+)?\s*", lines[n - 1]) for n in rows):
        doubts.append("it is read as two columns (for one, write decimal points)")
    # A fixed format gives every number as many places.
    *places, last = map(len, re.findall(r"\d+([^\s,;|]*)", text[-300:])[1:] or [""])
    if text[-1] in "0123456789" and len(places) > 7 and last < min(places) == max(places):
        doubts.append("its last value seems cut short (if so, copy the file again)")
    for name, table in ((f"line {min(rows)}", values), ("the first column", values.T)):
        may_be_labels = table.shape[1] > 2 or rows[min(rows)][-1].isdigit()
        if len(table) > 1 and may_be_labels and _is_like_labels(table[0], table[1:]):
            doubts.append(f"{name} is read as values (if it holds labels or a count, remove it)")
    return values.ravel() if 1 in values.shape else values, doubts, refusal


@np.errstate(all="ignore")
def _is_like_labels(line: np.ndarray, rest: np.ndarray) -> bool:
    """Whether it counts the rest, or is in order and yet no edge that the rest leads up to."""
    is_whole = (line == line.round()).all() and (rest != rest.round()).any()
    if len(steps := np.diff(line)) < 2:
        return is_whole and (len(rest) in line or [*line] in ([0], [0, 1]))
    is_regular = len(line) > 6 or is_whole or np.ptp(steps) <= 0.02 * abs(steps).max()
    is_edge = abs(line - 2 * rest[0] + rest[:2][-1]).max() < 0.4 * np.ptp(line)
    return is_regular and abs(np.sign(steps).mean()) == 1 and not is_edge


def column_names(line: str) -> list[str]:
    """In lower case and without units. That of a coordinate is its letter."""
    line = re.sub(r"^[#% ]*(\w+ ?[:=] )?|\(.*?\)|\[.*?]", "", line.lower())
    line = re.sub(r"\b([xyz])([-_ ]?coord\w*|/\w+)", r"\1", line)
    line = re.sub(r"points:([012])", lambda found: "xyz"[int(found[1])], line)
    return [*filter(None, _cells(line, _delimiter([line])))]


def _lists_points(values: np.ndarray, head: str) -> bool:
    """Whether some columns are coordinates: by their names, or since they run through a grid."""
    if 1 in values.shape or values.shape[1] > 12:
        return False
    for line in head.split("\n"):
        # In a sentence, a lone x is no column's name.
        names, is_list = column_names(line), _delimiter([line]) or values.shape[1] == 2
        has_x = ("x", "y") in itertools.pairwise(names) or (is_list and {*names} & {"x", "y"})
        if has_x and len(names) - values.shape[1] in (0, 1):
            return True
    for pair in itertools.combinations(values.T, 2):
        sides = [len(np.unique(column)) for column in pair]
        if min(sides) > 2 and len(values) % (sides[0] * sides[1]) == 0:
            counts = np.unique(np.stack(pair, 1), axis=0, return_counts=True)[1]
            if len(counts) == sides[0] * sides[1] and not np.ptp(counts):
                return True
    return False


def parse_table(text: str, path: Path) -> tuple[np.ndarray, _Rows, list[str]]:
    """The numbers, the lines that hold them, and what may be meant otherwise."""
    text = text.replace("\u2212", "-").replace("\xa0", " ").replace("\u200b", "").rstrip("\x1a")
    every = {n: line for n, line in enumerate(text.split("\n"), 1) if not _COMMENT.match(line)}
    lines = {n: line for n, line in every.items() if line.strip(" \t,;|\"'=")}
    delimiter = _delimiter([*lines.values()][len(lines) // 2 :][:20])
    rows = {n: _cells(line, delimiter) for n, line in lines.items()}
    titles = [*itertools.takewhile(lambda n: not _is_data(rows[n], len(rows[max(rows)])), rows)]
    header = [[], *map(rows.pop, titles)][-1]
    if not rows:
        raise ValueError(f"{path} holds no row of numbers; expected a table of them")
    margin = min(len([*itertools.takewhile("".__eq__, cells)]) for cells in rows.values())
    blank = sorted(n for n in every.keys() - lines if every[n].strip(" "))
    empty = [f"line {n}" for n in blank if not titles or n > titles[-1]][:1]
    empty += ["an outer column"] * (margin > 0 and not any(header))
    doubts = [f"{what} is empty, and left out (write missing values as nan)" for what in empty]

    # Labels are told by an empty corner, or else by counting beside values that are not whole.
    first, *others = (cells[margin:] for cells in rows.values())
    has_fractions = not all(cell.lstrip("+-").isdigit() for cells in others for cell in cells)
    is_header = has_fractions and _counts(first, 3) if any(first[:1]) else _counts(first[1:], 1)
    if is_header := is_header and bool(others):
        header = rows.pop(min(rows))
    for column, name in enumerate(header if delimiter and sum(map(bool, header)) > 1 else ()):
        if name and not any(any(cells[column : column + 1]) for cells in rows.values()):
            raise ValueError(
                f"{path}: column {column + 1}, {name!r}, has no values; fill it in or remove it"
            )
    labels = ["".join(cells[margin:][:1]) for cells in rows.values()]
    has_corner = len(header) == len(rows[min(rows)]) > margin and not header[margin]
    is_numbered = not has_corner and has_fractions and _counts(labels, 3)
    values = _numbers(path, rows, margin + (has_corner or is_numbered), delimiter)
    if has_corner and all(map(NUMBER.fullmatch, labels)) and (np.diff(_floats(labels)) < 0).any():
        doubts.append(f"column {margin + 1} is taken as labels, which do not order the rows")
    guessed = first[is_numbered:] * (is_header and not has_corner), labels * is_numbered
    # A field may have an edge that counts, too.
    for name, line, rest in zip(("row", "column"), guessed, (values, values.T), strict=True):
        if line and len(line) == rest.shape[1] and not _is_like_labels(_floats(line), rest):
            doubts.append(f"the first {name} is taken as labels (write values with decimals)")
    return values, rows, doubts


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
    found = [bool(NUMBER.fullmatch(cell) or _MISSING.fullmatch(cell)) for cell in cells if cell]
    return any(found) and (all(found) or 2 * sum(found) >= width == len(cells))


def _numbers(path: Path, rows: _Rows, margin: int, delimiter: str | None) -> np.ndarray:
    width = len(rows[top := min(rows)])
    for number, cells in rows.items():
        for column, cell in enumerate(cells[margin:], margin + 1):
            if not NUMBER.fullmatch(cell):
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
