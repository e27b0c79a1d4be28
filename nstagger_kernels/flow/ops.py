"""Advancing one flow by some time, in steps as long as are stable.

``step_share`` shortens the steps to that share. Each function also returns the log that
``reference.py`` describes. The C++ kernels return every few tenths of a second, or every 12 steps
on a large grid, so that a signal is seen.
"""

import math
from collections.abc import Callable
from types import ModuleType

import torch
from torch import Tensor

from .. import backends
from ..registration import wants_gradient
from ..shapes import check_operands, format_shape
from . import batches, cpu, reference
from .reference import Box, Fluid, Span
from .solids import FRAME, HeldFaces, Outline

# A call on a large grid spends a step or two on taking its memory.
_POINT_STEPS_A_CALL, _LEAST_STEPS_A_CALL, _MOST_STEPS_A_CALL = 10_000_000, 12, 1024
# A flow whose steps shrink this much has blown up, though it may be far from overflowing.
_MOST_SHRINKING = 1000
_MOST_STEPS = 1e9


def advance_channel(
    potential: Tensor,
    outflow: Tensor,
    outline: Outline,
    fluid: Fluid,
    duration: float,
    step_share: float = 1.0,
) -> tuple[Tensor, Tensor, Tensor]:
    """A 2D channel's potential ``(X, Y)`` later, its rate of change then, and the log.

    The frame is fixed, but for the outlet, which drifts at the scalar ``outflow``. Each solid keeps
    the velocity that the potential gives it. Both results are differentiable in both operands.
    """
    _check_channel(potential, potential.shape, outflow, 2)
    if potential.shape != outline.grid:
        raise ValueError(
            f"the potential is {format_shape(potential.shape)}, but the outline was made for "
            f"{format_shape(outline.grid)}"
        )
    check_operands(potential, outline=(outline.response, outline.response.shape))
    steps = _kernels("channel_flow", potential).channel_steps
    rates: list[Tensor] = []

    def call(field: Tensor, span: Span) -> tuple[Tensor, Tensor]:
        field, rate, log = steps(field, outflow, outline, fluid, span)
        rates[:] = [rate]
        return field, log

    potential, log = _until(call, potential, potential.numel(), duration, step_share)
    return potential, rates[0], log


def advance_duct(
    fields: Tensor,
    outflow: Tensor,
    held: HeldFaces,
    fluid: Fluid,
    duration: float,
    step_share: float = 1.0,
) -> tuple[Tensor, Tensor]:
    """A 3D channel's velocity and pressure over density, ``(4, X, Y, Z)``, later; and the log.

    The C++ kernel has no adjoint, so the reference runs where a gradient is wanted.
    """
    _check_channel(fields, fields.shape[1:], outflow, 3)
    shape = held.faces.shape
    check_operands(fields, velocity=(held.velocity, shape), felt=(held.felt, shape))
    if len(fields) != 4 or len(shape) != 1 or held.faces.dtype != torch.int64:
        raise ValueError("expected three velocities and a pressure, and a list of int64 faces")
    if ((held.faces < 0) | (held.faces >= fields[:3].numel())).any():
        raise ValueError(f"a solid face lies beyond the grid {format_shape(fields.shape[1:])}")
    tracked = wants_gradient(fields, outflow, held.velocity)
    steps = _kernels("duct_flow", fields, covered=not tracked).duct_steps

    def call(now: Tensor, span: Span) -> tuple[Tensor, Tensor]:
        return steps(now, outflow, held, fluid, span)

    return _until(call, fields, fields[0].numel(), duration, step_share)


def advance_cavity(
    psi: Tensor, box: Box, duration: float, step_share: float = 1.0
) -> tuple[Tensor, Tensor]:
    """A cavity's stream function ``(N, N)`` later, which is differentiable; and the log."""
    if psi.dim() != 2 or psi.shape[0] != psi.shape[1] or len(psi) < 4:
        raise ValueError(f"expected a square of 4 nodes a side or more; got {tuple(psi.shape)}")
    if not (box.spacing > 0 and box.viscosity > 0):
        raise ValueError(f"the spacing and the viscosity must be positive; got {box}")
    steps = _kernels("cavity_flow", psi).cavity_steps
    return _until(lambda x, span: steps(x, box, span), psi, psi.numel(), duration, step_share)


def _check_channel(field: Tensor, grid: torch.Size, outflow: Tensor, dims: int) -> None:
    least = [2 * side + 2 for side in FRAME[:dims]]
    if len(grid) != dims or any(n < most for n, most in zip(grid, least, strict=True)):
        raise ValueError(
            f"a channel needs a grid of {format_shape(least)} or more; got {format_shape(grid)}"
        )
    check_operands(field, outflow=(outflow, ()))


def _kernels(op: str, x: Tensor, covered: bool = True) -> ModuleType:
    if x.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"explicit steps take float32 or float64, not {x.dtype}")
    backend = backends.choose("flow", ("cpu",) if covered and x.is_cpu else (), x)
    backends.record(op, backend)
    return cpu if backend == "cpu" else reference


def _until(
    call: Callable[[Tensor, Span], tuple[Tensor, Tensor]],
    field: Tensor,
    points: int,
    duration: float,
    step_share: float,
) -> tuple[Tensor, Tensor]:
    if not 0 < duration < math.inf or not 0 < step_share <= 1:
        raise ValueError(
            "the duration must be positive, and step_share above 0 and at most 1; "
            f"got {duration} and {step_share}"
        )
    most_steps = min(max(_POINT_STEPS_A_CALL // points, _LEAST_STEPS_A_CALL), _MOST_STEPS_A_CALL)
    logs: list[Tensor] = []
    while duration > 0:
        batches.stop_if_abandoned()
        field, log = call(field, Span(duration, step_share, most_steps))
        logs.append(log)
        step, duration = log[-1, :2].tolist()
        if not (field.detach().sum().isfinite() and step * _MOST_SHRINKING > logs[0][0, 0]):
            raise ValueError(
                "the flow blows up: the grid is too coarse for it. Lower the speed, or raise the "
                "viscosity or the grid's size"
            )
        if duration > _MOST_STEPS * step:
            raise ValueError(
                f"stable steps of {step:.3g} would need over {_MOST_STEPS:.0e} of them; lower the "
                "speed or the viscosity, or use an implicit method"
            )
    return field, torch.cat(logs)
