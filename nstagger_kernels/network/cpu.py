"""Launcher of csrc/cpu/network.h."""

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


def _group(batch: int, threads: int, field: int, weight: int) -> int:
    """How many samples a thread takes through all layers; 0 if the threads share each layer."""
    group = min(batch // threads, max(1, _GROUP_BYTES // (2 * field)))
    groups = -(-batch // max(group, 1))
    is_even = groups % threads == 0 or groups >= 8 * threads
    return group if is_even and weight <= _WEIGHTS_PER_FIELD * group * field else 0


def forward(
    x: Tensor,
    lifting: Sequence[Tensor],
    blocks: Sequence[Any],
    head: Sequence[Tensor],
    shifts: Sequence[int],
) -> Tensor:
    batch, width, weight = len(x), len(lifting[3]), blocks[0][0]
    modes, threads = weight.shape[:-3], torch.get_num_threads()
    field = x.shape[2:].numel() * width
    group = _group(batch, threads, field * x.itemsize, weight.nbytes)
    room = 2 * (field + 2 * modes.numel() * width) * (group * threads or batch)
    y = memory.empty_channels_last(x, len(head[3]))
    parts = [pointwise.weights(layers, None, False) for layers in (lifting, head)]
    parts.append(
        ((batch, group, len(blocks)), (native.channels_last(x), y, memory.empty(x, (room,))))
    )
    for *operands, mlp, activate in blocks:
        after = pointwise.weights(mlp[:4], mlp[4], activate) if mlp else pointwise.NO_MLP
        parts.append(spectral.weights(*operands, after))  # type: ignore[call-arg]
    sizes: list[int] = []
    tensors: list[Tensor | None] = []
    for own_sizes, own_tensors in parts:
        sizes += own_sizes
        tensors += own_tensors
    tables = spectral.plan(x, modes, shifts)
    native.call("network_forward", x, sizes, tensors, plan=tables[:1])
    return y
