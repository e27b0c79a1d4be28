"""Launcher of csrc/cpu/block.h."""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

from torch import Tensor

from .. import memory, native
from ..constants import constant
from ..pointwise.cpu import NO_MLP
from .layout import readable


class Plan(NamedTuple):
    address: int
    owner: object
    nbytes: int


@constant
def _plan(kernels: ModuleType, itemsize: int, *sizes: int) -> Plan:
    waves = sum(
        points * (2 * modes + 1) for points, modes in zip(sizes[:3], sizes[3:6], strict=True)
    )
    address, owner = kernels.dft_plan(sizes)
    mode_maps = 512 * math.prod(sizes[3:6])
    return Plan(address, owner, waves * itemsize + mode_maps)


def plan(x: Tensor, modes: Sequence[int], shifts: Sequence[int]) -> Plan:
    ones = (1,) * (5 - x.dim())
    return _plan(
        native.typed(native.cpu_extension(), x.dtype),
        x.itemsize,
        *(*ones, *x.shape[2:], *ones, *modes, *[0] * len(ones), *shifts),
    )


def weights(
    weight: Tensor,
    skip: Tensor | None,
    bias: Tensor | None,
    activations: int,
    mlp: native.Arguments,
) -> native.Arguments:
    """As ``Reader::block`` takes them."""
    weight = readable(weight)
    sizes = *weight.shape[-2:], activations, not weight.is_contiguous(), *mlp[0]
    return sizes, [weight, native.dense(skip), native.dense(bias), *mlp[1]]


def forward(
    x: Tensor,
    weight: Tensor,
    skip: Tensor | None,
    bias: Tensor | None,
    activations: int,
    shifts: Sequence[int],
    save: bool,
    mlp: native.Arguments = NO_MLP,
) -> tuple[Tensor, Tensor, Tensor]:
    batch, modes, (inputs, outputs) = x.shape[0], weight.shape[:-3], weight.shape[-2:]
    y = memory.empty_channels_last(x, outputs if mlp is NO_MLP else inputs)
    needed = save and (activations or mlp is not NO_MLP)
    before_gelu = memory.empty_channels_last(x, outputs) if needed else x.new_empty(0)
    spectra, mixed = (memory.empty(x, (math.prod(modes), 2, batch, n)) for n in (inputs, outputs))
    sizes, tensors = weights(weight, skip, bias, activations, mlp)
    fields = native.cpu_field(x), y, before_gelu, spectra, mixed
    tables = plan(x, modes, shifts)
    native.call("block_forward", x, (*sizes, batch), (*tensors, *fields), plan=tables[:1])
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
    mlp: native.Arguments = NO_MLP,
    mlp_gradients: Sequence[Tensor | None] = NO_MLP[1],
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    weight = readable(weight)
    (modes, _, batch, inputs), outputs = spectra.shape, weight.shape[-1]
    workspace = memory.empty(x, (modes, 2, batch, outputs))
    in_place = inputs == outputs or not needs[0]
    fields = (
        native.cpu_field(grad),
        native.cpu_field(x) if needs[2] else None,
        None if before_gelu is None else native.cpu_field(before_gelu),
        spectra.contiguous(),
        workspace,
        workspace if in_place else memory.empty(x, spectra.shape),
    )
    grad_x = memory.empty_channels_last(x, inputs) if needs[0] else x.new_empty(0)
    grad_weight = memory.empty(x, weight.shape, weight.stride()) if needs[1] else x.new_empty(0)
    grad_skip = x.new_empty((outputs, inputs) if needs[2] else (0,))
    grad_bias = x.new_empty(batch, outputs if needs[3] else 0)
    sizes, tensors = weights(weight, skip, None, activations, mlp)
    tensors = [*tensors, *fields, grad_x, grad_weight, grad_skip, grad_bias, *mlp_gradients]
    tables = plan(x, weight.shape[:-3], shifts)
    native.call("block_backward", x, (*sizes, batch), tensors, plan=tables[:1])
    return grad_x, grad_weight, grad_skip, grad_bias.sum(0)
