"""The two layouts in which the kernels read a weight ``(*modes, 2, in, out)`` in place."""

from torch import Tensor


def readable(weight: Tensor) -> Tensor:
    """Itself if it is dense, or a view of a dense complex ``(in, out, *modes)``; else a copy.

    Its gradient gets the same strides.
    """
    if weight.is_contiguous() or weight.movedim((-2, -1), (0, 1)).is_contiguous():
        return weight
    return weight.contiguous()
