"""Building scenes: the frame with its inlet and outlet, and the built-in obstacles.

Sizes follow Wandel et al. on their grids, 300x100 and 128x64x64, and scale with the grid.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from . import shapes
from .geometry import BODY, FLUID, FRAME, WALL, interior

_FASTEST_SWAY = 0.15


@dataclass
class Scene:
    """
    Attributes:
        kinds: ``FLUID``, ``WALL`` or ``BODY`` at each point.
        velocity: ``(dims, *grid)``, zero in the fluid.
        sway: The bodies' amplitude along each axis, in cells. Empty if they stand still.
        period: Of the sway, in time units.
        length: That figures refer to, in cells; zero for the bodies' height.
    """

    kinds: np.ndarray
    velocity: np.ndarray
    sway: Sequence[float] = field(default_factory=tuple)
    period: float = math.inf
    length: float = 0.0

    def channels(self, dt: float) -> np.ndarray:
        motion, velocity = np.zeros(self.kinds.shape), self.velocity.copy()
        motion.flat[2 + motion.ndim] = self.length
        if any(self.sway):
            shares = np.divide(self.sway, self.kinds.shape)
            motion.flat[1 : 2 + len(shares)] = dt / self.period, *shares
            for part, amplitude in zip(velocity, self.sway, strict=True):
                part[self.kinds == BODY] += 2 * math.pi * amplitude / self.period
        return np.stack([self.kinds, *velocity, motion])

    @property
    def inflow(self) -> float:
        inlet = self.velocity[0, 0]
        return inlet.flat[abs(inlet).argmax()]

    def potential(self) -> np.ndarray:
        """``a_z`` of some flow that enters and leaves as prescribed."""
        inlet, outlet = (np.cumsum(u, 0) - u for u in _end_faces(self.velocity[0]))
        length = len(self.kinds)
        share = np.clip((np.arange(length) - FRAME[0]) / (length - 2 * FRAME[0] - 1), 0, 1)
        return inlet + np.multiply.outer(share, outlet - inlet)


def _end_faces(speed: np.ndarray) -> list[np.ndarray]:
    ends = [speed[0], speed[-1]]
    return [(u + np.roll(u, -1)) / 2 for u in ends] if speed.ndim == 2 else ends


def _margin(n: int) -> int:
    return max(min(10, n // 4), FRAME[1] + 1)


def opening(grid: Sequence[int]) -> tuple[slice, ...]:
    """The part of each end through which the fluid passes."""
    return tuple(slice(_margin(n), n - _margin(n)) for n in grid[1:])


def empty(grid: Sequence[int], inflow: float) -> Scene:
    kinds, velocity = np.full(grid, WALL), np.zeros((len(grid), *grid))
    kinds[interior(grid)] = FLUID
    for end in (slice(FRAME[0]), slice(-FRAME[0], None)):
        velocity[(0, end, *opening(grid))] = inflow
    return Scene(kinds, velocity)


def make_parabolic(scene: Scene) -> None:
    """At each end, across the stretch of fluid that its opening leads into."""
    from scipy import ndimage

    peak, fluxes = scene.inflow, []
    for column, strip in ((FRAME[0], slice(FRAME[0])), (-1 - FRAME[0], slice(-FRAME[0], None))):
        labels = ndimage.label(scene.kinds[column] == FLUID)[0]
        fluid = np.isin(labels, labels[(scene.velocity[0, strip][0] != 0) & (labels > 0)])
        if not fluid.any():
            return
        # The stencil feels a wall on its first face: a point beyond the fluid, in 2D a half more.
        profile, reach = fluid * 1.0, 1.5 if fluid.ndim == 1 else 1.0
        for at, where in zip(np.indices(fluid.shape), np.nonzero(fluid), strict=True):
            profile *= (at - where.min() + reach) * (where.max() + reach - at)
        fluxes.append(flux := profile.sum() / profile.max())
        scene.velocity[0, strip] = peak * profile / profile.max() * fluxes[0] / flux


def _offsets(grid: Sequence[int], centre: Sequence[float]) -> np.ndarray:
    return np.indices(grid) - np.reshape(centre, (-1, *[1] * len(grid)))


def add_body(scene: Scene, mask: np.ndarray, spin: Sequence[float] = (0, 0, 0)) -> None:
    """``spin`` is the angular velocity about x, y and z, around the body's centroid."""
    mask = mask & (scene.kinds == FLUID)
    scene.kinds[mask] = BODY
    arms = np.argwhere(mask) - np.argwhere(mask).mean(0)
    in_space = np.pad(arms, ((0, 0), (0, 3 - mask.ndim)))
    scene.velocity[:, mask] = np.cross(spin, in_space).T[: mask.ndim]


class _Draw:
    """Random places and sizes."""

    def __init__(self, grid: Sequence[int], inflow: float, random: np.random.Generator) -> None:
        self.grid, self.inflow, self.random = grid, inflow, random
        flat = len(grid) == 2
        spans = [(65 / 300, 85 / 300), (0.4, 0.6)] if flat else [(22 / 128, 42 / 128)]
        spans += [] if flat else [(22 / 64, 42 / 64)] * 2
        centre = [int(n * random.uniform(*span)) for n, span in zip(grid, spans, strict=True)]
        centre[0] = max(centre[0], FRAME[0] + 3)  # the smallest body must leave the inlet free
        if inflow < 0:
            centre[0] = grid[0] - 1 - centre[0]
        self.offsets = _offsets(grid, centre)
        room = [
            min(at, n - 1 - at) - side for at, n, side in zip(centre, grid, FRAME, strict=False)
        ]
        self.room = np.array(room) - 2
        self.largest = max(2, min(int(min(grid[1:]) * (0.19 if flat else 0.22)), *self.room))
        self.smallest = min(5 if flat else 3, self.largest)

    def size(self) -> int:
        return int(self.random.integers(self.smallest, self.largest + 1))

    def round_body(self, across: Sequence[int], spin_axes: Sequence[int]) -> Scene:
        scene, radius = empty(self.grid, self.inflow), self.size()
        spin = np.zeros(3)
        spin[list(spin_axes)] = self.random.uniform(-1, 1, len(spin_axes)) * self.inflow / radius
        add_body(scene, np.square(self.offsets[list(across)]).sum(0) < radius**2, list(spin))
        return scene

    def square_body(self, across: Sequence[int]) -> Scene:
        scene = empty(self.grid, self.inflow)
        inside = [abs(self.offsets[axis] + 0.5) < self.size() for axis in across]
        add_body(scene, np.logical_and.reduce(inside))
        return scene


def _box(draw: _Draw) -> Scene:
    return draw.square_body(range(len(draw.grid)))


def _rod(draw: _Draw) -> Scene:
    return draw.square_body((0, int(draw.random.integers(1, 3))))


def _cylinder(draw: _Draw) -> Scene:
    axis = 2 if len(draw.grid) == 2 else int(draw.random.integers(1, 3))
    return draw.round_body((0, 3 - axis), (axis,))


def _ball(draw: _Draw) -> Scene:
    return draw.round_body(range(3), range(3))


def _moving(draw: _Draw) -> Scene:
    round_one = _cylinder if len(draw.grid) == 2 else _ball
    scene = (round_one if draw.random.random() < 0.5 else _box)(draw)
    reach = abs(draw.offsets[:, scene.kinds == BODY]).max(1)
    room = np.clip(draw.room + 1 - reach, 0, min(draw.grid) / 8)
    scene.sway = list(room * draw.random.uniform(-1, 1, len(room)))
    speed = _FASTEST_SWAY * draw.random.uniform(0.3, 1)
    scene.period = 2 * math.pi * max(float(np.linalg.norm(scene.sway)), 1) / speed
    return scene


def _pipe(draw: _Draw) -> Scene:
    (length, height), scene = draw.grid, empty(draw.grid, 0.0)
    low, thickness = round(0.31 * height), max(2, round(0.04 * height))
    high = round(0.64 * height)
    scene.kinds[: 3 * length // 4, low : low + thickness] = WALL
    scene.kinds[length // 4 :, high : high + thickness] = WALL
    first = max(round(0.1 * height), FRAME[1] + 1)
    last = max(round(0.25 * height), first + 1)
    scene.velocity[0, : FRAME[0], first:last] = draw.inflow
    scene.velocity[0, -FRAME[0] :, height - last : height - first] = draw.inflow
    if draw.random.random() < 0.5:
        scene.kinds, scene.velocity = scene.kinds[:, ::-1], scene.velocity[:, :, ::-1]
    return scene


def _benchmark(draw: _Draw) -> Scene:
    """In 2D the block of the control experiment; in 3D the cube in the middle."""
    scene, grid = empty(draw.grid, draw.inflow), draw.grid
    centre = [n // 2 for n in grid]
    halves = [max(1, round(5 * min(grid) / 64))] * 3
    if len(grid) == 2:
        centre[0], halves = max(grid[0] // 6, 9), [max(1, grid[0] // 60), grid[1] // 10]
    distance = abs(_offsets(grid, centre) + 0.5)
    add_body(scene, (distance < np.reshape(halves, (-1, *[1] * len(grid)))).all(0))
    return scene


_Maker = Callable[[_Draw], Scene]
RANDOM: dict[int, dict[str, _Maker]] = {
    2: {"cylinder": _cylinder, "box": _box, "pipe": _pipe, "moving": _moving},
    3: {"box": _box, "ball": _ball, "cylinder": _cylinder, "rod": _rod, "moving": _moving},
}
BENCHMARK = {2: "block", 3: "cube"}


def names(dims: int) -> list[str]:
    return [*random_names(dims), BENCHMARK[dims]]


def random_names(dims: int) -> list[str]:
    return [*RANDOM[dims], *(shapes.FAMILIES if dims == 2 else ())]


def draw(name: str, grid: Sequence[int], inflow: float, random: np.random.Generator) -> Scene:
    return RANDOM[len(grid)].get(name, _benchmark)(_Draw(grid, inflow, random))
