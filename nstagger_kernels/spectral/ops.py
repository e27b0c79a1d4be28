"""``spectral_conv`` and ``fno_block``."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import backends, precision, registration
from ..pointwise.reference import block_epilogue
from ..self_check import Probe
from ..shapes import check_field, check_operands, format_shape, mode_capacity
from . import composed, portable, reference, routes
from .layout import readable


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
    shifts = [0] * (x.dim() - 2) if shifts is None else list(shifts)
    backend = backends.choose("spectral", routes.covering(x, weight.shape[:-3]), x)
    dtype, (x,), (weight, skip, bias) = precision.for_backend(backend, (x,), (weight, skip, bias))
    save = registration.wants_gradient(x, weight, skip, bias)
    if backend != "reference" and (backend != "cuda" or backends.is_available("triton")):
        return precision.narrow(
            _forward(x, weight, skip, bias, activations, shifts, save, backend)[0], dtype
        )

    check_block(x, weight, skip, bias, activations, shifts)
    with precision.full_precision(x):
        if backend != "reference":
            y = _forward(x, weight, None, None, 0, shifts, save, backend)[0]
        elif torch.compiler.is_exporting() or torch.jit.is_tracing() or x.shape[0] == 0:
            # ONNX has no complex tensors, and FFT libraries refuse an empty batch.
            y = portable.spectral_conv(x, weight, shifts)
        else:
            backends.record("spectral_conv", backend)
            y = reference.spectral_conv(x, weight, shifts)
        if skip is not None or bias is not None or activations:
            backends.record("block_epilogue", "reference")
        return block_epilogue(y, x, skip, bias, activations).to(dtype)


def check_block(
    x: Tensor,
    weight: Tensor,
    skip: Tensor | None,
    bias: Tensor | None,
    activations: int,
    shifts: Sequence[int],
) -> None:
    if activations not in (0, 1, 2):
        raise ValueError(f"activations must be 0, 1 or 2; got {activations!r}")
    grid, modes = x.shape[2:], weight.shape[:-3]
    if len(modes) != len(grid) or weight.shape[-3] != 2 or weight.numel() == 0:
        raise ValueError(
            f"on grid {format_shape(grid)} the weight must be (*modes, 2, in, out) with "
            f"{len(grid)} mode axes; got shape {tuple(weight.shape)}"
        )
    inputs, outputs = weight.shape[-2:]
    if x.shape[1] != inputs:
        raise ValueError(f"the input has {x.shape[1]} channels but the weight takes {inputs}")
    capacity = mode_capacity(grid)
    if any(m > most for m, most in zip(modes, capacity, strict=True)):
        raise ValueError(
            f"the weight has {format_shape(modes)} modes but grid {format_shape(grid)} holds only "
            f"{format_shape(capacity)}; keep fewer modes or use a finer grid"
        )
    if len(shifts) != len(grid) or shifts[-1] != 0 or any(abs(s) > 1 for s in shifts):
        raise ValueError(f"shifts must be -1, 0 or 1 per axis, and 0 on the last; got {shifts}")
    check_operands(
        precision.wide_like(x),
        weight=(weight, weight.shape),
        skip=(skip, (outputs, inputs)),
        bias=(bias, (outputs,)),
    )


def spectra_shape(x: Tensor, weight: Tensor) -> tuple[int, ...]:
    """Each back end orders the numbers in its own way."""
    return math.prod(weight.shape[:-3]), 2, x.shape[0], x.shape[1]


def _run_forward(
    x: Tensor,
    weight: Tensor,
    skip: Tensor | None,
    bias: Tensor | None,
    activations: int,
    shifts: list[int],
    save: bool,
    backend: str,
) -> tuple[Tensor, Tensor, Tensor]:
    check_field(x)
    check_block(x, weight, skip, bias, activations, shifts)
    name = "fno_block" if skip is not None or activations else "spectral_conv"
    kernels = registration.launcher("spectral", name, backend, x)
    return kernels.forward(x, weight, skip, bias, activations, shifts, save)


def _fake_forward(x: Tensor, weight: Tensor, *rest: Any) -> tuple[Tensor, Tensor, Tensor]:
    _, _, activations, _, save, _ = rest
    y = registration.fake_channels_last(x, weight.shape[-1])
    before_gelu = torch.empty_like(y) if activations and save else x.new_empty(0)
    return y, before_gelu, weight.new_empty(spectra_shape(x, weight))


def _run_backward(
    grad: Tensor,
    x: Tensor,
    weight: Tensor,
    skip: Tensor | None,
    before_gelu: Tensor | None,
    spectra: Tensor,
    activations: int,
    shifts: list[int],
    needs: list[bool],
    backend: str,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    check_field(x)
    check_block(x, weight, skip, None, activations, shifts)
    if activations and before_gelu is None:
        raise ValueError("the gradient of GELU needs before_gelu")
    result = (x.shape[0], weight.shape[-1], *x.shape[2:])
    check_operands(x, grad=(grad, result), before_gelu=(before_gelu, result))
    check_operands(weight, spectra=(spectra, spectra_shape(x, weight)))
    name = "fno_block" if skip is not None or before_gelu is not None else "spectral_conv"
    kernels = registration.launcher("spectral", f"{name}_backward", backend, x)
    return kernels.backward(grad, x, weight, skip, before_gelu, spectra, activations, shifts, needs)


def _fake_backward(grad: Tensor, x: Tensor, weight: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    *_, needs, _ = rest
    layout = readable(weight)
    inputs, outputs = weight.shape[-2:]
    return (
        registration.fake_channels_last(x, inputs) if needs[0] else x.new_empty(0),
        weight.new_empty_strided(weight.shape, layout.stride()) if needs[1] else x.new_empty(0),
        weight.new_empty(outputs, inputs) if needs[2] else x.new_empty(0),
        weight.new_empty(outputs) if needs[3] else x.new_empty(0),
    )


def _remember(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    *operands, ctx.activations, ctx.shifts, _, ctx.backend = inputs
    _, before_gelu, spectra = output
    ctx.mark_non_differentiable(before_gelu, spectra)
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*operands, before_gelu if ctx.activations else None, spectra)


def _differentiate(ctx: Any, grad: Tensor | None, *_: Any) -> tuple[Tensor | None, ...]:
    if grad is None:
        return (None,) * 8
    x, weight, skip, bias, before_gelu, spectra = ctx.saved_tensors
    if torch.is_grad_enabled():
        gradients = registration.reference_gradients(
            "fno_block",
            partial(composed.fno_block, activations=ctx.activations, shifts=ctx.shifts),
            (x, weight, skip, bias),
            (grad,),
        )
    else:
        needs = list(ctx.needs_input_grad[:4])
        found = _backward(
            grad,
            x,
            weight,
            skip,
            before_gelu,
            spectra,
            ctx.activations,
            ctx.shifts,
            needs,
            ctx.backend,
        )
        gradients = registration.selected(found, needs)
    return *gradients, None, None, None, None


_forward = registration.Op(
    "fno_block(Tensor x, Tensor weight, Tensor? skip, Tensor? bias, int activations, int[] shifts, "
    "bool save, str backend) -> (Tensor, Tensor, Tensor)",
    _run_forward,
    _fake_forward,
)
_backward = registration.Op(
    "fno_block_backward(Tensor grad, Tensor x, Tensor weight, Tensor? skip, Tensor? before_gelu, "
    "Tensor spectra, int activations, int[] shifts, bool[4] needs, str backend) -> (Tensor, "
    "Tensor, Tensor, Tensor)",
    _run_backward,
    _fake_backward,
)
_forward.register_autograd(_differentiate, _remember)
for _backend in ("triton", "cuda"):
    backends.register_probes(
        "spectral",
        _backend,
        lambda: [Probe("fno_block", fno_block, [(2, 3, 6, 8), (4, 5, 2, 3, 2), (2, 3), (2,)])],
    )
