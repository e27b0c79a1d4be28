"""The gated block, from its two halves, in a form that can be differentiated again."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..pointwise.reference import pointwise_mlp
from ..spectral.composed import fno_block


def gated_block(*operands: Any, inner: bool, outer: bool, shifts: Sequence[int]) -> Tensor:
    x, weight, skip, bias, w1, b1, w2, b2, gate = operands
    y = fno_block(x, weight, skip, bias, inner, shifts)
    return pointwise_mlp(y, w1, b1, w2, b2, x, gate, outer)
