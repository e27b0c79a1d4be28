"""The force on a channel's bodies, and the figures that engineers read from it."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

import nstagger_kernels as nk

from ...report import Chart, Report, Table
from .geometry import BODY, WALL, Scheme, boundary_faces, given_length, interior
from .momentum import Momentum, boundaries

# A lift coefficient that varies by less than this is a steady wake's.
_FAINTEST_LIFT = 0.01
_NO_SHEDDING = "none (steady, or too few cycles, or a lift that jumps between steps)"


def bodies_of(scenes: Tensor) -> Tensor:
    """Scenes ``(B, ...)`` without their walls."""
    return torch.cat([(scenes[:, :1] == BODY) * scenes.new_full((), BODY), scenes[:, 1:]], 1)


def momentum_within(scenes: Tensor) -> Tensor:
    """Over the density, of the fluid that the bodies stand for: ``(B, dims)``."""
    faces, velocity = boundary_faces(bodies_of(scenes))
    return (faces * velocity).flatten(2).sum(2)


def on_bodies(lanes: Tensor, scenes: Tensor, scheme: Scheme) -> Tensor:
    """From one lane of the flow, and the scenes ``(B, T, ...)``: ``(B, T - 1, dims)``.

    On a body's faces the momentum residual is the force that holds the fluid still. Summed, the
    pressures inside cancel. The fluid that a moving body stands for takes its own share.
    """
    faces, velocity = boundaries(bodies_of(scenes.flatten(0, 1)).unflatten(0, scenes.shape[:2]))
    axes, none = tuple(range(3, faces.dim())), torch.zeros_like(faces[:, 1:])
    whole = (1,) * len(axes)
    held = -faces[:, 1:] * nk.mac_residual(lanes, none, none, factors=whole, **scheme.fluid)
    if scheme.sharp:
        surface = Momentum(*boundaries(scenes[:, 1:]), scheme, solids=faces[:, 1:])
        held = held + surface.friction(lanes, whole)
    return held.sum(axes) + scheme.density / scheme.dt * (faces * velocity).sum(axes).diff(dim=1)


def warn_of_walls(kinds: Tensor, dims: int) -> None:
    inside: Any = (..., *interior(kinds.shape[-dims:]))
    if (kinds[inside] == WALL).any():
        warnings.warn(
            "a solid that joins a wall counts as wall, and gets no drag or lift, since no pressure "
            "is known beneath it; for its forces, leave fluid between the two",
            stacklevel=3,
        )


def frontal_size(kinds: Any) -> tuple[int, int]:
    """The bodies' height and area as the flow sees them, in cells. In 3D, their lesser extent."""
    shadow = (kinds == BODY).any(0)
    extents = [shadow] if shadow.ndim == 1 else [shadow.any(0), shadow.any(1)]
    return min(int(extent.sum()) for extent in extents), int(shadow.sum())


def inflow_at(reynolds: float, kinds: np.ndarray, length: float, scheme: Scheme) -> float:
    if not (length := length or frontal_size(kinds)[0]):
        raise ValueError(
            "a Reynolds number needs a free-standing body for its size; give an inflow"
        )
    return reynolds * scheme.viscosity / (scheme.density * length)


def lift_frequency(lift: Sequence[float]) -> float | None:
    """In cycles a step, from the times at which a lift coefficient rises through its mean.

    None for a steady wake, under two cycles, or jumps from step to step that hide the swing.
    """
    swing = np.asarray(lift) - np.mean(lift)
    rises, was_low, spread = [], False, swing.std()
    if len(swing) > 1 and np.diff(swing).std() > spread:  # as when a body moves by whole cells
        return None
    for step in range(1, len(swing) if spread >= _FAINTEST_LIFT else 0):
        was_low = was_low or swing[step - 1] < -spread / 2  # so that a ripple counts as no cycle
        if was_low and swing[step - 1] < 0 <= swing[step]:
            rises.append(step - swing[step] / (swing[step] - swing[step - 1]))
            was_low = False
    return float((len(rises) - 1) / (rises[-1] - rises[0])) if len(rises) > 2 else None


def is_growing(lift: np.ndarray) -> bool:
    """Whether it swings well above rounding, and far more in its second half than in its first."""
    if len(lift) < 20:
        return False
    earlier, later = (half.std() for half in np.array_split(lift, 2))
    return bool(later > max(3 * earlier, _FAINTEST_LIFT / 100))


class Balance:
    """Follows the force on one state's bodies, frame by frame."""

    def __init__(self, scheme: Scheme, state: Tensor, inflow: float) -> None:
        self._scheme, self._inflow, self._dims = scheme, abs(inflow), state.dim() - 1
        self._flow_channels, self._downstream = 2 * self._dims - 2, math.copysign(1, inflow)
        kinds, self._given_length = state[self._flow_channels], given_length(state)
        self._height, area = frontal_size(kinds)
        self._length = self._given_length or self._height
        if self._given_length:
            span = 1 if self._dims == 2 else int((kinds == BODY).flatten(0, 1).any(0).sum())
            area = self._length * span  # type: ignore[assignment]
        self._unit = scheme.density * inflow**2 * area / 2
        self._previous: Tensor | None = None
        self._forces: list[Tensor] = []

    def see(self, frame: Tensor) -> None:
        if self._previous is not None:
            flow, scenes = torch.stack([self._previous, frame]).tensor_split(
                [self._flow_channels], 1
            )
            self._forces.append(on_bodies(flow[None, :, None], scenes[None], self._scheme))
        self._previous = frame

    def add(self, forces: np.ndarray) -> None:
        """In place of frames: the forces ``(steps, dims)`` of some more steps."""
        self._forces.append(torch.from_numpy(forces)[None])

    def forces(self) -> np.ndarray:
        return torch.cat(self._forces, 1)[0].detach().double().cpu().numpy()

    def report(self) -> Report:
        """Means and the frequency are over the second half of the steps."""
        scheme, report = self._scheme, Report()
        if not self._forces:
            return report
        forces = self.forces()
        forces[:, 0] *= self._downstream  # drag is along the flow
        coefficients, settled = forces / self._unit, len(forces) // 2
        drag, lift = coefficients[settled:, :2].mean(0).tolist()
        frequency = lift_frequency(coefficients[settled:, 1].tolist())
        report["forces"] = figures = {
            "drag": drag,
            "lift": lift,
            "reynolds": scheme.density * self._inflow * self._length / scheme.viscosity,
            "strouhal": frequency and frequency / scheme.dt * self._length / self._inflow,
            "inflow": self._inflow,
            "height": self._height,
            "length": self._length,
            "from_step": settled,
        }
        shedding = f"{figures['strouhal']:.3f}" if frequency else _NO_SHEDDING
        travelled = settled * scheme.dt * self._inflow / self._height
        measure = "length" if self._given_length else "height"
        report.tables.append(
            Table(
                f"Reynolds number {figures['reynolds']:.0f}, from inflow {self._inflow:.3g} and a "
                f"{measure} of {self._length:g} cells.\nOver steps {settled} to {len(forces)}: "
                f"drag coefficient {drag:.3f}, lift coefficient {lift:.3f}, Strouhal number "
                f"{shedding}."
                + "\nThe flow may not have settled; take more steps." * (travelled < 15)
                + "\nThe lift is still growing. A symmetric body sheds late; move it off centre."
                * is_growing(coefficients[settled:, 1])
            )
        )
        steps = np.arange(1, len(forces) + 1)
        names = ("drag", "lift", "side")[: self._dims]
        report.columns = {"step": steps, "time": (steps - 0.5) * scheme.dt}
        report.columns |= {f"{name}_force": forces[:, i] for i, name in enumerate(names)}
        report.columns |= {
            f"{name}_coefficient": coefficients[:, i] for i, name in enumerate(names)
        }
        shown = slice(math.ceil(len(steps) / 50) - 1, None)  # the impulse would dwarf the rest
        lines: Any = {name: (steps[shown], coefficients[shown, i]) for i, name in enumerate(names)}
        report.charts.append(Chart("force on the bodies", "step", "coefficient", lines, ""))
        return report
