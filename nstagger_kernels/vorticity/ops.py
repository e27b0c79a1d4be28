"""``vorticity_residual`` and ``vorticity_loss``: two results of one kernel."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import backends, library
from ..stagger.ops import check_factors
from . import reference
from .reference import Scheme


def vorticity_residual(
    psi: Tensor,
    omega: Tensor | None = None,
    *,
    factors: Sequence[int],
    spacing: float,
    dt: float,
    viscosity: float,
    forcing: Tensor | None = None,
    lid_speed: float | None = None,
) -> Tensor:
    """``(ω' - ω) / dt - (G' + G) / 2`` with ``G = -ψ_y ω_x + ψ_x ω_y + ν Δω + f``.

    Args:
        psi: The stream function of frames ``dt`` apart, in lanes: ``(B, T, S, X / sx, Y / sy)``.
        omega: The vorticity, likewise. By default ``-Δψ``, as it must be with walls.
        forcing: ``(X, Y)``.
        lid_speed: None for a periodic grid. A number puts no-slip walls on the outermost nodes,
            where ψ is taken as zero; the wall at the highest y moves towards +x at this speed.

    Returns:
        ``(B, T - 1, X, Y)`` on the fine grid; zero on walls.
    """
    return _apply(psi, omega, forcing, factors, Scheme(spacing, dt, viscosity, lid_speed))[0]


def vorticity_loss(
    psi: Tensor,
    omega: Tensor | None = None,
    *,
    factors: Sequence[int],
    spacing: float,
    dt: float,
    viscosity: float,
    forcing: Tensor | None = None,
    lid_speed: float | None = None,
) -> Tensor:
    """The mean square of :func:`vorticity_residual` off the walls, ``(B, T - 1)``, in one pass."""
    return _apply(psi, omega, forcing, factors, Scheme(spacing, dt, viscosity, lid_speed))[1]


def _apply(
    psi: Tensor,
    omega: Tensor | None,
    forcing: Tensor | None,
    factors: Sequence[int],
    scheme: Scheme,
) -> tuple[Tensor, Tensor]:
    _, (psi, omega, forcing) = library.widen(psi, omega, forcing)
    factors = check_factors(factors)
    _check((psi, omega, forcing), factors, scheme)
    covered = psi.shape[0] > 0 and not library.wants_gradient(forcing)
    backend = backends.choose(("cpu", "triton") if covered else (), psi)
    if backend != "reference":
        run = _forward if library.needs_dispatcher(psi, omega, forcing) else _run_forward
        return run(psi, omega, forcing, factors, *scheme, backend)
    backends.record("vorticity_residual", backend)
    return reference.residual(psi, omega, forcing, factors, scheme)


def _check(fields: Sequence[Any], factors: Sequence[int], scheme: Scheme) -> tuple[int, ...]:
    """Returns the residual's shape."""
    psi, omega, forcing = fields
    if len(factors) != 2 or psi.dim() != 5 or psi.shape[2] != math.prod(factors):
        raise ValueError(
            "expected two factors and lanes (batch, time, sx * sy, X / sx, Y / sy); "
            f"got factors {tuple(factors)} and shape {tuple(psi.shape)}"
        )
    batch, frames, _, x, y = psi.shape
    grid = x * factors[0], y * factors[1]
    if frames < 2 or grid[0] < 3 or grid[1] < 3:
        raise ValueError(
            f"a residual needs 2 frames of 3x3 points or more; got {frames} of {library.by(grid)}"
        )
    if not (scheme.spacing > 0 and scheme.dt > 0):
        raise ValueError(f"spacing and dt must be positive; got {scheme.spacing} and {scheme.dt}")
    if scheme.lid_speed is not None and omega is not None:
        raise ValueError("with walls the vorticity follows from psi; leave omega out")
    library.check_operands(psi, omega=(omega, psi.shape), forcing=(forcing, grid))
    return batch, frames - 1, *grid


def _run_forward(*arguments: Any) -> tuple[Tensor, Tensor]:
    fields, factors, scheme = arguments[:3], arguments[3], Scheme(*arguments[4:8])
    _check(fields, factors, scheme)
    kernels = library.launcher("vorticity", "vorticity_residual", arguments[8], fields[0])
    return kernels.forward(fields, factors, scheme)


def _fake_forward(*arguments: Any) -> tuple[Tensor, Tensor]:
    shape = _check(arguments[:3], arguments[3], Scheme(*arguments[4:8]))
    return arguments[0].new_empty(shape), arguments[0].new_empty(shape[:2])


def _run_backward(*arguments: Any) -> tuple[Tensor, Tensor]:
    fields, factors, scheme = arguments[:3], arguments[3], Scheme(*arguments[4:8])
    backend, residual, grad_residual, grad_loss = arguments[8:]
    shape = _check(fields, factors, scheme)
    library.check_operands(
        fields[0],
        residual=(residual, shape),
        grad_residual=(grad_residual, shape),
        grad_loss=(grad_loss, shape[:2]),
    )
    kernels = library.launcher("vorticity", "vorticity_residual_backward", backend, fields[0])
    return kernels.backward(fields, factors, scheme, (residual, grad_residual, grad_loss))


def _fake_backward(psi: Tensor, omega: Tensor | None, *_: Any) -> tuple[Tensor, Tensor]:
    return psi.new_empty(psi.shape), psi.new_empty((0,) if omega is None else psi.shape)


def _remember(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.settings = inputs[3:]
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*inputs[:3], output[0])


def _differentiate(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
    if all(grad is None for grad in grads):
        return (None,) * 9
    psi, omega, forcing, residual = ctx.saved_tensors
    if torch.is_grad_enabled():
        factors, scheme = tuple(ctx.settings[0]), Scheme(*ctx.settings[1:5])
        gradients = library.differentiable_gradients(
            "vorticity_residual",
            lambda psi, omega: reference.residual(psi, omega, forcing, factors, scheme),
            (psi, omega),
            grads,
        )
    else:
        found = _backward(psi, omega, forcing, *ctx.settings, residual, *grads)
        gradients = library.selected(found, ctx.needs_input_grad[:2])
    return *gradients, *(None,) * 7


_ARGUMENTS = (
    "Tensor psi, Tensor? omega, Tensor? forcing, int[] factors, float spacing, float dt, "
    "float viscosity, float? lid_speed, str backend"
)
_forward = library.define(
    f"vorticity_residual({_ARGUMENTS}) -> (Tensor, Tensor)", _run_forward, _fake_forward
)
_backward = library.define(
    f"vorticity_residual_backward({_ARGUMENTS}, Tensor residual, Tensor? grad_residual, "
    "Tensor? grad_loss) -> (Tensor, Tensor)",
    _run_backward,
    _fake_backward,
)
torch.library.register_autograd(_forward, _differentiate, setup_context=_remember)
