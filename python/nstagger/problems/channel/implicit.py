"""The classical solver: it finds the flow whose MAC residual is zero.

At these Courant numbers a plain iteration diverges, so each step is solved by Anderson
acceleration. Its preconditioner, a Helmholtz decomposition of the residual, is exact for an empty
channel at rest.
"""

from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

from nstagger_kernels.constants import constant
from nstagger_kernels.parts import full_precision
from nstagger_kernels.shapes import format_shape

from ...classical.implicit import Implicit
from ...classical.iteration import anderson, restarted_anderson, settle
from ...classical.method import Rival
from . import geometry, outlet
from .geometry import Scheme
from .helmholtz import Helmholtz
from .momentum import Momentum

_MOST_ITERATIONS = 2000
# Of the residual's rms, relative to ρ U / dt.
_TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-9}


class Anderson(Implicit):
    def march(self, states: Tensor, iterations: int | None = None) -> Iterator[Tensor]:
        """With ``iterations``, each step takes the best flow within so many, converged or not."""
        problem = self.problem
        earlier, count = states, problem.flow_channels
        while True:
            flow = torch.lerp(earlier[:, :count], states[:, :count], 2)
            # Extrapolated pressure errors ring within the tolerance, and shake a steady force.
            flow[:, -1] = states[:, count - 1]
            guess = torch.cat([flow, problem.given_after(states[:, count:], 1)], 1)
            earlier, states = states, self.correct(states, guess, iterations)
            yield states

    def correct(self, states: Tensor, guess: Tensor, iterations: int | None) -> Tensor:
        problem = self.problem
        flow, scene = guess.tensor_split([problem.flow_channels], 1)
        if problem.outlet == "open":
            drifted = outlet.drifted(states[:, : problem.flow_channels], scene, [problem.dt])
            flow = outlet.with_potential(flow[:, None], drifted)[:, 0]
        # Launches cost a GPU more than arithmetic. Elsewhere each flow stops once it has converged.
        at_once = len(flow) if iterations and not flow.is_cpu else 1
        pieces = (x.split(at_once) for x in (states[:, : problem.flow_channels], flow, scene))
        flows = [
            _step(before, after, solids, problem._scheme, iterations)
            for before, after, solids in zip(*pieces, strict=True)
        ]
        return problem.adapter.as_states(torch.cat(flows), scene)

    def rivals(self, steps: int) -> Iterator[Iterable[Rival]]:
        return iter(())  # at any step it is far slower than the explicit method, and less accurate


def _step(
    flow: Tensor, guess: Tensor, scene: Tensor, scheme: Scheme, iterations: int | None
) -> Tensor:
    """For flows ``(B, channels, *grid)``, and their scenes one step later."""
    with full_precision(guess):
        return _solve(lambda _: flow, guess, scene, scheme, scheme.density / scheme.dt, iterations)


def potential_flow(guess: Tensor, scene: Tensor, scheme: Scheme) -> Tensor:
    """A step from minus a flow to that flow has no advection or friction: it is an impulse."""
    with full_precision(guess):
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
    grid = guess.shape[2:]
    faces, velocity = geometry.boundary_faces(scene)
    # No iteration can mend the frame's rounding, which a float32 state made float64 keeps.
    faces = faces * geometry.masks(guess, len(grid)).movable.clamp(min=geometry.NO_WEIGHT)
    weights, velocity = rate * outlet.left_open(faces, scheme)[:, None], velocity[:, None]
    momentum = Momentum(weights, velocity, scheme)

    def residual(flow: Tensor) -> Tensor:
        return momentum.residual(torch.stack([before(flow), flow], 1)[:, :, None])[:, 0]

    precondition = _helmholtz(grid, rate, guess.dtype, guess.device)
    if iterations and not guess.is_cpu:
        return settle(anderson(residual, precondition, guess), iterations)[0]
    fastest = geometry.fastest(guess, len(grid)).item()
    speed = max(velocity.abs().max().item(), fastest / 4)
    iterates, most = (
        restarted_anderson(residual, precondition, guess),
        iterations or _MOST_ITERATIONS,
    )
    flow, converged = settle(iterates, most, _TOLERANCE[guess.dtype] * rate * speed)
    if not converged and iterations is None:
        gains_energy = len(grid) == 3 and not scheme.conservative
        stabler = ', or set advection = "conservative"' * gains_energy
        raise ValueError(
            f"the classical solver does not converge on grid {format_shape(grid)}: the flow "
            f"crosses up to {fastest * scheme.dt:.3g} cells in dt={scheme.dt:g}. Lower the inflow "
            f"or dt, or widen the narrowest passage{stabler}"
        )
    return flow
