"""``spectral_conv``, ``fno_block`` and ``gated_block``: one op with more and more operands."""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from .. import backends, precision, registration, torch_state
from ..layout import with_contiguous_gradient
from ..pointwise import reference as pointwise
from ..pointwise.ops import pointwise_mlp
from ..self_check import Probe
from ..shapes import check_field, check_operands, format_shape, mode_capacity
from . import composed, portable, reference, routes
from .layout import GatedMlp, readable

_NO_MLP = (None,) * 5


def spectral_conv(
    x: Tensor,
    weight: Tensor,
    *,
    shifts: Sequence[int] | None = None,
    grid: Sequence[int] | None = None,
) -> Tensor:
    """Multiply the lowest Fourier modes of ``x`` by a complex matrix each, and drop the rest.

    Args:
        x: ``(B, in, *grid)``, with 1 to 3 grid axes.
        weight: Real, ``(*modes, 2, in, out)``, real part first. Index ``j`` of a leading axis with
            ``m`` modes is frequency ``j - m // 2``; on the last axis it is frequency ``j``. As in
            NumPy's ``irfft``, imaginary parts at its frequency 0 and Nyquist are ignored.
        shifts: Per axis, -1, 0 or 1: the result of frequency ``k`` is written to ``k + shift``.
            Only for reproducing neuraloperator 2.0.0 on odd axes; 0 on the last axis.
        grid: Another size for the result. As in neuraloperator, the end of each axis of the
            spectrum is cut or filled with zeros.
    """
    if grid is None:
        return fno_block(x, weight, None, None, activations=0, shifts=shifts)
    check_field(x)
    dtype, (x, weight) = precision.widen(x, weight)
    check_block(x, weight, None, None, 0, shifts := shifts or [0] * (x.dim() - 2))
    if len(grid) != x.dim() - 2 or min(grid) < 1:
        raise ValueError(f"grid needs a positive size for each of {x.dim() - 2} axes; got {grid}")
    is_plain = backends.choose("spectral", routes.covering(x, weight.shape[:-3]), x) == "reference"
    if is_plain:
        backends.record("spectral_conv", "reference")
    with precision.full_precision(x):
        return (
            (reference if is_plain else composed).spectral_conv(x, weight, shifts, grid).to(dtype)
        )


def fno_block(
    x: Tensor,
    weight: Tensor,
    skip: Tensor | None,
    bias: Tensor | None,
    *,
    activations: int = 1,
    shifts: Sequence[int] | None = None,
) -> Tensor:
    """``GELU(spectral_conv(x, weight) + skip @ x + bias)``.

    Args:
        skip: ``(out, in)``, applied at each point.
        bias: ``(out,)``.
        activations: How often GELU is applied: 0, 1, or 2 as in neuraloperator's plain block.
    """
    check_field(x)
    x = with_contiguous_gradient(x)
    shifts = [0] * (x.dim() - 2) if shifts is None else list(shifts)
    backend = backends.choose("spectral", routes.covering(x, weight.shape[:-3]), x)
    dtype, (x,), (weight, skip, bias) = precision.for_backend(backend, (x,), (weight, skip, bias))
    save = registration.wants_gradient(x, weight, skip, bias)
    if backend != "reference" and (backend != "cuda" or backends.is_available("triton")):
        settings = activations, False, shifts, save, backend
        return precision.narrow(_forward(x, weight, skip, bias, *_NO_MLP, *settings)[0], dtype)

    check_block(x, weight, skip, bias, activations, shifts)
    with precision.full_precision(x):
        if backend != "reference":
            y = _forward(x, weight, None, None, *_NO_MLP, 0, False, shifts, save, backend)[0]
        elif torch.compiler.is_exporting() or torch.jit.is_tracing() or x.shape[0] == 0:
            # ONNX has no complex tensors, and FFT libraries refuse an empty batch.
            y = portable.spectral_conv(x, weight, shifts)
        else:
            backends.record("spectral_conv", backend)
            y = reference.spectral_conv(x, weight, shifts)
        if skip is not None or bias is not None or activations:
            backends.record("block_epilogue", "reference")
        return pointwise.block_epilogue(y, x, skip, bias, activations).to(dtype)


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
    x = with_contiguous_gradient(x)
    (w1, b1, w2, b2), (inner, outer) = layers, map(bool, activate)
    backend = backends.choose("spectral", routes.covering(x, weight.shape[:-3]), x)
    if backend in ("cpu", "triton") and backends.choose("gated", (backend,), x) == backend:
        weights = weight, skip, bias, w1, b1, w2, b2, gate
        dtype, (x,), wide = precision.for_backend(backend, (x,), weights)
        shifts = [0] * (x.dim() - 2) if shifts is None else list(shifts)
        settings = int(inner), outer, shifts, registration.wants_gradient(x, *wide), backend
        return precision.narrow(_forward(x, *wide, *settings)[0], dtype)
    y = fno_block(x, weight, skip, bias, activations=int(inner), shifts=shifts)
    return pointwise_mlp(y, w1, b1, w2, b2, residual=x, gate=gate, activate=outer)


def check_block(
    x: Tensor,
    weight: Tensor,
    skip: Tensor | None,
    bias: Tensor | None,
    activations: int,
    shifts: Sequence[int],
) -> None:
    _check_sizes(x.shape, weight.shape, activations, shifts)
    _check_operands(x, weight, skip, bias)


def _check_sizes(
    x: torch.Size, weight: torch.Size, activations: int, shifts: Sequence[int]
) -> None:
    if activations not in (0, 1, 2):
        raise ValueError(f"activations must be 0, 1 or 2; got {activations!r}")
    grid, modes = x[2:], weight[:-3]
    if len(modes) != len(grid) or weight[-3] != 2 or 0 in weight:
        raise ValueError(
            f"on grid {format_shape(grid)} the weight must be (*modes, 2, in, out) with "
            f"{len(grid)} mode axes; got shape {tuple(weight)}"
        )
    if x[1] != (inputs := weight[-2]):
        raise ValueError(f"the input has {x[1]} channels but the weight takes {inputs}")
    capacity = mode_capacity(grid)
    if any(m > most for m, most in zip(modes, capacity, strict=True)):
        raise ValueError(
            f"the weight has {format_shape(modes)} modes but grid {format_shape(grid)} holds only "
            f"{format_shape(capacity)}; keep fewer modes or use a finer grid"
        )
    if len(shifts) != len(grid) or shifts[-1] != 0 or any(abs(s) > 1 for s in shifts):
        raise ValueError(f"shifts must be -1, 0 or 1 per axis, and 0 on the last; got {shifts}")


# For the op itself, whose sizes are never symbolic.
_check_known_sizes = lru_cache(256)(_check_sizes)


def _check_operands(x: Tensor, weight: Tensor, skip: Tensor | None, bias: Tensor | None) -> None:
    inputs, outputs = weight.shape[-2:]
    check_operands(
        precision.wide_like(x),
        weight=(weight, weight.shape),
        skip=(skip, (outputs, inputs)),
        bias=(bias, (outputs,)),
    )


def spectra_shape(x: Tensor, weight: Tensor) -> tuple[int, ...]:
    """Each back end orders the numbers in its own way."""
    return math.prod(weight.shape[:-3]), 2, x.shape[0], x.shape[1]


def _check(operands: Sequence[Any], activations: int, shifts: Sequence[int]) -> None:
    x, weight, skip, bias, w1, b1, w2, b2, gate = operands
    check_field(x)
    _check_known_sizes(x.shape, weight.shape, activations, tuple(shifts))
    _check_operands(x, weight, skip, bias)
    if w1 is b1 is w2 is b2 is gate is None:
        return
    if activations > 1 or any(operand is None for operand in operands):
        raise ValueError("a block with an MLP needs every operand, and GELU at most once before it")
    width, middle, hidden = x.shape[1], weight.shape[-1], max(1, b1.numel())
    check_operands(
        weight,
        w1=(w1, (hidden, middle)),
        b1=(b1, (hidden,)),
        w2=(w2, (width, hidden)),
        b2=(b2, (width,)),
        gate=(gate, (width,)),
    )


def _launcher(operands: Sequence[Any], activations: int, way: str, backend: str) -> ModuleType:
    """An MLP is counted as an op of its own, so that a count does not depend on what was fused."""
    if operands[4] is not None:
        backends.record(f"pointwise_mlp{way}", backend)
    name = "fno_block" if operands[2] is not None or activations else "spectral_conv"
    return registration.launcher("spectral", name + way, backend, operands[0])


def _mlp(operands: Sequence[Any], activate: bool) -> list[GatedMlp]:
    """The launchers' last argument, if there is an MLP."""
    return [] if operands[4] is None else [GatedMlp(operands[4:8], operands[8], activate)]


def _run_forward(*arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    *operands, activations, activate_mlp, shifts, save, backend = arguments
    _check(operands, activations, shifts)
    kernels = _launcher(operands, activations, "", backend)
    return kernels.forward(*operands[:4], activations, shifts, save, *_mlp(operands, activate_mlp))


def _fake_forward(x: Tensor, weight: Tensor, *rest: Any) -> tuple[Tensor, Tensor, Tensor]:
    *_, gate, activations, _, _, save, _ = rest
    z = registration.fake_channels_last(x, weight.shape[-1])
    y = registration.fake_channels_last(x, (z if gate is None else x).shape[1])
    is_kept = save and (activations or gate is not None)
    return y, z if is_kept else x.new_empty(0), weight.new_empty(spectra_shape(x, weight))


def _run_backward(
    grad: Tensor, before_gelu: Tensor | None, spectra: Tensor, *arguments: Any
) -> list[Tensor]:
    """The gradients of the block's four operands, and then of an MLP's."""
    *operands, activations, activate_mlp, shifts, needs, backend = arguments
    _check(operands, activations, shifts)
    (x, weight, skip), mlp = operands[:3], _mlp(operands, activate_mlp)
    if (activations or mlp) and before_gelu is None:
        raise ValueError("the gradient of GELU needs before_gelu")
    middle = (x.shape[0], weight.shape[-1], *x.shape[2:])
    check_operands(x, grad=(grad, x.shape if mlp else middle), before_gelu=(before_gelu, middle))
    check_operands(weight, spectra=(spectra, spectra_shape(x, weight)))
    kernels, needs = _launcher(operands, activations, "_backward", backend), _taken(needs, mlp)
    saved = before_gelu, spectra
    return [*kernels.backward(grad, x, weight, skip, *saved, activations, shifts, needs, *mlp)]


def _taken(needs: Sequence[bool], has_mlp: object) -> Sequence[bool]:
    """With an MLP, one pass makes all gradients."""
    return (True,) * 4 if has_mlp else needs


def _fake_backward(*arguments: Any) -> list[Tensor]:
    _, _, _, x, weight, _, _, *mlp, _, _, _, needs, _ = arguments
    (inputs, outputs), needs = weight.shape[-2:], _taken(needs, mlp[0] is not None)
    strides, none = readable(weight).stride(), partial(x.new_empty, 0)
    return [
        registration.fake_channels_last(x, inputs) if needs[0] else none(),
        weight.new_empty_strided(weight.shape, strides) if needs[1] else none(),
        weight.new_empty(outputs, inputs) if needs[2] else none(),
        weight.new_empty(outputs) if needs[3] else none(),
        *[t.new_empty(t.shape) for t in mlp if t is not None],
    ]


def _remember(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    *operands, activations, activate_mlp, shifts, _, ctx.backend = inputs
    _, before_gelu, spectra = output
    ctx.settings = activations, activate_mlp, shifts
    ctx.mark_non_differentiable(before_gelu, spectra)
    ctx.set_materialize_grads(False)
    is_kept = activations or operands[4] is not None
    ctx.save_for_backward(before_gelu if is_kept else None, spectra, *operands)


def _differentiate(ctx: Any, grad: Tensor | None, *_: Any) -> tuple[Tensor | None, ...]:
    def plain(x: Tensor, weight: Tensor, skip: Tensor, bias: Tensor, *mlp: Any) -> Tensor:
        activations, activate_mlp, shifts = ctx.settings
        y = composed.fno_block(x, weight, skip, bias, activations, shifts)
        w1, b1, w2, b2, gate = mlp
        return (
            y if gate is None else pointwise.pointwise_mlp(y, w1, b1, w2, b2, x, gate, activate_mlp)
        )

    needs, found = ctx.needs_input_grad, list[Tensor | None]()
    if grad is not None and (torch.is_grad_enabled() or torch_state.is_batched(grad)):
        found = registration.reference_gradients("fno_block", plain, ctx.saved_tensors[2:], (grad,))
    elif grad is not None:
        every = _backward(grad, *ctx.saved_tensors, *ctx.settings, list(needs[:4]), ctx.backend)
        found = registration.selected(every, needs[: len(every)])
    return *found, *[None] * (len(needs) - len(found))


def _gated(x: Tensor, weight: Tensor, skip: Tensor, bias: Tensor, *mlp: Tensor) -> Tensor:
    return gated_block(x, weight, skip, bias, mlp[:4], mlp[4])


_ARGUMENTS = (
    "Tensor x, Tensor weight, Tensor? skip, Tensor? bias, Tensor? w1, Tensor? b1, Tensor? w2, "
    "Tensor? b2, Tensor? gate, int activations, bool activate_mlp, int[] shifts"
)
_forward = registration.Op(
    f"fno_block({_ARGUMENTS}, bool save, str backend) -> (Tensor, Tensor, Tensor)",
    _run_forward,
    _fake_forward,
)
_backward = registration.Op(
    f"fno_block_backward(Tensor grad, Tensor? before_gelu, Tensor spectra, {_ARGUMENTS}, "
    "bool[4] needs, str backend) -> Tensor[]",
    _run_backward,
    _fake_backward,
)
_forward.register_autograd(_differentiate, _remember)
_PROBED = [(2, 3, 6, 8), (4, 5, 2, 3, 2), (2, 3), (2,), (4, 2), (4,), (3, 4), (3,), (3,)]
for _backend in ("triton", "cuda"):
    backends.register_probes(
        "spectral", _backend, lambda: [Probe("fno_block", fno_block, _PROBED[:4])]
    )
backends.register_probes("gated", "triton", lambda: [Probe("gated_block", _gated, _PROBED)])
