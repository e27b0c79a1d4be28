"""Launcher of csrc/cpu/block.h."""

import functools
import math
from collections.abc import Sequence
from types import ModuleType

from torch import Tensor

from .. import memory, native
from .layout import readable


@functools.lru_cache(maxsize=64)
def _cached_plan(kernels: ModuleType, *sizes: int) -> tuple[int, object]:
    """Its address, and the object that keeps it alive."""
    return kernels.dft_plan(sizes)


def _call(
    kernel: str,
    x: Tensor,
    weight: Tensor,
    activations: int,
    shifts: Sequence[int],
    tensors: Sequence[Tensor | None],
) -> None:
    ones = (1,) * (5 - x.dim())
    plan = _cached_plan(
        native.typed(native.cpu_extension(), x.dtype),
        *(*ones, *x.shape[2:], *ones, *weight.shape[:-3], *[0] * len(ones), *shifts),
    )
    sizes = x.shape[0], *weight.shape[-2:], activations, not weight.is_contiguous()
    native.call(kernel, x, sizes, tensors, plan=plan[:1])


def forward(
    x: Tensor,
    weight: Tensor,
    skip: Tensor | None,
    bias: Tensor | None,
    activations: int,
    shifts: Sequence[int],
    save: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    weight = readable(weight)
    batch, modes, (inputs, outputs) = x.shape[0], math.prod(weight.shape[:-3]), weight.shape[-2:]
    operands = native.channels_last(x), weight, native.dense(skip), native.dense(bias)
    y = memory.empty_channels_last(x, outputs)
    before_gelu = memory.empty_channels_last(x, outputs) if activations and save else x.new_empty(0)
    spectra = memory.empty(x, (modes, 2, batch, inputs))
    mixed = memory.empty(x, (modes, 2, batch, outputs))
    _call(
        "block_forward", x, weight, activations, shifts, (*operands, y, before_gelu, spectra, mixed)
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
    weight = readable(weight)
    modes, _, batch, inputs = spectra.shape
    outputs = grad.shape[1]
    operands = (
        native.channels_last(grad),
        native.channels_last(x) if needs[2] else None,
        weight,
        native.dense(skip),
        None if before_gelu is None else native.channels_last(before_gelu),
        spectra.contiguous(),
    )
    grad_x = memory.empty_channels_last(x, inputs) if needs[0] else x.new_empty(0)
    grad_weight = memory.empty(x, weight.shape, weight.stride()) if needs[1] else x.new_empty(0)
    grad_skip = x.new_empty((outputs, inputs) if needs[2] else (0,))
    grad_bias = x.new_empty(batch, outputs if needs[3] else 0)
    workspace = (
        memory.empty(x, (modes, 2, batch, outputs)),
        memory.empty(x, spectra.shape) if needs[0] else None,
    )
    gradients = grad_x, grad_weight, grad_skip, grad_bias
    _call("block_backward", x, weight, activations, shifts, (*operands, *gradients, *workspace))
    return grad_x, grad_weight, grad_skip, grad_bias.sum(0)
