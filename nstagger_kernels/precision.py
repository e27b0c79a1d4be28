"""Kernels work in float32 or float64, whatever autocast or a half-precision input asks."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

_HALVES = (torch.float16, torch.bfloat16)


def autocasting(x: Tensor) -> bool:
    return (
        torch.is_autocast_enabled("cpu")
        if x.is_cpu
        else not x.is_meta and torch.is_autocast_enabled(x.device.type)
    )


def widen(x: Tensor, *others: Tensor | None) -> tuple[torch.dtype, list[Any]]:
    """The result's dtype, and the operands with half precision raised to float32.

    Under autocast the result is float32 too, as it is for torch's own transforms and losses.
    """
    if not x.is_floating_point():
        raise TypeError(f"expected a real floating-point tensor, got {x.dtype}; use .float()")
    autocast = autocasting(x)
    if x.dtype not in _HALVES and not autocast:
        return x.dtype, [x, *others]
    wide = [t.float() if t is not None and t.dtype in _HALVES else t for t in (x, *others)]
    return (torch.float32 if autocast and x.dtype in _HALVES else x.dtype), wide


def narrow(result: Tensor, dtype: torch.dtype) -> Tensor:
    """Undoes :func:`widen`."""
    return result if result.dtype == dtype else result.to(dtype)


def full_precision(x: Tensor) -> contextlib.AbstractContextManager[Any]:
    if autocasting(x):
        return torch.autocast(x.device.type, enabled=False)
    return contextlib.nullcontext()


@contextlib.contextmanager
def without_tf32() -> Iterator[None]:
    """For comparing numbers: a GPU's products and convolutions keep float32's accuracy."""
    matmul, cudnn = torch.backends.cuda.matmul, torch.backends.cudnn
    switches: list[tuple[Any, str, Any]]
    if hasattr(cudnn, "conv"):  # from torch 2.9 on, where the older flags may raise
        switches = [(owner, "fp32_precision", "ieee") for owner in (matmul, cudnn.conv)]
    else:
        switches = [(owner, "allow_tf32", False) for owner in (matmul, cudnn)]
    with contextlib.ExitStack() as undo:
        for owner, name, off in switches:
            undo.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, off)
        yield
