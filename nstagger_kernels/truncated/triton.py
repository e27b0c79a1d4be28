"""The truncated DFT as the spectral layer's products along each axis, with tables of its own."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .. import memory, native
from ..constants import constant
from ..spectral.tables import waves
from ..spectral.triton import Analysis, Synthesis
from ..triton_support.launch import Target, kind_of

Box = tuple[tuple[int, ...], ...]


@constant
def _plan(shape: tuple[int, ...], box: Box, *kind: Any) -> tuple[Analysis, Synthesis, list[Tensor]]:
    target, last = Target(*kind), len(box) - 1
    tables = [
        waves(points, kept, axis == last).flatten(0, 1).to(target.device, target.wide)
        for axis, (points, kept) in enumerate(zip(shape[2:], box, strict=True))
    ]
    return Analysis(target, shape, tables), Synthesis(target, shape, tables), tables


def dft(x: Tensor, box: Box) -> Tensor:
    with native.on_device(x):
        planar = _plan(tuple(x.shape), box, *kind_of(x))[0](native.channels_last(x))
    planar = planar.view(len(x), 2, *map(len, box), x.shape[1])
    return planar.transpose(1, -1).contiguous()


def adjoint(z: Tensor, box: Box, grid: Sequence[int]) -> Tensor:
    shape = (*z.shape[:2], *grid)
    x = memory.empty(z, shape, memory.channels_last_strides(shape))
    with native.on_device(z):
        _plan(shape, box, *kind_of(z))[1](z.transpose(1, -1).contiguous(), x)
    return x
