"""The truncated DFT of one axis as a real matrix.

A complex axis of modes is ``(part, mode)``, and a complex axis of points ``(point, part)``. So on
channels-last data each axis's result is, as it lies in memory, the next one's input.
"""

import math

import torch
from torch import Tensor

from ..constants import constant


def _turns(points: int, modes: int, lowest: int) -> tuple[Tensor, Tensor]:
    """Cosine and sine ``(modes, points)``, exactly zero where they should be."""
    frequency = torch.arange(lowest, lowest + modes, device="cpu")
    steps = frequency[:, None] * torch.arange(points, device="cpu") % points
    angle = steps.double() * (2 * math.pi / points)
    return angle.cos() * (4 * steps % (2 * points) != points), angle.sin() * (
        2 * steps % points != 0
    )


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
    if shift is None:
        cosine, sine = _turns(points, modes, 0)
        matrix = torch.stack([cosine, -sine])
        if inverse:  # a mode stands for its conjugate too
            matrix *= 1 + (2 * torch.arange(modes, device="cpu") % points != 0)[:, None]
    else:
        cosine, sine = _turns(points, modes, shift - modes // 2)
        matrix = torch.stack([torch.stack([cosine, sine], 2), torch.stack([-sine, cosine], 2)])
    return (matrix / (points if inverse else 1)).reshape(2 * modes, -1).to(device, dtype)
