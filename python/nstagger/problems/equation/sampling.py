"""Drawing parameters and random fields."""

import math

import numpy as np
import torch
from torch import Tensor

from ..domain import Grid
from .statement import Draw, Statement


def drawn(statement: Statement, draw: Draw, count: int, seed: int) -> Tensor:
    """To broadcast against ``(count, *shape)``. A larger count begins with the same ones."""
    random = np.random.default_rng([seed, draw.channel])
    if draw.kind == "random_field":
        return _field(statement, draw, count, random)
    shares = torch.from_numpy(random.random((count, *[1] * len(statement.axes))))
    if draw.kind == "log_uniform":
        return draw.low * (draw.high / draw.low) ** shares
    return draw.low + (draw.high - draw.low) * shares


def _field(statement: Statement, draw: Draw, count: int, random: np.random.Generator) -> Tensor:
    """Gaussian with covariance ``exp(-r² / length²)``, less its mean, and eased to wall values."""
    space = Grid(*statement.axes)
    basis, dims = statement.basis(["t"]), tuple(range(1, len(space.shape) + 1))
    curvature = basis.curvature
    above_lowest = (curvature - curvature[curvature > 0].min()).clamp(min=0)
    spread = (-above_lowest * min(draw.length, 1e50) ** 2 / 8).exp() * (curvature > 0)
    noise = torch.from_numpy(random.standard_normal((count, 1, *space.shape)))
    field = basis.to_fields(spread * basis.to_modes(noise))[:, 0]
    if draw.low is None:
        field, low, high = field / field.std(dims, correction=0, keepdim=True), -math.inf, math.inf
    else:
        low, high, swing = draw.low, draw.high, field.abs().amax(dims, keepdim=True)
        field = ((low + high) / 2 + (high - low) / 2 * field / swing).clamp(low, high)
    for axis, places in zip(space.axes, space.coordinates(), strict=True):
        for side, wall in enumerate(() if axis.is_periodic else axis.walls(draw.channel)):
            if wall.kind == "value" and math.isfinite(wall.amount) and draw.length:
                distance = (places - axis.start - side * axis.length).abs()
                value = min(max(wall.amount, low), high)
                eased = (distance / min(draw.length, axis.length / 4) * 2).tanh()
                field = value + (field - value) * eased
    return field
