"""Launcher of csrc/cpu/block.h."""

import functools
import math
from collections.abc import Sequence
from types import ModuleType

import torch
from torch import Tensor

from .. import memory, native


@functools.lru_cache(maxsize=64)
def _cached_plan(kernels: ModuleType, *triples: tuple[int, ...]) -> object:
    return kernels.DftPlan(*triples)


def _plan(kernels: ModuleType, x: Tensor, weight: Tensor, shifts: Sequence[int]) -> object:
    missing = 5 - x.dim()
    ones = (1,) * missing
    return _cached_plan(
        kernels, (*ones, *x.shape[2:]), (*ones, *weight.shape[:-3]), (*(0,) * missing, *shifts)
    )


def forward(
    x: Tensor,
    weight: Tensor,
    skip: Tensor | None,
    bias: Tensor | None,
    activations: int,
    shifts: Sequence[int],
    save: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    kernels = native.typed(native.cpu_extension(), x.dtype)
    batch, modes, (inputs, outputs) = x.shape[0], math.prod(weight.shape[:-3]), weight.shape[-2:]
    operands = native.channels_last(x), weight.contiguous(), native.dense(skip), native.dense(bias)
    y = memory.empty_channels_last(x, outputs)
    before_gelu = memory.empty_channels_last(x, outputs) if activations and save else x.new_empty(0)
    spectra = memory.empty(x, (modes, 2, batch, inputs))
    mixed = memory.empty(x, (modes, 2, batch, outputs))
    kernels.block_forward(
        _plan(kernels, x, weight, shifts),
        (batch, inputs, outputs),
        activations,
        torch.get_num_threads(),
        native.addresses(*operands, y, before_gelu, spectra, mixed),
    )
    return y, before_gelu, spectra


def backward(
    grad: Tensor,
    x: Tensor,
    weight: Tensor,
    skip: Tensor | None,
    before_gelu: Tensor | None,
    spectra: Tensor,
    activations: int,
    shifts: Sequence[int],
    needs: Sequence[bool],
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    kernels = native.typed(native.cpu_extension(), x.dtype)
    modes, _, batch, inputs = spectra.shape
    outputs = grad.shape[1]
    operands = (
        native.channels_last(grad),
        native.channels_last(x) if needs[2] else None,
        weight.contiguous(),
        native.dense(skip),
        None if before_gelu is None else native.channels_last(before_gelu),
        spectra.contiguous(),
    )
    grad_x = memory.empty_channels_last(x, inputs) if needs[0] else x.new_empty(0)
    grad_weight = memory.empty(x, weight.shape if needs[1] else (0,))
    grad_skip = x.new_empty((outputs, inputs) if needs[2] else (0,))
    grad_bias = x.new_empty(batch, outputs if needs[3] else 0)
    workspace = (
        memory.empty(x, (modes, 2, batch, outputs)),
        memory.empty(x, spectra.shape) if needs[0] else None,
    )
    kernels.block_backward(
        _plan(kernels, x, weight, shifts),
        (batch, inputs, outputs),
        activations,
        torch.get_num_threads(),
        native.addresses(*operands, grad_x, grad_weight, grad_skip, grad_bias, *workspace),
    )
    if needs[3] and outputs <= 2:
        return grad_x, grad_weight, grad_skip, _narrow_bias_gradient(grad, before_gelu, activations)
    return grad_x, grad_weight, grad_skip, grad_bias.sum(0)


def _narrow_bias_gradient(grad: Tensor, before_gelu: Tensor | None, activations: int) -> Tensor:
    """In float64: with so few channels one sum's rounding is the result's, and a pass is cheap."""
    chained = grad.double()
    if activations and before_gelu is not None:
        z = before_gelu.double()
        if activations == 2:
            chained = torch.ops.aten.gelu_backward(chained, torch.nn.functional.gelu(z))
        chained = torch.ops.aten.gelu_backward(chained, z)
    return chained.sum((0, *range(2, grad.dim()))).to(grad.dtype)
