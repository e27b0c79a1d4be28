"""Kernels work in float32 or float64. Under autocast, Triton's keep fields in half precision."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

_HALVES = (torch.float16, torch.bfloat16)
_SINGLE_OR_LESS = (torch.float32, *_HALVES)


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
    return (torch.float32 if autocast and x.dtype in _HALVES else x.dtype), widened((x, *others))


def for_backend(
    backend: str, fields: Sequence[Any], weights: Sequence[Any]
) -> tuple[torch.dtype, list[Any], list[Any]]:
    """As :func:`widen`, but under autocast Triton's fields and result get autocast's dtype."""
    x = fields[0]
    if backend != "triton" or not autocasting(x) or x.dtype not in _SINGLE_OR_LESS:
        dtype, operands = widen(*fields, *weights)
        return dtype, operands[: len(fields)], operands[len(fields) :]
    dtype = torch.get_autocast_dtype(x.device.type)
    halves = [t.to(dtype) if t is not None and t.dtype in _SINGLE_OR_LESS else t for t in fields]
    return dtype, halves, widened(weights)


def widened(tensors: Sequence[Any]) -> list[Any]:
    return [t.float() if t is not None and t.dtype in _HALVES else t for t in tensors]


def wide_like(x: Tensor) -> Tensor:
    """A tensor with the device and dtype of the weights and spectra that go with this field."""
    return x.new_empty(0, dtype=torch.float32) if x.dtype in _HALVES else x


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
