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
    x, rest = pointwise_mlp(x, *weights[:4], None, None, False), iter(weights[8:])
    for activations, has_mlp, activate in blocks:
        y = fno_block(x, *islice(rest, 3), activations=activations, shifts=shifts)
        x = pointwise_mlp(y, *islice(rest, 4), x, next(rest), activate) if has_mlp else y
    return pointwise_mlp(x, *weights[4:8], None, None, False)
