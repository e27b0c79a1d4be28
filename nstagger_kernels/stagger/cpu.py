"""Launcher of csrc/cpu/stagger.h."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .. import memory, native


def copy(source: Tensor, shape: Sequence[int], factors: Sequence[int], to_lanes: bool) -> Tensor:
    kernels = native.typed(native.cpu_extension(), source.dtype)
    source = source.contiguous()
    target = memory.empty(source, shape)
    batch, _, channels, *coarse = (target if to_lanes else source).shape
    padding = [1] * (3 - len(factors))
    kernels.stagger_copy(
        to_lanes,
        *native.addresses(source, target),
        batch,
        channels,
        [*padding, *coarse],
        [*padding, *factors],
        torch.get_num_threads(),
    )
    return target
