"""Drawing parameters and random fields."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..domain import Grid
from .discretisation import at_wall
from .statement import Draw, Statement
from .symbols import Expression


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
    """Gaussian with covariance ``exp(-r² / length²)``, less its mean."""
    space = Grid(*statement.axes)
    basis, dims = statement.basis(["t"]), tuple(range(1, len(space.shape) + 1))
    curvature = basis.curvature
    above_lowest = (curvature - curvature[curvature > 0].min()).clamp(min=0)
    spread = (-above_lowest * min(draw.length, 1e50) ** 2 / 8).exp() * (curvature > 0)
    noise = torch.from_numpy(random.standard_normal((count, 1, *space.shape)))
    field = basis.to_fields(spread * basis.to_modes(noise))[:, 0]
    if draw.low is None:
        return field / field.std(dims, correction=0, keepdim=True)
    low, high, swing = draw.low, draw.high, field.abs().amax(dims, keepdim=True)
    return ((low + high) / 2 + (high - low) / 2 * field / swing).clamp(low, high)


def eased(
    statement: Statement, draw: Draw, field: Tensor, values: Callable[[Expression], Tensor]
) -> Tensor:
    """A random field that meets its walls' values, as far as its range allows."""
    low, high = (-math.inf, math.inf) if draw.low is None else (draw.low, draw.high)
    walls, space = statement.walls(statement.channels[draw.channel]), Grid(*statement.axes)
    for index, (axis, places) in enumerate(zip(space.axes, space.coordinates(), strict=True)):
        for side, wall in enumerate(walls[index] or ()):
            if wall.kind == "value" and draw.length:
                distance = (places - axis.start - side * axis.length).abs()
                value = values(at_wall(wall.amount, index, side)).clamp(low, high)
                share = (distance / min(draw.length, axis.length / 4) * 2).tanh()
                field = value + (field - value) * share
    return field
