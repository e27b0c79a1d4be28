"""Extra weight on a residual's long waves, which spoil forces and which viscosity does not damp."""

import math

import torch
from torch import Tensor

# In cells. Longer waves weigh no more, so a loss means the same on every grid.
LONGEST_WEIGHTED = 64


def extra_loss(residual: Tensor, power: float) -> Tensor:
    """What this power of the inverse Laplacian adds to the mean square of ``(B, T, dims, *grid)``.

    The shortest waves keep their weight. The residual is zero on the frame, so it is periodic.
    """
    grid = residual.shape[3:]
    angles = [math.pi * torch.fft.fftfreq(size, device=residual.device) for size in grid]
    eigenvalues = sum(4 * angle.sin().square() for angle in torch.meshgrid(angles, indexing="ij"))
    least = (2 * math.sin(math.pi / LONGEST_WEIGHTED)) ** 2
    weights = (4 * len(grid) / torch.as_tensor(eigenvalues).clamp(min=least)) ** (2 * power) - 1
    modes = torch.fft.fftn(residual, dim=tuple(range(3, residual.dim())), norm="ortho")
    return (torch.view_as_real(modes).square().sum((2, -1)) * weights).flatten(2).mean(2)
