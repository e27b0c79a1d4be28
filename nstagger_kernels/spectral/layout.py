"""The layouts in which the kernels read a spectral weight in place.

A weight is ``(*modes, 2, in, out)``, or it is in corners as the original FNO scripts keep it. Each
corner is real, ``(in, out, *modes, 2)``, with frequencies 0 to ``m - 1`` or ``-m`` to -1 on each
leading axis. The first axis's sign alternates fastest, starting from the positive corner.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

Weight = Tensor | Sequence[Tensor]


class GatedMlp(NamedTuple):
    """What may follow a block, with the block's input as its gated residual."""

    layers: Sequence[Tensor]
    gate: Tensor
    activate: bool


def parts_of(weight: Weight) -> Sequence[Tensor]:
    return (weight,) if isinstance(weight, Tensor) else weight


def planar_shape(weight: Weight) -> tuple[int, ...]:
    """That of :func:`joined`."""
    if isinstance(weight, Tensor):
        return weight.shape
    shape = weight[0].shape
    return *[2 * m for m in shape[2:-2]], *shape[2:][-2:], *shape[:2]


def joined(weight: Weight) -> Tensor:
    """As one ``(*modes, 2, in, out)``."""
    if isinstance(weight, Tensor):
        return weight
    for axis in range(2, weight[0].dim() - 2):
        weight = [torch.cat(pair, axis) for pair in zip(weight[1::2], weight[::2], strict=True)]
    return weight[0].movedim((0, 1), (-2, -1))


def readable(weight: Tensor) -> Tensor:
    """Itself if it is dense, or a view of a dense complex ``(in, out, *modes)``; else a copy.

    Its gradient gets the same strides.
    """
    if weight.is_contiguous() or weight.movedim((-2, -1), (0, 1)).is_contiguous():
        return weight
    return weight.contiguous()
