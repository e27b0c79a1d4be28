"""The classical channel solver on three published flows, at some cells a diameter.

In 2D the flow cannot cross a solid's outermost nodes, which on average lie half a cell inside its
mask's outline. A sharp surface lies on them. On the frame and on a soft surface the flow stops
sliding half a cell further in: a wall lies at 1.5, and a soft body is felt a quarter of a cell
inside those nodes. ``MARGIN`` is how far the mask therefore reaches beyond the body.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from nstagger.problems import Channel
from nstagger.problems.channel.forces import lift_frequency

INLET, WALL = 4, 1.5
MARGIN = {"sharp": 0.5, "soft": 0.75}
PEAK, DT = 0.5, 4.0


def channel(length: float, height: float, diameter: int, viscosity: float, surface: str) -> Channel:
    grid = round(length * diameter) + 2 * INLET + 1, round(height * diameter + 2 * WALL) + 1
    ends = {"inlet": "parabolic", "outlet": "open"}
    return Channel(grid, DT, 1.0, viscosity, (PEAK, PEAK), **ends, surface=surface)


def offsets(problem: Channel, x: float, y: float) -> np.ndarray:
    return np.indices(problem.grid) - np.reshape([INLET + x, WALL + y], (2, 1, 1))


def run(problem: Channel, mask: np.ndarray, spin: float = 0.0) -> Iterator[tuple[Any, Any]]:
    """Each step's frame and force. The body spins for a moment beforehand, to start shedding."""
    state = problem.start(mask, PEAK)
    if spin:
        state[:, :2] = problem.solve(problem.start(mask, PEAK, spin=spin), 20, 20)[:, -1, :2]
    for frame in problem.methods()["implicit"].march(state):
        yield frame[0], problem.forces(torch.stack([state, frame], 1))[0, 0]
        state = frame


def after(steps: Iterator[Any], diameters: float, diameter: int) -> list[Any]:
    """The forces while the peak inflow travels so far, and last the frame."""
    forces = []
    for _ in range(round(diameters * diameter / PEAK / DT)):
        frame, force = next(steps)
        forces.append(force)
    return [torch.stack(forces).double(), frame]


def schaefer_turek(diameter: int, surface: str, length: float = 22) -> dict[str, float]:
    """Case 2D-1: a cylinder at Re 20. Pressures are in the benchmark's units."""
    mean = 2 / 3 * PEAK
    problem = channel(length, 4.1, diameter, mean * diameter / 20, surface)
    mask = np.hypot(*offsets(problem, 2 * diameter, 2 * diameter)) <= diameter / 2 + MARGIN[surface]
    forces, frame = after(run(problem, mask), 25, diameter)
    line = frame[1, :, round(WALL + 2 * diameter - 0.5)].double().numpy()

    def pressure_at(x: float, side: int) -> float:
        cells = round(x) + side * np.arange(2, 5) - (side > 0)  # the nearest wholly fluid ones
        return float(np.polyval(np.polyfit(cells + 0.5 - x, line[cells], 2), 0))

    ends = pressure_at(INLET + 1.5 * diameter, -1) - pressure_at(INLET + 2.5 * diameter, 1)
    return {
        "drag": 2 * forces[-1, 0].item() / mean**2 / diameter,
        "pressure difference": ends * (0.2 / mean) ** 2,
    }


def square(
    diameter: int, surface: str, reynolds: float, length: float
) -> tuple[Channel, np.ndarray]:
    problem = channel(length, 8, diameter, PEAK * diameter / reynolds, surface)
    away = abs(offsets(problem, round(length / 4 * diameter), 4 * diameter + 0.5))
    return problem, away.max(0) <= diameter / 2 + MARGIN[surface]


def breuer_steady(diameter: int, surface: str, length: float = 50) -> dict[str, float]:
    forces, _ = after(run(*square(diameter, surface, 40, length)), 40, diameter)
    return {"drag": 2 * forces[-1, 0].item() / PEAK**2 / diameter}


def breuer_shedding(diameter: int, surface: str, length: float = 50) -> dict[str, float]:
    steps = run(*square(diameter, surface, 100, length), spin=PEAK / diameter)
    after(steps, 50, diameter)
    lift = 2 * after(steps, 30, diameter)[0][:, 1] / PEAK**2 / diameter
    return {"Strouhal": (lift_frequency(lift.tolist()) or 0) / DT * diameter / PEAK}


CASES = {
    "Schaefer and Turek, 2D-1": (schaefer_turek, (10, 20, 40)),
    "Breuer, Re 40": (breuer_steady, (10, 20, 30)),
    "Breuer, Re 100": (breuer_shedding, (10, 20, 30)),
}
PUBLISHED = {
    "Schaefer and Turek, 2D-1": {"drag": 5.5795, "pressure difference": 0.11752},
    "Breuer, Re 40": {"drag": 1.708},
    "Breuer, Re 100": {"Strouhal": 0.137},
}
