"""``mac_residual`` and ``mac_loss``: two results of one kernel."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import backends, library
from ..stagger.ops import check_factors
from . import reference
from .reference import Scheme


def mac_residual(
    lanes: Tensor,
    weights: Tensor,
    wall_velocity: Tensor,
    *,
    factors: Sequence[int],
    dt: float,
    density: float,
    viscosity: float,
) -> Tensor:
    """``ρ ((u' - u) / dt + U·∇U) + ∇p' - μ ΔU`` with ``u = curl a`` and ``U = (u + u') / 2``.

    The grid is a marker-and-cell grid of spacing 1, in 2D or 3D. On a boundary face the result is
    ``weight * (u' - wall_velocity)`` instead.

    Args:
        lanes: Frames ``dt`` apart, ``(B, T, S, C, *coarse)``. The channels are ``a, p`` in 2D and
            ``a_x, a_y, a_z, p`` in 3D.
        weights: ``(B, T - 1, dims, *grid)``: zero on fluid faces, and only there.
        wall_velocity: Shaped as ``weights``.
        viscosity: The dynamic viscosity μ.

    Returns:
        ``(B, T - 1, dims, *grid)`` on the fine grid; zero on its outermost layer.
    """
    return _apply((lanes, weights, wall_velocity), factors, Scheme(dt, density, viscosity))[0]


def mac_loss(
    lanes: Tensor,
    weights: Tensor,
    wall_velocity: Tensor,
    *,
    factors: Sequence[int],
    dt: float,
    density: float,
    viscosity: float,
) -> Tensor:
    """The momentum and the boundary loss, ``(B, T - 1, 2)``, in one pass.

    They are the squares of :func:`mac_residual` on fluid and on boundary faces, averaged over all
    inner points. The first is summed over components, the second averaged.
    """
    return _apply((lanes, weights, wall_velocity), factors, Scheme(dt, density, viscosity))[1]


def _apply(
    fields: Sequence[Tensor], factors: Sequence[int], scheme: Scheme
) -> tuple[Tensor, Tensor]:
    _, (lanes, weights, wall_velocity) = library.widen(*fields)
    fields, factors = (lanes, weights, wall_velocity), check_factors(factors)
    _check(fields, factors, scheme)
    covered = lanes.shape[0] > 0 and not library.wants_gradient(weights)
    backend = backends.choose(("cpu", "triton") if covered else (), lanes)
    if backend == "reference":
        backends.record("mac_residual", backend)
        return reference.residual(lanes, weights, wall_velocity, factors, scheme)
    run = _forward if library.needs_dispatcher(*fields) else _run_forward
    return run(*fields, factors, *scheme, backend)


def _check(fields: Sequence[Tensor], factors: Sequence[int], scheme: Scheme) -> tuple[int, ...]:
    """Returns the residual's shape."""
    lanes, weights, wall_velocity = fields
    dims = len(factors)
    expected = math.prod(factors), 2 * dims - 2
    if dims not in (2, 3) or lanes.dim() != dims + 4 or lanes.shape[2:4] != expected:
        raise ValueError(
            "expected lanes (batch, time, sub-grid, channel, *coarse) with 2 channels in 2D or 4 "
            f"in 3D, and one factor per axis; got shape {tuple(lanes.shape)} and factors "
            f"{tuple(factors)}"
        )
    grid = [n * factor for n, factor in zip(lanes.shape[4:], factors, strict=True)]
    if lanes.shape[1] < 2 or any(n < 3 for n in grid):
        raise ValueError(
            "a residual needs 2 frames of 3 points a side or more; "
            f"got {lanes.shape[1]} of {library.by(grid)}"
        )
    if not scheme.dt > 0:
        raise ValueError(f"dt must be positive; got {scheme.dt}")
    shape = (lanes.shape[0], lanes.shape[1] - 1, dims, *grid)
    library.check_operands(lanes, weights=(weights, shape), wall_velocity=(wall_velocity, shape))
    return shape


def _run_forward(*arguments: Any) -> tuple[Tensor, Tensor]:
    fields, factors, scheme = arguments[:3], arguments[3], Scheme(*arguments[4:7])
    _check(fields, factors, scheme)
    kernels = library.launcher("mac", "mac_residual", arguments[7], fields[0])
    return kernels.forward(fields, factors, scheme)


def _fake_forward(*arguments: Any) -> tuple[Tensor, Tensor]:
    shape = _check(arguments[:3], arguments[3], Scheme(*arguments[4:7]))
    return arguments[0].new_empty(shape), arguments[0].new_empty(*shape[:2], 2)


def _run_backward(lanes: Tensor, weights: Tensor, residual: Tensor, *arguments: Any) -> Tensor:
    factors, dt, density, viscosity, backend, grad_residual, grad_losses = arguments
    scheme = Scheme(dt, density, viscosity)
    shape = _check((lanes, weights, residual), factors, scheme)
    library.check_operands(
        lanes, grad_residual=(grad_residual, shape), grad_losses=(grad_losses, (*shape[:2], 2))
    )
    kernels = library.launcher("mac", "mac_residual_backward", backend, lanes)
    return kernels.backward(lanes, weights, factors, scheme, (residual, grad_residual, grad_losses))


def _remember(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.settings = inputs[3:]
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*inputs[:3], output[0])


def _wall_gradient(
    weights: Tensor, residual: Tensor, grad_residual: Tensor | None, grad_losses: Tensor | None
) -> Tensor:
    dims = weights.shape[2]
    inner: tuple[Any, ...] = (..., *[slice(1, -1)] * dims)
    found = 0 * weights[inner] if grad_residual is None else grad_residual[inner]
    if grad_losses is not None:
        scale = grad_losses[..., 1] * 2 / math.prod(found.shape[2:])
        found = found + scale.view(*scale.shape, *[1] * (dims + 1)) * residual[inner]
    return torch.nn.functional.pad(-weights[inner] * found, (1, 1) * dims)


def _differentiate(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
    lanes, weights, wall_velocity, residual = ctx.saved_tensors
    to_lanes = to_walls = None
    if any(grad is not None for grad in grads):
        if torch.is_grad_enabled():
            factors, scheme = tuple(ctx.settings[0]), Scheme(*ctx.settings[1:4])
            to_lanes, to_walls = library.differentiable_gradients(
                "mac_residual",
                lambda lanes, walls: reference.residual(lanes, weights, walls, factors, scheme),
                (lanes, wall_velocity),
                grads,
            )
        else:
            if ctx.needs_input_grad[0]:
                to_lanes = _backward(lanes, weights, residual, *ctx.settings, *grads)
            if ctx.needs_input_grad[2]:
                to_walls = _wall_gradient(weights, residual, *grads)
    return to_lanes, None, to_walls, *(None,) * 5


_SETTINGS = "int[] factors, float dt, float density, float viscosity, str backend"
_forward = library.define(
    f"mac_residual(Tensor lanes, Tensor weights, Tensor wall_velocity, {_SETTINGS}) "
    "-> (Tensor, Tensor)",
    _run_forward,
    _fake_forward,
)
_backward = library.define(
    f"mac_residual_backward(Tensor lanes, Tensor weights, Tensor residual, {_SETTINGS}, "
    "Tensor? grad_residual, Tensor? grad_losses) -> Tensor",
    _run_backward,
    lambda lanes, *_: lanes.new_empty(lanes.shape),
)
torch.library.register_autograd(_forward, _differentiate, setup_context=_remember)
