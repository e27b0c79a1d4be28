"""The truncated DFT of one axis as a real matrix.

A complex axis of modes is ``(part, mode)``, and a complex axis of points ``(point, part)``. So on
channels-last data each axis's result is, as it lies in memory, the next one's input.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..constants import constant


def waves(points: int, frequencies: Sequence[int], is_real: bool) -> Tensor:
    """``(2, modes, points)``, or with twice the columns if the points are complex. In float64."""
    steps = (
        torch.tensor(frequencies, device="cpu")[:, None]
        * torch.arange(points, device="cpu")
        % points
    )
    angle = steps.double() * (2 * math.pi / points)
    # Exactly zero where they should be.
    cosine = angle.cos() * (4 * steps % (2 * points) != points)
    sine = angle.sin() * (2 * steps % points != 0)
    if is_real:
        return torch.stack([cosine, -sine])
    return torch.stack([torch.stack([cosine, sine], 2), torch.stack([-sine, cosine], 2)]).flatten(2)


@constant
def table(
    points: int,
    modes: int,
    shift: int | None,
    inverse: bool,
    dtype: torch.dtype,
    device: torch.device,
) -> Tensor:
    """From points to modes, or with ``inverse`` the transpose of the way back.

    ``shift`` is None on the last axis, where the points are real.
    """
    lowest = 0 if shift is None else shift - modes // 2
    matrix = waves(points, range(lowest, lowest + modes), shift is None)
    if shift is None and inverse:  # a mode stands for its conjugate too
        matrix *= 1 + (2 * torch.arange(modes, device="cpu") % points != 0)[:, None]
    return (matrix / (points if inverse else 1)).reshape(2 * modes, -1).to(device, dtype)
