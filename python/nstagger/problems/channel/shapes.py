"""Masks of what people draw, in 2D: random ones, and plain objects.

Sizes scale with the channel's height. An outline is a closed curve of complex points, about one
unit from its centre.
"""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator

from .airfoils import mask_from_outline
from .placing import Pose

Outlines = list[np.ndarray]
_AROUND = np.linspace(0, 2 * np.pi, 90, endpoint=False)
_LETTERS = (
    [-0.6 + 1j, -0.6 - 1j, 0.6 - 1j],  # L
    [-0.7 + 1j, -0.7 - 1j, 0.7 - 1j, 0.7 + 1j],  # U
    [-0.7 + 1j, 0.7 + 1j, -0.7 - 1j, 0.7 - 1j],  # Z
    [-0.9 - 1j, -0.5 + 1j, -0.3j, 0.5 + 1j, 0.9 - 1j],  # M
    [-0.8 + 1j, 0.8 + 1j, 1j, -1j],  # T
)


def _turn(random: Generator, most: float = np.pi) -> complex:
    return np.exp(1j * random.uniform(-most, most))


def _stroke(start: complex, end: complex, half_width: float) -> np.ndarray:
    along = half_width * (end - start) / abs(end - start)
    return np.array([start, end, end, start]) + along * np.array([-1 - 1j, 1 - 1j, 1 + 1j, -1 + 1j])


def _polygon(random: Generator) -> Outlines:
    count = int(random.integers(3, 8))
    angles = 2 * np.pi * (np.arange(count) + random.uniform(-0.3, 0.3, count)) / count
    return [random.uniform(0.6, 1, count) * np.exp(1j * angles) * _turn(random)]


def _blob(random: Generator) -> Outlines:
    waves = sum(
        random.uniform(0, 0.5 / k) * np.cos(k * _AROUND + 7 * random.random()) for k in (2, 3, 4)
    )
    curve = (1 + waves) * np.exp(1j * _AROUND)
    curve = curve.real + 1j * random.uniform(0.4, 1) * curve.imag
    return [curve / abs(curve).max() * _turn(random)]


def _plate(random: Generator) -> Outlines:
    turn = _turn(random)
    end = turn / max(abs(turn.imag), 0.45)
    return [_stroke(-end, end, random.uniform(0.02, 0.25))]


def _any_body(random: Generator) -> Outlines:
    return (_polygon, _blob, _plate)[random.integers(3)](random)


def _cluster(random: Generator) -> Outlines:
    return [
        random.uniform(0.3, 0.6) * _any_body(random)[0]
        + complex(random.uniform(-1.5, 4), random.uniform(-1.5, 1.5))
        for _ in range(random.integers(2, 5))
    ]


def _joukowsky(centre: complex) -> np.ndarray:
    """His map of a circle through 1."""
    circle = centre + abs(1 - centre) * np.exp(1j * _AROUND)
    return circle + 1 / circle


def _airfoil(random: Generator) -> Outlines:
    centre = complex(-random.uniform(0.08, 0.2), random.uniform(0, 0.15))
    return [_joukowsky(centre) * _turn(random, 0.45)]


def _crescent(random: Generator) -> Outlines:
    arc = np.exp(1j * np.linspace(-1, 1, 40) * random.uniform(1.4, 2.2))
    hollow = arc.real[0] + random.uniform(0.4, 0.7) * (arc.real - arc.real[0]) + 0.8j * arc.imag
    return [np.concatenate([arc, hollow[::-1]]) * _turn(random)]


def _star(random: Generator) -> Outlines:
    corners = np.arange(2 * (points := random.integers(4, 7)))
    radii = np.where(corners % 2, random.uniform(0.35, 0.55), 1)
    return [radii * np.exp(1j * np.pi * corners / points) * _turn(random)]


def _letter(random: Generator) -> Outlines:
    path = 0.8 * np.array(_LETTERS[random.integers(len(_LETTERS))]) * _turn(random, 0.4)
    width = random.uniform(0.1, 0.2)
    return [_stroke(path[i], path[i + 1], width) for i in range(len(path) - 1)]


def _comb(random: Generator) -> Outlines:
    roots, turn = np.linspace(-0.8, 0.8, random.integers(3, 5)) - 0.4j, _turn(random)
    strokes = [(roots[0], roots[-1]), *((root, root + 0.9j) for root in roots)]
    return [_stroke(start, end, 0.1) * turn for start, end in strokes]


_Family = tuple[Callable[[Generator], Outlines], tuple[float, float], Any]
_UPSTREAM, _MIDDLE = (0.17, 0.35), (0.35, 0.65)
# The outlines, and the range of their centre as a share of each axis.
FAMILIES: dict[str, _Family] = {
    "polygon": (_polygon, _UPSTREAM, _MIDDLE),
    "blob": (_blob, _UPSTREAM, _MIDDLE),
    "plate": (_plate, _UPSTREAM, _MIDDLE),
    "cluster": (_cluster, _UPSTREAM, _MIDDLE),
    "on-wall": (_any_body, (0.17, 0.6), (-0.12, 0.12)),
    "downstream": (_any_body, (0.35, 0.8), (0.2, 0.8)),
    "airfoil": (_airfoil, _UPSTREAM, _MIDDLE),
    "crescent": (_crescent, _UPSTREAM, _MIDDLE),
    "star": (_star, _UPSTREAM, _MIDDLE),
    "letter": (_letter, _UPSTREAM, _MIDDLE),
    "comb": (_comb, _UPSTREAM, _MIDDLE),
}
# No preset trains on these.
HELD_OUT = ("airfoil", "crescent", "star", "letter", "comb")
# These stand still, and take a pose as an object from a file does.
OBJECTS = {
    "disc": np.exp(2j * np.pi * np.arange(120) / 120),
    "square": np.array([-1 - 1j, 1 - 1j, 1 + 1j, -1 + 1j]),
    "wedge": np.array([-1, 1 - 1j, 1 + 1j]),
    "wing": _joukowsky(-0.13 + 0.08j),
}


def object_mask(name: str, grid: tuple[int, ...], pose: Pose) -> np.ndarray:
    closed = np.append(OBJECTS[name], OBJECTS[name][0])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* (was placed|were thickened)")  # as was asked
        return mask_from_outline(Path(name), np.stack([closed.real, closed.imag], 1), grid, pose)


def mask(name: str, grid: tuple[int, ...], random: Generator) -> np.ndarray:
    from PIL import Image, ImageDraw

    outlines, along, across = FAMILIES[name]
    radius = random.uniform(0.08, 0.2) * min(grid[1], grid[0] / 3)
    centre = complex(grid[0] * random.uniform(*along), grid[1] * (random.uniform(*across) % 1))
    picture = Image.new("1", (grid[0], grid[1]))
    for outline in outlines(random):
        points = centre + radius * outline
        ImageDraw.Draw(picture).polygon([(p.real, p.imag) for p in points], fill=1, outline=1)
    return np.array(picture).T
