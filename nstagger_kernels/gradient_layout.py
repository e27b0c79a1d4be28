"""Keeping channels-last gradients away from a fault of torch.

On a CPU, the backward pass of ``instance_norm`` misreads a channels-last gradient of one sample
with two or three grid axes, and returns wrong numbers. Our ops make such gradients.
"""

from torch import Tensor


def with_contiguous_gradient(x: Tensor) -> Tensor:
    """An alias of ``x``. If it could be such a norm's result, its gradient arrives contiguous."""
    if x.requires_grad and x.is_cpu and x.dim() > 3 and len(x) == 1 and x.is_contiguous():
        return x.flatten().view_as(x)
    return x
