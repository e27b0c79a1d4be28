"""Launchers of csrc/cpu/dft.h and interleaved.h."""

import math
from collections.abc import Sequence

from torch import Tensor

from .. import memory, native
from ..spectral.cpu import plan_of_boxes

Box = tuple[tuple[int, ...], ...]


def dft(x: Tensor, box: Box) -> Tensor:
    batch, channels, *grid = x.shape
    z = memory.empty(x, (batch, channels, *map(len, box), 2))
    planar, tables = memory.empty(x, z.shape), plan_of_boxes(x, grid, (box,))
    fields = native.cpu_field(x), planar
    native.call("truncated_dft", x, (batch, channels), fields, plan=tables[:1])
    native.call("to_channels_first", x, (batch, channels, z.shape[2:].numel()), (planar, z))
    return z


def adjoint(z: Tensor, box: Box, grid: Sequence[int]) -> Tensor:
    batch, channels = z.shape[:2]
    shape = (batch, channels, *grid)
    x = memory.empty(z, shape, memory.channels_last_strides(shape))
    fields, tables = (native.cpu_field(z), x), plan_of_boxes(z, grid, (box,))
    native.call("truncated_dft_adjoint", z, (batch, channels), fields, plan=tables[:1])
    return x


def _product(z: Tensor, weight: Tensor, *others: Tensor | None) -> None:
    sizes = len(z), *weight.shape[:2], math.prod(weight.shape[2:-1])
    native.call("mode_product", z, sizes, (z.contiguous(), weight.contiguous(), *others))


def mode_product(z: Tensor, weight: Tensor) -> Tensor:
    y = memory.empty(z, (len(z), *weight.shape[1:]))
    _product(z, weight, y, None, None, None)
    return y


def mode_product_backward(
    grad: Tensor, z: Tensor, weight: Tensor, needs: Sequence[bool]
) -> tuple[Tensor, Tensor]:
    grad_z = memory.empty(z, z.shape if needs[0] else (0,))
    grad_weight = memory.empty(z, weight.shape if needs[1] else (0,))
    _product(z, weight, None, grad.contiguous(), grad_z, grad_weight)
    return grad_z, grad_weight
