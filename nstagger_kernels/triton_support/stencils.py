"""What the residuals' kernels share.

Their physics comes in a tensor, so that a new viscosity compiles nothing and float64 stays exact.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..constants import constant


@triton.jit
def times(value: tl.tensor, FACTOR: tl.constexpr) -> tl.tensor:
    """Triton would round a plain factor to float32."""
    return value * tl.full((1,), FACTOR, value.dtype)


@constant
def _held(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=dtype, device=device)


def numbers(like: Tensor, *values: float) -> Tensor:
    return _held(values, like.dtype, like.device)
