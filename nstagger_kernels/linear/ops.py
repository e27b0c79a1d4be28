"""``pointwise_linear``. On a GPU it is torch's, which is one product there already."""

from typing import Any

import torch
from torch import Tensor

from .. import backends, precision, registration
from ..pointwise import reference
from ..shapes import check_field, check_operands


def pointwise_linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """``weight @ x + bias`` at each point of ``(B, in, *grid)``. The weight is ``(out, in)``."""
    covered = x.numel() > 0 and weight.numel() > 0 and x.dtype in (torch.float32, torch.float64)
    covered = covered and not precision.autocasting(x)
    backend = backends.choose("linear", ("cpu",) if covered else (), x)
    if backend != "reference":
        return _forward(x, weight, bias, backend)
    backends.record("pointwise_linear", backend)
    return reference.pointwise_linear(x, weight, bias)


def _check(x: Tensor, weight: Tensor, bias: Tensor | None) -> None:
    check_field(x)
    check_operands(x, weight=(weight, (len(weight), x.shape[1])), bias=(bias, (len(weight),)))


def _run_forward(x: Tensor, weight: Tensor, bias: Tensor | None, backend: str) -> Tensor:
    _check(x, weight, bias)
    return registration.launcher("linear", "pointwise_linear", backend, x).forward(x, weight, bias)


def _run_backward(
    grad: Tensor, x: Tensor, weight: Tensor, needs_x: bool, backend: str
) -> tuple[Tensor, ...]:
    _check(x, weight, None)
    check_operands(x, grad=(grad, (len(x), len(weight), *x.shape[2:])))
    kernels = registration.launcher("linear", "pointwise_linear_backward", backend, x)
    return kernels.backward(grad, x, weight, needs_x)


def _fake_backward(_: Tensor, x: Tensor, weight: Tensor, needs_x: bool, __: str) -> Any:
    grad_x = registration.fake_channels_last(x, x.shape[1]) if needs_x else x.new_empty(0)
    return grad_x, x.new_empty(weight.shape), x.new_empty(weight.shape[0])


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    *operands, ctx.backend = inputs
    ctx.save_for_backward(*operands)


def _differentiate(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    operands, needs = ctx.saved_tensors, ctx.needs_input_grad[:3]
    if torch.is_grad_enabled():
        plain = reference.pointwise_linear
        return *registration.reference_gradients("pointwise_linear", plain, operands, (grad,)), None
    found = _backward(grad, *operands[:2], needs[0], ctx.backend)
    return *registration.selected(found, needs), None


_forward = registration.Op(
    "pointwise_linear(Tensor x, Tensor weight, Tensor? bias, str backend) -> Tensor",
    _run_forward,
    lambda x, weight, *_: registration.fake_channels_last(x, weight.shape[0]),
)
_backward = registration.Op(
    "pointwise_linear_backward(Tensor grad, Tensor x, Tensor weight, bool needs_x, str backend) "
    "-> (Tensor, Tensor, Tensor)",
    _run_backward,
    _fake_backward,
)
_forward.register_autograd(_differentiate, _remember)
