"""Launcher of csrc/cpu/block.h."""

import itertools
import math
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

from torch import Tensor

from .. import memory, native
from ..constants import constant
from ..pointwise.cpu import NO_MLP
from ..pointwise.reference import BUILT_IN
from .layout import Weight, planar_shape, readable


class Plan(NamedTuple):
    address: int
    owner: object
    nbytes: int


# For each axis, some frequencies. It stands for all their combinations.
Box = tuple[Sequence[int], ...]


@constant
def _plan(
    kernels: ModuleType, grid: tuple[int, ...], shifts: tuple[int, ...], boxes: tuple[Box, ...]
) -> Plan:
    absent = 3 - len(grid)
    sizes = [*[1] * absent, *grid, *[0] * absent, *shifts]
    for box in boxes:
        for frequencies in (*[(0,)] * absent, *box):
            sizes += len(frequencies), *frequencies
    highest = [max(abs(k) for box in boxes for k in box[axis]) for axis in range(len(grid))]
    waves = sum(8 * points * (2 * top + 1) for points, top in zip(grid, highest, strict=True))
    mode_maps = 512 * math.prod(2 * top + 1 for top in highest)
    address, owner = kernels.dft_plan(sizes)
    return Plan(address, owner, waves + mode_maps)


def plan_of_boxes(
    like: Tensor, grid: Sequence[int], boxes: tuple[Box, ...], shifts: Sequence[int] = ()
) -> Plan:
    kernels = native.typed(native.cpu_extension(), like.dtype)
    return _plan(kernels, tuple(grid), tuple(shifts) or (0,) * len(grid), boxes)


def plan(x: Tensor, modes: Sequence[int], shifts: Sequence[int], in_corners: bool = False) -> Plan:
    """With ``in_corners``, the modes are ordered as a weight's corners hold them."""
    spans = [range(-(m // 2), m - m // 2) for m in modes[:-1]]
    sides = [(range(span.stop), range(span.start, 0)) if in_corners else (span,) for span in spans]
    boxes = [(*box[::-1], range(modes[-1])) for box in itertools.product(*sides[::-1])]
    return plan_of_boxes(x, x.shape[2:], tuple(boxes), shifts)


def weights(
    weight: Weight,
    skip: Tensor | None,
    bias: Tensor | None,
    activations: int,
    mlp: native.Arguments,
    kind: str = "gelu",
) -> native.Arguments:
    """As ``Reader::block`` takes them."""
    if isinstance(weight, Tensor):
        parts = [readable(weight)]
        corners = int(not parts[0].is_contiguous())
    else:
        parts, corners = [corner.contiguous() for corner in weight], len(weight)
    sizes = *planar_shape(weight)[-2:], activations, BUILT_IN.index(kind), corners, *mlp[0]
    return sizes, [*parts, native.dense(skip), native.dense(bias), *mlp[1]]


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
