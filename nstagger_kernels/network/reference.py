"""A whole FNO in plain PyTorch."""

from collections.abc import Sequence
from itertools import islice

from torch import Tensor

from ..pointwise.reference import pointwise_mlp
from ..spectral.reference import fno_block


def fno(
    x: Tensor, *weights: Tensor, blocks: Sequence[tuple[int, bool, bool]], shifts: Sequence[int]
) -> Tensor:
    """The weights are the lifting's, the head's, then each block's.

    Args:
        blocks: For each, how often GELU follows its first half, whether it has an MLP, and whether
            GELU follows that.
    """
    w1, b1, w2, b2 = weights[:4]
    x, rest = pointwise_mlp(x, w1, b1, w2, b2, None, None, False), iter(weights[8:])
    for activations, has_mlp, activate in blocks:
        weight, skip, bias = islice(rest, 3)
        y = fno_block(x, weight, skip, bias, activations=activations, shifts=shifts)
        if has_mlp:
            w1, b1, w2, b2, gate = islice(rest, 5)
            y = pointwise_mlp(y, w1, b1, w2, b2, x, gate, activate)
        x = y
    w1, b1, w2, b2 = weights[4:8]
    return pointwise_mlp(x, w1, b1, w2, b2, None, None, False)
