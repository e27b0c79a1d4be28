"""Explicit steps of a channel's and a cavity's flow, with the stencils of their residuals.

Each function takes at most ``span.most_steps`` steps. It also returns their log, in float64 on the
host: a row holds the step, the time that then remains, and the mean force on the bodies over the
density. A step's length depends on the flow, but has no gradient.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from ..mac.reference import acceleration, curl
from ..vorticity.reference import derivative, laplacian, zero_walls
from . import poisson
from .solids import FRAME, HeldFaces, Outline, interior

LOG_COLUMNS = 5
# How far along the imaginary and the real axis each method is stable.
_RK4_REACH, _RK3_REACH = (2.8, 2.5), (1.7, 2.2)
_RK4_TIMES, _RK4_WEIGHTS = (0, 1 / 2, 1 / 2, 1), (1 / 6, 1 / 3, 1 / 3, 1 / 6)
_WRAY = (8 / 15, 0), (5 / 12, -17 / 60), (3 / 4, -5 / 12)
# An open outlet's upwind difference needs a shorter step than its speed alone would.
_OUTLET_MARGIN = 1.4
_FRAME_2D, _FRAME_3D = (3, 3, 5, 5), (3, 3, 3, 3, 5, 5)

_Fields = tuple[Tensor, ...]


class Span(NamedTuple):
    duration: float
    step_share: float
    most_steps: int


class Fluid(NamedTuple):
    """``viscosity`` is the kinematic one; ``conservative`` is as in ``mac_residual``."""

    viscosity: float
    conservative: bool = False


class Box(NamedTuple):
    """A square cavity, whose lid lies at the end of y and moves along x."""

    spacing: float
    viscosity: float
    lid_speed: float


def _march(
    fields: _Fields,
    span: Span,
    pace: Callable[..., float],
    step: Callable[..., tuple[_Fields, Tensor]],
) -> tuple[_Fields, Tensor]:
    """``pace(*fields)`` is one over the longest stable step.

    ``step(dt, last, *fields)`` gives the next fields and the force. Only its inputs are kept for
    the backward pass.
    """
    remaining, dt, log = span.duration, 0.0, torch.zeros(span.most_steps, LOG_COLUMNS).double()
    for row in log:
        if not remaining > 0:
            break
        with torch.no_grad():
            needed = remaining * pace(*fields) / span.step_share
        last, dt = dt, remaining / max(1, math.ceil(needed) if math.isfinite(needed) else 1)
        if torch.is_grad_enabled():
            fields, force = checkpoint(step, dt, last, *fields, use_reentrant=False)
        else:
            fields, force = step(dt, last, *fields)
        row[0], row[2 : 2 + len(force)] = dt, force.detach()
        row[1] = remaining = remaining - dt
    return fields, log[log[:, 0] > 0]


def _runge_kutta(
    start: Tensor, dt: float, rate: Callable[[Tensor, float], _Fields]
) -> tuple[Tensor, ...]:
    """``rate(field, share of the step)`` may give more results; their means follow the field."""
    stages: list[_Fields] = []
    for time in _RK4_TIMES:
        stages.append(rate(start + time * dt * stages[-1][0] if stages else start, time))
    slope, *means = (
        torch.stack([weight * x for weight, x in zip(_RK4_WEIGHTS, part, strict=True)]).sum(0)
        for part in zip(*stages, strict=True)
    )
    return start + dt * slope, *means


def levelled(field: Tensor, outline: Outline) -> tuple[Tensor, Tensor]:
    """The nearest potential that is level on each body and zero on walls, and the force it takes.

    Nearest means in kinetic energy. The frame is left as it is.
    """
    count, box = len(outline.nodes), interior(field.shape)
    answers = outline.response @ field.flatten()[outline.nodes]
    charges = torch.zeros_like(field).flatten().index_copy(0, outline.nodes, answers[:count])
    field = field + pad(poisson.solve(charges.view_as(field)[box], True), _FRAME_2D)
    levels = answers[count + outline.level_of]
    return field.flatten().index_copy(0, outline.solid, levels).view_as(field), answers[-2:]


def channel_rate(
    potential: Tensor, outflow: Tensor, outline: Outline, fluid: Fluid
) -> tuple[Tensor, Tensor]:
    """The potential's rate of change, and the force on the bodies over the density."""
    on_u, on_v = acceleration(curl(potential[None], 2), *fluid)
    source = (on_u.roll(1, 1) - on_u + on_v - on_v.roll(1, 0)).flatten()
    ends = potential.flatten()[outline.grip_nodes]
    slips = fluid.viscosity * ((ends[:, 1] - ends[:, 0]) - (ends[:, 3] - ends[:, 2]))
    grips = outline.grip_weights * slips[:, None]
    source = source.index_add(0, outline.grip_nodes[:, 0], grips[:, 0])
    source = source.index_add(0, outline.grip_nodes[:, 1], -grips[:, 0]).view_as(potential)
    drift = pad(-outflow * potential[-1 - FRAME[0] :].diff(dim=0), (0, 0, len(source) - 5, 0))
    free = poisson.solve((source + drift.roll(-1, 0))[interior(source.shape)], True)
    rate, force = levelled(pad(free, _FRAME_2D) + drift, outline)
    return rate, force + grips[:, 1:].sum(0)


def channel_steps(
    potential: Tensor, outflow: Tensor, outline: Outline, fluid: Fluid, span: Span
) -> tuple[Tensor, Tensor, Tensor]:
    """Runge-Kutta 4 in 2D: the last potential, its rate of change, and the log."""

    def pace(psi: Tensor) -> float:
        speeds = curl(psi[None], 2).abs().sum(0)[FRAME[0] : -FRAME[0], FRAME[1] - 1 : -FRAME[1]]
        speed = max(speeds.max().item(), _OUTLET_MARGIN * outflow.item())
        friction = (6 if len(outline.grip_nodes) else 4) * fluid.viscosity
        return math.hypot(speed / _RK4_REACH[0], friction / _RK4_REACH[1])

    def step(dt: float, _: float, psi: Tensor) -> tuple[_Fields, Tensor]:
        psi, force = _runge_kutta(psi, dt, lambda x, _: channel_rate(x, outflow, outline, fluid))
        return (psi,), force

    (potential,), log = _march((potential,), span, pace, step)
    return potential, channel_rate(potential, outflow, outline, fluid)[0], log


def _free_faces(velocity: Tensor) -> Tensor:
    """One on the faces between two cells of the box, and on those that lie in the outlet."""
    free = torch.zeros_like(velocity)
    for c, part in enumerate(free):
        first = [side + (axis == c) for axis, side in enumerate(FRAME)]
        part[first[0] :, first[1] : -FRAME[1], first[2] : -FRAME[2]] = 1
    return free


def _slopes(cells: Tensor) -> Tensor:
    """On the faces between two cells of the box, of a field in the box."""
    parts = [pad(cells.diff(dim=c), (0, 0) * (2 - c) + (1, 0)) for c in range(3)]
    return pad(torch.stack(parts), _FRAME_3D)


def projected(velocity: Tensor) -> tuple[Tensor, Tensor]:
    """A 3D velocity without its divergence, and the field whose slopes were taken from it."""
    inflow = -sum(part.roll(-1, c) - part for c, part in enumerate(velocity))
    push = poisson.solve(inflow[interior(velocity.shape[1:])], False)  # type: ignore[index]
    return velocity - _slopes(push), pad(push - push[-1].mean(), _FRAME_3D)


def duct_steps(
    fields: Tensor, outflow: Tensor, held: HeldFaces, fluid: Fluid, span: Span
) -> tuple[Tensor, Tensor]:
    """Wray's Runge-Kutta in 3D, on the velocity and the pressure over the density."""
    free, box = _free_faces(fields[:3]), interior(fields.shape[1:])
    components = held.faces // fields[0].numel()

    def pace(velocity: Tensor, _: Tensor) -> float:
        speed = max(velocity.abs().sum(0)[box].max().item(), _OUTLET_MARGIN * outflow.item())
        return math.hypot(speed / _RK3_REACH[0], 4 * fluid.viscosity / _RK3_REACH[1])

    def step(dt: float, _: float, velocity: Tensor, pressure: Tensor) -> tuple[_Fields, Tensor]:
        earlier, force = torch.zeros_like(velocity), velocity.new_zeros(3)
        for now, then in _WRAY:
            drift = -outflow * velocity[:, -1 - FRAME[0] :].diff(dim=1)
            rate = torch.cat([acceleration(velocity, *fluid)[:, : -FRAME[0]], drift], 1) * free
            change = now * rate + then * earlier - (now + then) * _slopes(pressure[box])
            guess, earlier = (velocity + dt * change).flatten(), rate
            force = force.index_add(0, components, held.felt * (guess[held.faces] - held.velocity))
            velocity, push = projected(guess.index_copy(0, held.faces, held.velocity).view_as(rate))
            pressure = pressure + push / (dt * (now + then))
        return (velocity, pressure), force / dt

    (velocity, pressure), log = _march((fields[:3], fields[3]), span, pace, step)
    return torch.cat([velocity, pressure[None]]), log


def cavity_steps(psi: Tensor, box: Box, span: Span) -> tuple[Tensor, Tensor]:
    """Runge-Kutta 4 on the vorticity, with ψ extrapolated through each step: second order."""
    h = box.spacing

    def stream(omega: Tensor) -> Tensor:
        return pad(poisson.solve(omega[1:-1, 1:-1], True) * h**2, (1, 1, 1, 1))

    def tendency(omega: Tensor, psi: Tensor) -> Tensor:
        omega = zero_walls(omega)
        omega[0], omega[-1] = -2 * psi[1] / h**2, -2 * psi[-2] / h**2
        omega[:, 0], omega[:, -1] = -2 * psi[:, 1] / h**2, -2 * (psi[:, -2] / h + box.lid_speed) / h
        carried = derivative(psi, 0, h) * derivative(omega, 1, h)
        carried = carried - derivative(psi, 1, h) * derivative(omega, 0, h)
        return zero_walls(carried + box.viscosity * laplacian(omega, h))

    def pace(_: Tensor, psi: Tensor, __: Tensor) -> float:
        speeds = derivative(psi, 0, h).abs() + derivative(psi, 1, h).abs()
        speed = speeds[1:-1].max().item()
        top = max(speed, abs(box.lid_speed))
        stable = math.hypot(speed / h / _RK4_REACH[0], 8 * box.viscosity / h**2 / _RK4_REACH[1])
        # Extrapolating ψ feeds the lid's waves, and friction must win. This limit was fitted to
        # runs at cell Reynolds numbers of 12 to 160.
        return max(stable, top / h * (top * h / box.viscosity) ** 0.4 / 8.9)

    def step(dt: float, last: float, *fields: Tensor) -> tuple[_Fields, Tensor]:
        omega, psi, before = fields
        slope = (psi - before) / last if last else stream(tendency(omega, psi))
        (omega,) = _runge_kutta(omega, dt, lambda x, time: (tendency(x, psi + time * dt * slope),))
        return (omega, stream(omega), psi), psi.new_zeros(0)

    psi = zero_walls(psi)
    (_, psi, _), log = _march((zero_walls(-laplacian(psi, h)), psi, psi), span, pace, step)
    return psi, log
