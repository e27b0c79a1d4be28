"""Whole networks op by op, in a form that can be differentiated again."""

from collections.abc import Sequence
from itertools import islice
from typing import Any, NamedTuple

from torch import Tensor
from torch.nn import functional

from ..convolution.reference import convolution
from ..pointwise.reference import pointwise_linear, pointwise_mlp
from ..spectral.composed import fno_block
from ..spectral.layout import joined


class Design(NamedTuple):
    """
    Attributes:
        ends: How many tensors the lifting and the head have: 4 or 0.
        corners: Of each spectral weight, or 0 if it is one tensor.
        blocks: For each, how often the activation follows its first half, whether it has an MLP,
            and whether the activation follows that.
        kinds: The activations of the lifting, the blocks and the head.
    """

    ends: tuple[int, int]
    corners: int
    blocks: Sequence[tuple[int, bool, bool]]
    shifts: Sequence[int]
    kinds: Sequence[str]


def fno(design: Design, x: Tensor, *weights: Tensor) -> Tensor:
    """The weights are the lifting's, the head's, then each block's."""

    def end(x: Tensor, layers: Sequence[Tensor], kind: str) -> Tensor:
        operands: Any = *layers, None, None, False, kind
        return pointwise_mlp(x, *operands) if layers else x

    rest = iter(weights)
    lifting, head = (list(islice(rest, count)) for count in design.ends)
    x = end(x, lifting, design.kinds[0])
    for activations, has_mlp, activate in design.blocks:
        weight = joined(list(islice(rest, design.corners))) if design.corners else next(rest)
        skip, bias = islice(rest, 2)
        y = fno_block(x, weight, skip, bias, activations, design.shifts, design.kinds[1])
        if has_mlp:
            w1, b1, w2, b2, gate = islice(rest, 5)
            y = pointwise_mlp(y, w1, b1, w2, b2, x, gate, activate)
        x = y
    return end(x, head, design.kinds[2])


def unet(
    x: Tensor,
    lifting: Sequence[Tensor],
    down: Sequence[Sequence[Tensor]],
    up: Sequence[Sequence[Tensor]],
    head: Sequence[Tensor],
) -> Tensor:
    """Levels are joined by means of up to two points an axis, and by linear interpolation."""

    def block(x: Tensor, operands: Sequence[Tensor]) -> Tensor:
        kernel, w1, b1, w2, b2, gate = operands
        return pointwise_mlp(y := convolution(x, kernel), w1, b1, w2, b2, y, gate, False)

    pool, mode = (
        (functional.avg_pool2d, "bilinear")
        if x.dim() == 4
        else (functional.avg_pool3d, "trilinear")
    )
    skips = [block(pointwise_linear(x, *lifting), down[0])]
    for operands in down[1:]:
        window = [min(n, 2) for n in skips[-1].shape[2:]]
        skips.append(block(pool(skips[-1], window, ceil_mode=True), operands))
    x = skips.pop()
    for (narrow, *operands), skip in zip(up[::-1], skips[::-1], strict=True):
        finer = functional.interpolate(pointwise_linear(x, narrow), scale_factor=2, mode=mode)
        x = block(skip + finer[tuple(map(slice, skip.shape))], operands)
    return pointwise_linear(x, *head)
