"""Launchers of csrc/cpu/dft.h and interleaved.h."""

import math
from collections.abc import Sequence

from torch import Tensor

from .. import memory, native
from ..spectral.cpu import plan_of_boxes

Box = tuple[tuple[int, ...], ...]


def _transform(kernel: str, source: Tensor, target: Tensor, grid: Sequence[int], box: Box) -> None:
    native.call(
        kernel, source, plan=plan_of_boxes(source, grid, (box,)).tables, batch=len(source),
        channels=source.shape[1], source=native.cpu_field(source), target=target,
    )  # fmt: skip


def dft(x: Tensor, box: Box) -> Tensor:
    z = memory.empty(x, (*x.shape[:2], *map(len, box), 2))
    _transform("truncated_dft", x, planar := memory.empty(x, z.shape), x.shape[2:], box)
    native.move_channels("to_channels_first", planar, z)
    return z


def adjoint(z: Tensor, box: Box, grid: Sequence[int]) -> Tensor:
    shape = (*z.shape[:2], *grid)
    x = memory.empty(z, shape, memory.channels_last_strides(shape))
    _transform("truncated_dft_adjoint", z, x, grid, box)
    return x


def _product(z: Tensor, weight: Tensor, **wanted: Tensor) -> None:
    native.call(
        "mode_product", z, batch=len(z), inputs=len(weight), outputs=weight.shape[1],
        modes=math.prod(weight.shape[2:-1]), x=z.contiguous(), weight=weight.contiguous(),
        **dict.fromkeys(("y", "grad", "grad_x", "grad_weight")) | wanted,
    )  # fmt: skip


def mode_product(z: Tensor, weight: Tensor) -> Tensor:
    y = memory.empty(z, (len(z), *weight.shape[1:]))
    _product(z, weight, y=y)
    return y


def mode_product_backward(
    grad: Tensor, z: Tensor, weight: Tensor, needs: Sequence[bool]
) -> tuple[Tensor, Tensor]:
    grad_z = memory.empty(z, z.shape if needs[0] else (0,))
    grad_weight = memory.empty(z, weight.shape if needs[1] else (0,))
    _product(z, weight, grad=grad.contiguous(), grad_x=grad_z, grad_weight=grad_weight)
    return grad_z, grad_weight
