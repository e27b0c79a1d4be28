"""The spectral convolution as real matrix products, for exports: ONNX has no complex tensors."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .reference import frequencies


def spectral_conv(x: Tensor, weight: Tensor, shifts: Sequence[int]) -> Tensor:
    grid, modes = x.shape[2:], weight.shape[:-3]
    last = len(grid) - 1

    def basis(axis: int, shift: int) -> tuple[Tensor, Tensor]:
        """Cosines and sines, ``(points, modes)``."""
        n = grid[axis]
        k = frequencies(modes, axis, x.device) + shift + n
        turns = torch.arange(n, device=x.device)[:, None] * k % n
        angle = turns.to(x.dtype) * (2 * math.pi / n)
        return angle.cos(), angle.sin()

    def along(axis: int, re: Tensor, im: Tensor, cos: Tensor, sin: Tensor) -> tuple[Tensor, Tensor]:
        re, im = re.transpose(axis + 2, -1), im.transpose(axis + 2, -1)
        re, im = re @ cos - im @ sin, re @ sin + im @ cos
        return re.transpose(axis + 2, -1), im.transpose(axis + 2, -1)

    last_cos, last_sin = basis(last, 0)
    re, im = x @ last_cos, -(x @ last_sin)
    for axis in range(last):
        cos, sin = basis(axis, 0)
        re, im = along(axis, re, im, cos, -sin)

    re, im = (part.flatten(2).permute(2, 0, 1) for part in (re, im))
    w_re, w_im = weight.flatten(0, last).unbind(1)
    re, im = re @ w_re - im @ w_im, re @ w_im + im @ w_re
    re, im = (part.permute(1, 2, 0).unflatten(2, modes) for part in (re, im))

    for axis in range(last):
        cos, sin = basis(axis, shifts[axis])
        re, im = along(axis, re, im, cos.T, sin.T)
    has_conjugate = 2 * torch.arange(modes[-1], device=x.device) % grid[-1] != 0
    scale = (1 + has_conjugate.to(x.dtype)) / math.prod(grid)
    return (re * scale) @ last_cos.T - (im * scale) @ last_sin.T
