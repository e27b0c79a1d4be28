"""From an airfoil's coordinates to a mask.

Selig's form runs from the trailing edge around the nose and back. Lednicer's gives the number of
points on each side, and then each side from the nose.
"""

import re
from pathlib import Path

import numpy as np

from ...tables import NUMBER, column_names, parse_table
from ...text import read_text
from .placing import FINE, Pose, flat_mask, say

SUFFIXES = (".dat", ".txt", ".csv", ".tsv")
_MOST_BYTES = 1 << 20
# As shares of the chord: the thickest blunt trailing edge, and the most that a side may fall short.
_WIDEST_GAP, _MOST_MISSING = 0.3, 0.06
# A point is astray if it adds this much to the outline's turning, and lies this share of the chord
# off its neighbours' line. No section in the UIUC database adds more than 35 degrees.
_SHARPEST_KINK, _LEAST_OFFSET = np.radians(45), 0.005


def mask_from_airfoil(path: Path, grid: tuple[int, ...], pose: Pose) -> np.ndarray:
    return mask_from_outline(path, read_outline(path), grid, pose)


def mask_from_outline(
    path: Path, outline: np.ndarray, grid: tuple[int, ...], pose: Pose
) -> np.ndarray:
    from matplotlib.path import Path as Polygon
    from scipy.spatial import KDTree

    sides = np.ptp(outline, axis=0)
    scale = pose.length(grid, sides) / sides.max()
    outline = (outline - outline.min(0) - sides / 2) * scale
    lengths = np.append(0, np.linalg.norm(np.diff(outline, axis=0), axis=1).cumsum())
    along = np.linspace(0, lengths[-1], int(2 * FINE * lengths[-1]) + 2)
    line = KDTree(np.stack([np.interp(along, lengths, x) for x in outline.T], 1))

    def cover_at(points: np.ndarray) -> np.ndarray:
        """The outline counts a little, so that a thin trailing edge keeps its length."""
        is_near = np.isfinite(line.query(points.T, distance_upper_bound=0.7 / FINE)[0])
        return np.maximum(Polygon(outline).contains_points(points.T), 0.1 * is_near)

    return flat_mask(path, grid, pose, sides * scale, cover_at)


def _is_point(line: str, may_be_spoilt: bool) -> bool:
    """A line with a slip in it counts, so that it is reported and not passed over."""
    cells = re.findall(r"[^\s,;|\"'=]+", line.replace("\u2212", "-"))
    numbers = [cell for cell in cells if NUMBER.fullmatch(cell)]
    is_near = may_be_spoilt and len(cells) <= max(3, len(numbers) + 1)
    if is_near and any(re.search(r"\.\d{3}", n) for n in numbers):
        return True
    return 1 < len(numbers) == len(cells)


def _x_and_y(path: Path, table: np.ndarray, head: list[str]) -> np.ndarray:
    """By the columns' names; else the two that vary, since CAD programs want a third."""
    named = ((line, [name.partition("_")[0] for name in column_names(line)]) for line in head[::-1])
    heading, names = next((found for found in named if "x" in found[1]), ("", []))
    varies = np.ptp(table, axis=0) > 0
    if len(names) == table.shape[1]:
        across = [n for n, name in enumerate(names) if name in ("y", "z") and varies[n]]
        if len(across) == 1 == names.count("x"):
            return table[:, [names.index("x"), *across]]
        if varies.sum() != 2 or not set(names) <= {*"xyz"}:
            raise ValueError(f"{path} has the columns {heading!r}; name one x and one y")
    if table.shape[1] > 2 and varies.sum() != 2:
        raise ValueError(f"{path} has {table.shape[1]} columns; keep x and y, or name them so")
    return table[:, varies] if table.shape[1] > 2 else table


def read_outline(path: Path) -> np.ndarray:
    """``(n, 2)``, once around."""
    # Airfoil Tools appends the camber line and the chord to the surface.
    lines = read_text(path, _MOST_BYTES).partition("\nCamber line")[0].expandtabs().split("\n")
    rows = [n for n, line in enumerate(lines) if _is_point(line, may_be_spoilt=False)]
    beside = {n for n in (rows[0] - 1, rows[-1] + 1) if 0 < n < len(lines)} if rows else ()
    rows = sorted([*rows, *(n for n in beside if _is_point(lines[n], may_be_spoilt=True))])
    if len(rows) > 1 and [len(lines[n].split()) for n in rows[:2]] in ([4, 2], [5, 2]):
        del rows[0]  # XFOIL's and MSES's files may begin with the size of their grid
    if not rows:
        sample = next(filter(None, lines[len(lines) // 2 :: -1]), "")
        raise ValueError(
            f"{path} holds no coordinates, only lines such as {sample!r:.60}; an "
            "airfoil has an x and a y on each line, and no column of words"
        )
    # Names above and remarks below are passed over, and the lines keep their numbers.
    points, kept, _ = parse_table("\n" * rows[0] + "\n".join(lines[rows[0] : rows[-1] + 1]), path)
    if rows[0] + 1 not in kept and not _is_point(lines[rows[0]], may_be_spoilt=False):
        raise ValueError(f"{path}, line {rows[0] + 1}: {lines[rows[0]]!r} is not an x and a y")
    if points.shape[1] < 2 or len(points) < 4:
        raise ValueError(f"{path} is no airfoil, which has four lines or more of an x and a y")
    if len(spoilt := points[~np.isfinite(points).all(1)]):
        raise ValueError(f"{path} has the point {spoilt[0].tolist()}, which is not finite")
    points = _x_and_y(path, points, lines[: rows[0]])
    if (points == 999).all(1).any():
        raise ValueError(f"{path} has several elements, with 999 999 between them; keep only one")
    counts, rest = points[0], points[1:]
    is_count = counts[1] > rest[:, 1].max() or counts.sum() == len(rest)
    is_count = is_count and (counts % 1 == 0).all() and counts.min() > 1
    is_header = kept[min(kept)] == ["0", "1"] != kept[max(kept)]  # as pandas numbers two columns
    points = rest if is_count or is_header else points
    x, chord = points[:, 0], np.ptp(points[:, 0])
    if (steps := abs(np.diff(x))).max() > chord / 2 and abs(x[-1] - x[0]) > chord / 2:
        side = steps.argmax() + 1
        points = np.concatenate([points[:side][::-1], points[side:]])
    if (height := np.ptp(points[:, 1])) > 2 * chord:
        raise ValueError(
            f"{path} is {height:g} high and {chord:g} long; check that x is its first column, and "
            "for a mistyped number"
        )
    gap = abs(points[-1] - points[0])
    if not chord or gap[0] > _MOST_MISSING * chord or gap[1] > _WIDEST_GAP * chord:
        raise ValueError(
            f"{path} does not close: it begins at {points[0].tolist()} and ends at "
            f"{points[-1].tolist()}. Check for a mistyped number, or for lines that were cut off"
        )
    if abs(np.diff(points[:, 0])).sum() > 3 * chord:
        raise ValueError(f"{path} is not one outline of x and y; check for a mistyped number")
    if (stray := _stray_point(points @ [1, 1j])) is not None:
        say(f"{path} has a spike at ({stray.real:g}, {stray.imag:g}); check for a mistyped number")
    return points


def _stray_point(points: np.ndarray) -> complex | None:
    """A convex corner adds no turning, however sharp it is, so coarse outlines pass."""
    points = points[points != np.roll(points, 1)]
    near = np.stack([np.roll(points, n) for n in (2, 1, 0, -1, -2)])
    turning, without = (
        abs(np.angle(steps[1:] * steps[:-1].conj())).sum(0)
        for steps in (np.diff(near, axis=0), np.diff(near[[0, 1, 3, 4]], axis=0))
    )
    offsets = abs(((points - near[1]) * np.exp(-1j * np.angle(near[3] - near[1]))).imag)
    offsets *= turning - without > _SHARPEST_KINK
    return points[offsets.argmax()] if offsets.max() > _LEAST_OFFSET * np.ptp(points.real) else None
