"""Kernels work in float32 or float64. Under autocast, Triton's keep fields in half precision."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from .torch_state import allows_tf32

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


def precision_in_force(device: torch.device) -> tuple[Any, ...]:
    """The settings that a CUDA graph would freeze: autocast's dtype, and where TF32 is allowed."""
    is_on = torch.is_autocast_enabled(device.type)
    cudnn = torch.backends.cudnn
    convolutions = cudnn.conv.fp32_precision if hasattr(cudnn, "conv") else cudnn.allow_tf32
    return is_on and torch.get_autocast_dtype(device.type), allows_tf32(), convolutions


@contextlib.contextmanager
def without_tf32() -> Iterator[None]:
    """For comparing numbers: a GPU's products and convolutions keep float32's accuracy."""
    cudnn, mkldnn = torch.backends.cudnn, cast(Any, torch.backends.mkldnn)
    owners: list[Any] = []
    # From torch 2.9 on there are two sets of flags, and reading the older raises if they disagree.
    if hasattr(cudnn, "conv"):
        owners = [torch.backends.cuda.matmul, mkldnn.matmul, cudnn.conv, cudnn.rnn]
    with contextlib.ExitStack() as undo:
        for owner in owners:
            undo.callback(setattr, owner, "fp32_precision", owner.fp32_precision)
        with contextlib.suppress(RuntimeError):
            if (matmul := torch.get_float32_matmul_precision()) != "highest":
                undo.callback(torch.set_float32_matmul_precision, matmul)
                torch.set_float32_matmul_precision("highest")
        with contextlib.suppress(RuntimeError):
            undo.callback(setattr, cudnn, "allow_tf32", cudnn.allow_tf32)
            cudnn.allow_tf32 = False
        for owner in owners:
            owner.fp32_precision = "ieee"
        yield
