"""Tensors that depend on a problem's settings alone, made once per dtype and device."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def cached_tensor(build: Callable[[Any], Tensor]) -> Callable[[Any, Tensor], Tensor]:
    """Turn ``build(problem)`` into a cached ``method(like)`` with the dtype and device of like."""

    @functools.lru_cache(maxsize=16)
    def placed(problem: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
        # One made in inference mode could never again take part in training.
        with torch.inference_mode(False):
            return build(problem).to(device, dtype)

    def method(problem: Any, like: Tensor) -> Tensor:
        return placed(problem, like.dtype.to_real(), like.device)

    return method
