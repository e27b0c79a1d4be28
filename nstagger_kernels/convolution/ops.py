"""``convolution``."""

import math
from typing import Any

import torch
from torch import Tensor

from .. import backends, precision, registration
from ..layout import with_contiguous_gradient
from ..shapes import check_field, check_operands
from . import reference

# Past this the transformed weights leave the cache, and torch's own kernels are faster.
_MOST_CHANNEL_PAIRS = 64 * 64


def covers(x: Tensor, weight: Tensor) -> bool:
    return (
        x.is_cpu
        and x.dtype in (torch.float32, torch.float64)
        and x.shape[0] > 0
        and math.prod(weight.shape[:2]) <= _MOST_CHANNEL_PAIRS
        and not precision.autocasting(x)
    )


def convolution(x: Tensor, weight: Tensor) -> Tensor:
    """torch's ``conv2d`` or ``conv3d`` with ``padding=1``, for a weight 3 points wide."""
    backend = backends.choose("convolution", ("cpu",) if covers(x, weight) else (), x)
    if backend != "reference":
        return _forward(with_contiguous_gradient(x), weight, backend)
    backends.record("convolution", backend)
    return reference.convolution(x, weight)


def _check(x: Tensor, weight: Tensor) -> None:
    check_field(x)
    if x.dim() == 3 or weight.dim() != x.dim() or weight.numel() == 0:
        raise ValueError(
            f"expected 2 or 3 grid axes and a weight (out, in, 3, 3[, 3]); got shapes "
            f"{tuple(x.shape)} and {tuple(weight.shape)}"
        )
    check_operands(x, weight=(weight, (len(weight), x.shape[1], *[3] * (x.dim() - 2))))


def _run_forward(x: Tensor, weight: Tensor, backend: str) -> Tensor:
    _check(x, weight)
    return registration.launcher("convolution", "convolution", backend, x).forward(x, weight)


def _fake_forward(x: Tensor, weight: Tensor, _: str) -> Tensor:
    return registration.fake_channels_last(x, weight.shape[0])


def _run_backward(
    grad: Tensor, x: Tensor, weight: Tensor, needs: list[bool], backend: str
) -> tuple[Tensor, Tensor]:
    _check(x, weight)
    check_operands(x, grad=(grad, (len(x), len(weight), *x.shape[2:])))
    kernels = registration.launcher("convolution", "convolution_backward", backend, x)
    return kernels.backward(grad, x, weight, needs)


def _fake_backward(
    grad: Tensor, x: Tensor, weight: Tensor, needs: list[bool], _: str
) -> tuple[Tensor, Tensor]:
    grad_x = registration.fake_channels_last(x, x.shape[1]) if needs[0] else x.new_empty(0)
    return grad_x, x.new_empty(weight.shape if needs[1] else (0,))


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    *operands, ctx.backend = inputs
    ctx.save_for_backward(*operands)


def _differentiate(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    operands, needs = ctx.saved_tensors, list(ctx.needs_input_grad[:2])
    if torch.is_grad_enabled():
        plain = reference.convolution
        return *registration.reference_gradients("convolution", plain, operands, (grad,)), None
    return *registration.selected(_backward(grad, *operands, needs, ctx.backend), needs), None


_forward = registration.Op(
    "convolution(Tensor x, Tensor weight, str backend) -> Tensor", _run_forward, _fake_forward
)
_backward = registration.Op(
    "convolution_backward(Tensor grad, Tensor x, Tensor weight, bool[2] needs, str backend) "
    "-> (Tensor, Tensor)",
    _run_backward,
    _fake_backward,
)
_forward.register_autograd(_differentiate, _remember)
