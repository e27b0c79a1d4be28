"""``pointwise_mlp``."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import backends, precision, registration
from ..layout import with_contiguous_gradient
from ..self_check import Probe
from ..shapes import check_field, check_operands
from . import reference


def pointwise_mlp(
    x: Tensor,
    w1: Tensor,
    b1: Tensor,
    w2: Tensor,
    b2: Tensor,
    *,
    residual: Tensor | None = None,
    gate: Tensor | None = None,
    activate: bool = False,
    activation: str = "gelu",
) -> Tensor:
    """``w2 @ GELU(w1 @ x + b1) + b2 + gate * residual`` at each point, then GELU if ``activate``.

    The kernels never store the hidden layer.

    Args:
        x: ``(B, in, *grid)``.
        w1: ``(hidden, in)``.
        w2: ``(out, hidden)``.
        residual: ``(B, out, *grid)``; given together with ``gate``, ``(out,)``.
        activation: In place of GELU: ``relu``, ``leaky_relu``, ``tanh`` or ``silu``. Only the C++
            kernels have these.
    """
    check_field(x)
    x = with_contiguous_gradient(x)
    residual = None if residual is None else with_contiguous_gradient(residual)
    backend = backends.choose("pointwise", covering(activation) if x.shape[0] > 0 else (), x)
    dtype, (x, residual), (*layers, gate) = precision.for_backend(
        backend, (x, residual), (w1, b1, w2, b2, gate)
    )
    operands = x, *layers, residual, gate
    if backend != "reference":
        return precision.narrow(_forward(*operands, activate, backend, activation), dtype)
    _check(operands)
    backends.record("pointwise_mlp", backend)
    x, w1, b1, w2, b2, residual, gate = operands
    return reference.pointwise_mlp(x, w1, b1, w2, b2, residual, gate, activate, activation).to(
        dtype
    )


def covering(*activations: str) -> tuple[str, ...]:
    """The back ends that have all of these built in."""
    for name in activations:
        if name not in reference.BUILT_IN:
            raise ValueError(f"activation must be one of {reference.BUILT_IN}; got {name!r}")
    return ("cpu", "triton") if all(name == "gelu" for name in activations) else ("cpu",)


def _kind(backend: str, activation: str) -> tuple[str, ...]:
    """As a launcher's last arguments."""
    if backend not in covering(activation):
        raise ValueError(f"the {backend} kernels have no {activation}")
    return () if activation == "gelu" else (activation,)


def _check(operands: Sequence[Any]) -> tuple[int, ...]:
    """Returns the result's shape."""
    x, w1, b1, w2, b2, residual, gate = operands
    check_field(x)
    if w1.dim() != 2 or w2.dim() != 2 or w1.numel() == 0 or w2.numel() == 0:
        raise ValueError(
            f"w1 and w2 must be (out, in) matrices; got {tuple(w1.shape)} and {tuple(w2.shape)}"
        )
    if x.shape[1] != w1.shape[1]:
        raise ValueError(f"the input has {x.shape[1]} channels but w1 takes {w1.shape[1]}")
    if (residual is None) != (gate is None):
        raise ValueError("give residual and gate together, or neither")
    hidden, outputs = w1.shape[0], w2.shape[0]
    result = (x.shape[0], outputs, *x.shape[2:])
    check_operands(x, residual=(residual, result))
    check_operands(
        precision.wide_like(x),
        w1=(w1, w1.shape),
        b1=(b1, (hidden,)),
        w2=(w2, (outputs, hidden)),
        b2=(b2, (outputs,)),
        gate=(gate, (outputs,)),
    )
    return result


def _run_forward(*arguments: Any) -> Tensor:
    *operands, activate, backend, activation = arguments
    _check(operands)
    kernels = registration.launcher("pointwise", "pointwise_mlp", backend, operands[0])
    return kernels.forward(operands, activate, *_kind(backend, activation))


def _fake_forward(x: Tensor, w1: Tensor, b1: Tensor, w2: Tensor, *_: Any) -> Tensor:
    return registration.fake_channels_last(x, w2.shape[0])


def _run_backward(grad: Tensor, *arguments: Any) -> tuple[Tensor, ...]:
    *operands, activate, needs_x, backend, activation = arguments
    check_operands(operands[0], grad=(grad, _check(operands)))
    kernels = registration.launcher("pointwise", "pointwise_mlp_backward", backend, grad)
    return kernels.backward(grad, operands, activate, needs_x, *_kind(backend, activation))


def _fake_backward(grad: Tensor, x: Tensor, *arguments: Any) -> tuple[Tensor, ...]:
    *layers, _, gate, _, needs_x, _, _ = arguments
    return (
        registration.fake_channels_last(x, x.shape[1]) if needs_x else x.new_empty(0),
        *[t.new_empty(t.shape) for t in layers],
        x.new_empty(0) if gate is None else registration.fake_channels_last(x, grad.shape[1]),
        x.new_empty(0) if gate is None else gate.new_empty(gate.shape),
    )


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    *operands, ctx.activate, ctx.backend, ctx.kind = inputs
    ctx.save_for_backward(*operands)


def _differentiate(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    operands = ctx.saved_tensors
    if torch.is_grad_enabled():
        gradients = registration.reference_gradients(
            "pointwise_mlp",
            partial(reference.pointwise_mlp, activate=ctx.activate, kind=ctx.kind),
            operands,
            (grad,),
        )
    else:
        needs = ctx.needs_input_grad[:7]
        found = _backward(grad, *operands, ctx.activate, needs[0], ctx.backend, ctx.kind)
        gradients = registration.selected(found, needs)
    return *gradients, None, None, None


_OPERANDS = "Tensor x, Tensor w1, Tensor b1, Tensor w2, Tensor b2, Tensor? residual, Tensor? gate"
_forward = registration.Op(
    f"pointwise_mlp({_OPERANDS}, bool activate, str backend, str activation) -> Tensor",
    _run_forward,
    _fake_forward,
)
_backward = registration.Op(
    f"pointwise_mlp_backward(Tensor grad, {_OPERANDS}, bool activate, bool needs_x, str backend, "
    "str activation) -> (Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor)",
    _run_backward,
    _fake_backward,
)
_forward.register_autograd(_differentiate, _remember)


def _gated(x: Tensor, *others: Tensor) -> Tensor:
    *layers, residual, gate = others
    return pointwise_mlp(x, *layers, residual=residual, gate=gate, activate=True)


_PROBED = [(2, 3, 37), (4, 3), (4,), (5, 4), (5,), (2, 5, 37), (5,)]
backends.register_probes("pointwise", "triton", lambda: [Probe("pointwise_mlp", _gated, _PROBED)])
