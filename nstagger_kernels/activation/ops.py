"""``gelu``."""

from typing import Any

import torch
from torch import Tensor

from .. import backends, registration
from ..shapes import check_operands
from . import reference


def gelu(x: Tensor) -> Tensor:
    """Of any shape. The result keeps the input's order of axes in memory, as torch's does."""
    covered = x.numel() > 0 and x.dtype in (torch.float32, torch.float64)
    backend = backends.choose("activation", ("cpu",) if covered else (), x)
    if backend == "reference":
        backends.record("gelu", backend)
        return reference.gelu(x)
    order = sorted(range(x.dim()), key=x.stride, reverse=True)
    return _forward(x.permute(order), backend).permute([order.index(a) for a in range(x.dim())])


def _run_forward(x: Tensor, backend: str) -> Tensor:
    return registration.launcher("activation", "gelu", backend, x).forward(x)


def _run_backward(grad: Tensor, x: Tensor, backend: str) -> Tensor:
    check_operands(x, grad=(grad, x.shape))
    return registration.launcher("activation", "gelu_backward", backend, x).backward(grad, x)


def _fake(x: Tensor, *_: Any) -> Tensor:
    return x.new_empty(x.shape)


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    x, ctx.backend = inputs
    ctx.save_for_backward(x)


def _differentiate(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    if torch.is_grad_enabled():
        found = registration.reference_gradients("gelu", reference.gelu, ctx.saved_tensors, (grad,))
        return *found, None
    return _backward(grad, *ctx.saved_tensors, ctx.backend), None


_forward = registration.Op("gelu(Tensor x, str backend) -> Tensor", _run_forward, _fake)
_backward = registration.Op(
    "gelu_backward(Tensor grad, Tensor x, str backend) -> Tensor", _run_backward, _fake
)
_forward.register_autograd(_differentiate, _remember)
