"""The classical solver: it finds the flow whose MAC residual is zero.

At these Courant numbers a plain iteration diverges, so each step is solved by Anderson
acceleration. Its preconditioner, a Helmholtz decomposition of the residual, is exact for an empty
channel at rest.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from nstagger_kernels.constants import constant
from nstagger_kernels.shapes import format_shape

from ..anderson import best_within, find_root
from . import geometry, outlet
from .geometry import Scheme
from .helmholtz import Helmholtz
from .momentum import Momentum

_MOST_ITERATIONS = 2000
# Of the residual's rms, relative to ρ U / dt.
_TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-9}


def implicit_step(
    flow: Tensor, guess: Tensor, scene: Tensor, scheme: Scheme, iterations: int | None
) -> Tensor:
    """For one flow ``(channels, *grid)``, and the scene one step later.

    With a number of iterations, the best flow within them; else one that has converged.
    """
    return _solve(lambda _: flow, guess, scene, scheme, scheme.density / scheme.dt, iterations)


def potential_flow(guess: Tensor, scene: Tensor, scheme: Scheme) -> Tensor:
    """A step from minus a flow to that flow has no advection or friction: it is an impulse."""
    return _solve(torch.neg, guess, scene, scheme, 2 * scheme.density / scheme.dt, None)


@constant
def _helmholtz(
    grid: torch.Size, rate: float, dtype: torch.dtype, device: torch.device
) -> Helmholtz:
    return Helmholtz(grid, rate, torch.empty(0, dtype=dtype, device=device))


def _solve(
    before: Callable[[Tensor], Tensor],
    guess: Tensor,
    scene: Tensor,
    scheme: Scheme,
    rate: float,
    iterations: int | None,
) -> Tensor:
    grid = guess.shape[1:]
    faces, velocity = geometry.boundary_faces(scene[None])
    # No iteration can mend the frame's rounding, which a float32 state made float64 keeps.
    faces = faces * geometry.masks(guess, len(grid)).movable.clamp(min=geometry.NO_WEIGHT)
    weights, velocity = rate * outlet.released(faces, scheme)[:, None], velocity[:, None]
    momentum = Momentum(weights, velocity, scheme)

    def residual(flow: Tensor) -> Tensor:
        return momentum.residual(torch.stack([before(flow), flow])[None, :, None])[0, 0]

    precondition = _helmholtz(grid, rate, guess.dtype, guess.device)
    if iterations and not guess.is_cpu:
        return best_within(residual, precondition, guess, iterations)
    fastest = geometry.fastest(guess[None], len(grid)).item()
    speed = max(velocity.abs().max().item(), fastest / 4)
    flow, converged = find_root(
        residual,
        precondition,
        guess,
        _TOLERANCE[guess.dtype] * rate * speed,
        iterations or _MOST_ITERATIONS,
    )
    if not converged and iterations is None:
        gains_energy = len(grid) == 3 and not scheme.conservative
        stabler = ', or set advection = "conservative"' * gains_energy
        raise ValueError(
            f"the classical solver does not converge on grid {format_shape(grid)}: the flow "
            f"crosses up to {fastest * scheme.dt:.3g} cells in dt={scheme.dt:g}. Lower the inflow "
            f"or dt, or widen the narrowest passage{stabler}"
        )
    return flow
