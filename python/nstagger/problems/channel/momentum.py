"""The equations of a step: the fused residual, and the friction that a sharp surface adds to it.

The paper's stencil gives the first faces within a solid its velocity, so in 2D the flow stops
sliding half a cell inside the outline that it cannot cross. A sharp surface mirrors the flow about
that outline instead, as Harlow and Welch's ghost values do.
"""

import torch
from torch import Tensor

import nstagger_kernels as nk

from . import geometry
from .geometry import Scheme


class Momentum:
    """For the scenes that end each step. Operands are ``(B, T - 1, dims, *grid)``.

    Args:
        weights: Of the slip on a boundary face, and zero on a fluid one.
        wall_velocity: Of the boundary faces.
        solids: The faces whose sharp surface counts; by default all within the frame.
    """

    def __init__(
        self, weights: Tensor, wall_velocity: Tensor, scheme: Scheme, solids: Tensor | None = None
    ) -> None:
        self._weights, self._wall_velocity, self._scheme = weights, wall_velocity, scheme
        self._whole = (1,) * (weights.dim() - 3)
        if scheme.sharp:
            fluid = weights == 0
            if solids is None:
                solids = ~fluid * geometry.masks(weights, 2).movable
            ghosts = scheme.viscosity * ghost_weights(solids)
            self._grip, self._drive = (_beside(x) * fluid for x in (ghosts, ghosts * wall_velocity))

    def residual(self, lanes: Tensor, factors: tuple[int, ...] | None = None) -> Tensor:
        """Of a flow's lanes ``(B, T, S, channels, ...)``, by default one for the whole grid."""
        factors = factors or self._whole
        found = nk.mac_residual(
            lanes, self._weights, self._wall_velocity, factors=factors, **self._scheme.fluid
        )
        return found + self.friction(lanes, factors) if self._scheme.sharp else found

    def losses(self, lanes: Tensor, factors: tuple[int, ...]) -> Tensor:
        """As ``mac_loss``."""
        if not self._scheme.sharp:
            return nk.mac_loss(
                lanes, self._weights, self._wall_velocity, factors=factors, **self._scheme.fluid
            )
        squares = self.residual(lanes, factors)[..., 1:-1, 1:-1].square()
        fluid = self._weights[..., 1:-1, 1:-1] == 0
        means = [(squares * side).flatten(2).mean(2) for side in (fluid, ~fluid)]
        return torch.stack([2 * means[0], means[1]], 2)

    def friction(self, lanes: Tensor, factors: tuple[int, ...]) -> Tensor:
        """What a sharp surface adds to the residual on the fluid faces beside it."""
        potential = nk.reconstruct(lanes[:, :, :, :1].flatten(0, 1), factors)
        potential = potential.unflatten(0, lanes.shape[:2])
        middle = geometry.velocity(potential[:, :-1] + potential[:, 1:], 2) / 2
        return self._grip * middle - self._drive


def boundaries(scenes: Tensor) -> tuple[Tensor, Tensor]:
    """The boundary faces and their velocity, of scenes ``(B, T, ...)``."""
    faces, velocity = geometry.boundary_faces(scenes.flatten(0, 1))
    return faces.unflatten(0, scenes.shape[:2]), velocity.unflatten(0, scenes.shape[:2])


def ghost_weights(solids: Tensor) -> Tensor:
    """The Laplacian's weight for a solid face, and for the solid ones before and behind it."""
    ends = [part.roll(1, c - 2) + part.roll(-1, c - 2) for c, part in enumerate(solids.unbind(-3))]
    return solids * (0.5 + 0.25 * torch.stack(ends, -3))


def _beside(faces: Tensor) -> Tensor:
    """The sum of the two faces on either side, across each component."""
    sums = [x.roll(1, -1 - c) + x.roll(-1, -1 - c) for c, x in enumerate(faces.unbind(-3))]
    return torch.stack(sums, -3)
