"""Launcher of csrc/cpu/stagger.h."""

from collections.abc import Sequence

from torch import Tensor

from .. import memory, native


def copy(source: Tensor, shape: Sequence[int], factors: Sequence[int], to_lanes: bool) -> Tensor:
    source = source.contiguous()
    target = memory.empty(source, shape)
    batch, _, channels, *coarse = (target if to_lanes else source).shape
    native.call(
        "decompose" if to_lanes else "reconstruct", source, source=source, target=target,
        batch=batch, channels=channels, coarse=native.three_axes(coarse),
        factors=native.three_axes(factors),
    )  # fmt: skip
    return target
