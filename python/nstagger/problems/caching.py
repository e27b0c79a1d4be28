"""Tensors that depend on a problem's settings alone, made once per dtype and device."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from nstagger_kernels.constants import constant


def cached_tensor(build: Callable[[Any], Tensor]) -> Callable[[Any, Tensor], Tensor]:
    """Turn ``build(problem)`` into a cached ``method(like)`` with the dtype and device of like."""

    @constant
    def placed(problem: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
        return build(problem).to(device, dtype)

    def method(problem: Any, like: Tensor) -> Tensor:
        return placed(problem, like.dtype.to_real(), like.device)

    return method
