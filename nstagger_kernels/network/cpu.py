"""Launcher of csrc/cpu/network.h."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import memory, native
from ..pointwise import cpu as pointwise
from ..spectral import cpu as spectral

# A thread's own samples should fit its second-level cache, and the weights that every thread then
# reads must be cheap beside the work on them.
_GROUP_BYTES, _WEIGHTS_PER_FIELD = 1 << 19, 8

Launch = Callable[[Tensor], Tensor]


def _group(batch: int, field: int, weight: int) -> int:
    """How many samples a thread takes through all layers; 0 if the threads share each layer."""
    threads = torch.get_num_threads()
    group = min(batch // threads, max(1, _GROUP_BYTES // (2 * field)))
    groups = -(-batch // max(group, 1))
    is_even = groups % threads == 0 or groups >= 8 * threads
    return group if is_even and weight <= _WEIGHTS_PER_FIELD * group * field else 0


def _bound(
    kernel: str,
    parts: Sequence[native.Arguments],
    outputs: int,
    group: int,
    room: int,
    plan: tuple[int, object] | None = None,
) -> Launch:
    sizes = [size for own, _ in parts for size in own]
    # Aliases keep their shapes and memory, whatever is assigned to a parameter's `data`.
    weights = [None if t is None else t.detach() for _, own in parts for t in own]

    def launch(x: Tensor) -> Tensor:
        batch, threads = x.shape[0], torch.get_num_threads()
        y = memory.empty_channels_last(x, outputs)
        fields = x.contiguous(), y, memory.empty(x, (room * (group * threads or batch),))
        native.call(
            kernel, x, [*sizes, batch, group, room], [*weights, *fields], plan=(plan or ())[:1]
        )
        return y

    return launch


def fno(
    x: Tensor,
    lifting: Sequence[Tensor],
    blocks: Sequence[Any],
    head: Sequence[Tensor],
    shifts: Sequence[int],
) -> Launch:
    width, modes = len(lifting[3]), blocks[0][0].shape[:-3]
    parts = [pointwise.weights(layers, None, False) for layers in (lifting, head)]
    parts.append(((len(blocks),), ()))
    for weight, skip, bias, activations, mlp, activate in blocks:
        after = pointwise.weights(mlp[:4], mlp[4], activate) if mlp else pointwise.NO_MLP
        parts.append(spectral.weights(weight, skip, bias, activations, after))
    field = x.shape[2:].numel() * width
    group = _group(len(x), field * x.itemsize, blocks[0][0].nbytes)
    room = 2 * (field + 2 * modes.numel() * width) + x[0].numel()
    return _bound("fno_network", parts, len(head[3]), group, room, spectral.plan(x, modes, shifts))


def unet(
    x: Tensor,
    lifting: Sequence[Tensor],
    down: Sequence[Sequence[Tensor]],
    up: Sequence[Sequence[Tensor]],
    head: Sequence[Tensor],
) -> Launch:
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
    return _bound("unet_network", parts, len(head[0]), group, 2 * max(fields) + sum(fields))
