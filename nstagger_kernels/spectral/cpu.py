"""Launcher of csrc/cpu/block.h."""

import itertools
import math
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

from torch import Tensor

from .. import memory, native
from ..constants import constant
from ..pointwise import cpu as pointwise
from ..pointwise.reference import BUILT_IN
from .layout import GatedMlp, Weight, planar_shape, readable


class Plan(NamedTuple):
    tables: object
    nbytes: int


# For each axis, some frequencies. It stands for all their combinations.
Box = tuple[Sequence[int], ...]


@constant
def _plan(
    kernels: ModuleType, grid: tuple[int, ...], shifts: tuple[int, ...], boxes: tuple[Box, ...]
) -> Plan:
    absent = 3 - len(grid)
    tables = kernels.dft_plan(
        grid=native.three_axes(grid),
        shifts=[*[0] * absent, *shifts],
        boxes=[[*[(0,)] * absent, *map(tuple, box)] for box in boxes],
    )
    highest = [max(abs(k) for box in boxes for k in box[axis]) for axis in range(len(grid))]
    waves = sum(8 * points * (2 * top + 1) for points, top in zip(grid, highest, strict=True))
    mode_maps = 512 * math.prod(2 * top + 1 for top in highest)
    return Plan(tables, waves + mode_maps)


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
    mlp: GatedMlp | None,
    kind: str = "gelu",
) -> native.Struct:
    if isinstance(weight, Tensor):
        parts = [readable(weight)]
        corners = int(not parts[0].is_contiguous())
    else:
        parts, corners = [corner.contiguous() for corner in weight], len(weight)
    inputs, outputs = planar_shape(weight)[-2:]
    return {
        "inputs": inputs,
        "outputs": outputs,
        "activations": activations,
        "kind": BUILT_IN.index(kind),
        "corners": corners,
        "parts": parts,
        "skip": native.dense(skip),
        "bias": native.dense(bias),
        "mlp": mlp and pointwise.weights(*mlp),
    }


def forward(
    x: Tensor,
    weight: Tensor,
    skip: Tensor | None,
    bias: Tensor | None,
    activations: int,
    shifts: Sequence[int],
    save: bool,
    mlp: GatedMlp | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    batch, modes, (inputs, outputs) = x.shape[0], weight.shape[:-3], weight.shape[-2:]
    y = memory.empty_channels_last(x, inputs if mlp else outputs)
    needed = save and (activations or mlp)
    before_gelu = memory.empty_channels_last(x, outputs) if needed else x.new_empty(0)
    spectra, mixed = (memory.empty(x, (math.prod(modes), 2, batch, n)) for n in (inputs, outputs))
    native.call(
        "block_forward", x, plan=plan(x, modes, shifts).tables, batch=batch,
        block=weights(weight, skip, bias, activations, mlp), x=native.cpu_field(x), y=y,
        before_gelu=before_gelu, spectra=spectra, mixed=mixed,
    )  # fmt: skip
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
    mlp: GatedMlp | None = None,
) -> tuple[Tensor, ...]:
    weight = readable(weight)
    (modes, _, batch, inputs), outputs = spectra.shape, weight.shape[-1]
    workspace = memory.empty(x, (modes, 2, batch, outputs))
    in_place = inputs == outputs or not needs[0]
    grad_x = memory.empty_channels_last(x, inputs) if needs[0] else x.new_empty(0)
    grad_weight = memory.empty(x, weight.shape, weight.stride()) if needs[1] else x.new_empty(0)
    grad_skip = x.new_empty((outputs, inputs) if needs[2] else (0,))
    grad_bias = x.new_empty(batch, outputs if needs[3] else 0)
    block = weights(weight, skip, None, activations, mlp)
    of_mlp = mlp and pointwise.empty_gradients(block["mlp"])
    native.call(
        "block_backward",
        x,
        plan=plan(x, weight.shape[:-3], shifts).tables,
        batch=batch,
        block=block,
        grad=native.cpu_field(grad),
        x=native.cpu_field(x) if needs[2] else None,
        before_gelu=None if before_gelu is None else native.cpu_field(before_gelu),
        spectra=spectra.contiguous(),
        grad_mixed=workspace,
        grad_spectra=workspace if in_place else memory.empty(x, spectra.shape),
        grad_x=grad_x,
        gradients={"parts": [grad_weight], "skip": grad_skip, "bias": grad_bias, "mlp": of_mlp},
    )
    return grad_x, grad_weight, grad_skip, grad_bias.sum(0), *(of_mlp or {}).values()
