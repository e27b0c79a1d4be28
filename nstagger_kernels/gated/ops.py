"""``gated_block``."""

from collections.abc import Sequence
from functools import partial
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from .. import backends, precision, registration
from ..pointwise.ops import pointwise_mlp
from ..self_check import Probe
from ..shapes import check_field, check_operands
from ..spectral import routes
from ..spectral.layout import readable
from ..spectral.ops import check_block, fno_block, spectra_shape
from . import reference


def gated_block(
    x: Tensor,
    weight: Tensor,
    skip: Tensor,
    bias: Tensor,
    layers: Sequence[Tensor],
    gate: Tensor,
    *,
    activate: tuple[bool, bool] = (True, True),
    shifts: Sequence[int] | None = None,
) -> Tensor:
    """:func:`fno_block`, then :func:`pointwise_mlp` with ``x`` as its gated residual.

    In C++ and Triton it is one op, which moves and saves less. Elsewhere it is those two.

    Args:
        layers: The MLP's ``w1``, ``b1``, ``w2`` and ``b2``.
        activate: Whether GELU follows each half.
    """
    check_field(x)
    (w1, b1, w2, b2), (inner, outer) = layers, map(bool, activate)
    backend = backends.choose("spectral", routes.covering(x, weight.shape[:-3]), x)
    if backend in ("cpu", "triton") and backends.choose("gated", (backend,), x) == backend:
        weights = weight, skip, bias, w1, b1, w2, b2, gate
        dtype, fields, wide = precision.for_backend(backend, (x,), weights)
        operands = *fields, *wide
        shifts = [0] * (x.dim() - 2) if shifts is None else list(shifts)
        settings = inner, outer, shifts, registration.wants_gradient(*operands), backend
        return precision.narrow(_forward(*operands, *settings)[0], dtype)
    y = fno_block(x, weight, skip, bias, activations=int(inner), shifts=shifts)
    return pointwise_mlp(y, w1, b1, w2, b2, residual=x, gate=gate, activate=outer)


def _check(operands: Sequence[Tensor], shifts: Sequence[int]) -> None:
    x, weight, skip, bias, w1, b1, w2, b2, gate = operands
    check_field(x)
    check_block(x, weight, skip, bias, 0, shifts)
    width, middle, hidden = x.shape[1], weight.shape[-1], max(1, b1.numel())
    check_operands(
        precision.wide_like(x),
        w1=(w1, (hidden, middle)),
        b1=(b1, (hidden,)),
        w2=(w2, (width, hidden)),
        b2=(b2, (width,)),
        gate=(gate, (width,)),
    )


def _launcher(suffix: str, backend: str, x: Tensor) -> ModuleType:
    """It is counted as its two halves, so that a count does not depend on what was fused."""
    backends.record(f"pointwise_mlp{suffix}", backend)
    return registration.launcher("gated", f"fno_block{suffix}", backend, x)


def _run_forward(*arguments: Any) -> tuple[Tensor, ...]:
    *operands, inner, outer, shifts, save, backend = arguments
    _check(operands, shifts)
    return _launcher("", backend, operands[0]).forward(operands, inner, outer, shifts, save)


def _fake_forward(x: Tensor, weight: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    y, z = (registration.fake_channels_last(x, width) for width in weight.shape[-2:])
    return y, z if rest[-2] else x.new_empty(0), weight.new_empty(spectra_shape(x, weight))


def _run_backward(grad: Tensor, z: Tensor, spectra: Tensor, *arguments: Any) -> tuple[Tensor, ...]:
    *operands, inner, outer, shifts, backend = arguments
    _check(operands, shifts)
    x, weight = operands[:2]
    check_operands(x, grad=(grad, x.shape), z=(z, (len(x), weight.shape[-1], *x.shape[2:])))
    check_operands(weight, spectra=(spectra, spectra_shape(x, weight)))
    kernels = _launcher("_backward", backend, x)
    return tuple(kernels.backward(grad, z, spectra, operands, inner, outer, shifts))


def _fake_backward(*arguments: Any) -> tuple[Tensor, ...]:
    x, weight, *others = arguments[3:-4]
    return (
        registration.fake_channels_last(x, x.shape[1]),
        weight.new_empty_strided(weight.shape, readable(weight).stride()),
        *[t.new_empty(t.shape) for t in others],
    )


def _remember(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    *operands, inner, outer, shifts, _, backend = inputs
    ctx.settings = inner, outer, shifts, backend
    ctx.mark_non_differentiable(*output[1:])
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*output[1:], *operands)


def _differentiate(ctx: Any, grad: Tensor | None, *_: Any) -> tuple[Tensor | None, ...]:
    if grad is None:
        return (None,) * 14
    if torch.is_grad_enabled():
        inner, outer, shifts, _ = ctx.settings
        plain = partial(reference.gated_block, inner=inner, outer=outer, shifts=shifts)
        found = registration.reference_gradients(
            "gated_block", plain, ctx.saved_tensors[2:], (grad,)
        )
    else:
        every = _backward(grad, *ctx.saved_tensors, *ctx.settings)
        found = registration.selected(every, ctx.needs_input_grad[:9])
    return *found, *[None] * 5


def _probed(x: Tensor, weight: Tensor, skip: Tensor, bias: Tensor, *others: Tensor) -> Tensor:
    return gated_block(x, weight, skip, bias, others[:4], others[4])


_ARGUMENTS = (
    "Tensor x, Tensor weight, Tensor skip, Tensor bias, Tensor w1, Tensor b1, Tensor w2, "
    "Tensor b2, Tensor gate, bool inner, bool outer, int[] shifts"
)
_forward = registration.Op(
    f"gated_block({_ARGUMENTS}, bool save, str backend) -> (Tensor, Tensor, Tensor)",
    _run_forward,
    _fake_forward,
)
_backward = registration.Op(
    f"gated_block_backward(Tensor grad, Tensor z, Tensor spectra, {_ARGUMENTS}, str backend) "
    f"-> ({', '.join(['Tensor'] * 9)})",
    _run_backward,
    _fake_backward,
)
_forward.register_autograd(_differentiate, _remember)
_PROBED = [(2, 3, 6, 8), (4, 5, 2, 3, 2), (2, 3), (2,), (4, 2), (4,), (3, 4), (3,), (3,)]
backends.register_probes("gated", "triton", lambda: [Probe("gated_block", _probed, _PROBED)])
