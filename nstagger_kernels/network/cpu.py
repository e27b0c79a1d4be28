"""Launcher of csrc/cpu/network.h."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import memory, native
from ..pointwise import cpu as pointwise
from ..spectral import cpu as spectral

# A thread's own samples should fit its second-level cache, and the weights that every thread then
# reads must be cheap beside the work on them.
_GROUP_BYTES, _WEIGHTS_PER_FIELD = 1 << 19, 8


def _group(batch: int, field: int, weight: int) -> int:
    """How many samples a thread takes through all layers; 0 if the threads share each layer."""
    threads = torch.get_num_threads()
    group = min(batch // threads, max(1, _GROUP_BYTES // (2 * field)))
    groups = -(-batch // max(group, 1))
    is_even = groups % threads == 0 or groups >= 8 * threads
    return group if is_even and weight <= _WEIGHTS_PER_FIELD * group * field else 0


def _run(
    kernel: str,
    parts: Sequence[native.Arguments],
    x: Tensor,
    y: Tensor,
    group: int,
    room: int,
    plan: Sequence[int] = (),
) -> Tensor:
    workspace = memory.empty(x, (room * (group * torch.get_num_threads() or len(y)),))
    sizes: list[int] = []
    tensors: list[Tensor | None] = []
    for own_sizes, own_tensors in (*parts, ((len(y), group, room), (x, y, workspace))):
        sizes += own_sizes
        tensors += own_tensors
    native.call(kernel, x, sizes, tensors, plan=plan)
    return y


def fno(
    x: Tensor,
    lifting: Sequence[Tensor],
    blocks: Sequence[Any],
    head: Sequence[Tensor],
    shifts: Sequence[int],
) -> Tensor:
    width, modes = len(lifting[3]), blocks[0][0].shape[:-3]
    parts = [pointwise.weights(layers, None, False) for layers in (lifting, head)]
    parts.append(((len(blocks),), ()))
    for weight, skip, bias, activations, mlp, activate in blocks:
        after = pointwise.weights(mlp[:4], mlp[4], activate) if mlp else pointwise.NO_MLP
        parts.append(spectral.weights(weight, skip, bias, activations, after))
    field = x.shape[2:].numel() * width
    group = _group(len(x), field * x.itemsize, blocks[0][0].nbytes)
    room, tables = 2 * (field + 2 * modes.numel() * width), spectral.plan(x, modes, shifts)
    y = memory.empty_channels_last(x, len(head[3]))
    return _run("fno_network", parts, native.channels_last(x), y, group, room, tables[:1])


def unet(
    x: Tensor,
    lifting: Sequence[Tensor],
    down: Sequence[Sequence[Tensor]],
    up: Sequence[Sequence[Tensor]],
    head: Sequence[Tensor],
) -> Tensor:
    def linear(weight: Tensor, bias: Tensor | None = None) -> native.Arguments:
        return weight.shape[::-1], (weight.contiguous(), native.dense(bias))

    def block(kernel: Tensor, *mlp: Tensor) -> native.Arguments:
        sizes, tensors = pointwise.weights(mlp[:4], mlp[4], False)
        return sizes, (kernel.contiguous(), *tensors)

    grid, fields = (1, *x.shape[2:])[-3:], []
    parts = [((x.dim() - 2,), ()), linear(*lifting), linear(*head), ((*grid, len(down)), ())]
    for level, operands in enumerate(down):
        parts.append(block(*operands))
        if level < len(up):
            parts += [block(*up[level][1:]), linear(up[level][0])]
        fields.append(math.prod(-(-n // 2**level) for n in grid) * len(operands[0]))
    group = _group(len(x), fields[0] * x.itemsize, down[0][0].nbytes)
    y = memory.empty_channels_last(x, len(head[0]))
    return _run("unet_network", parts, x.contiguous(), y, group, 2 * max(fields) + sum(fields))
