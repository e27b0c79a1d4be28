"""Staggered gather and scatter. A program takes a run of fine-grid elements, so that side is
coalesced, and the lane side is coalesced in ``sz`` interleaved runs. Grids are padded to 3 axes.
"""

from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from .. import native
from ..constants import constant
from ..triton_support.launch import Launch, Target, kind_of, tiles_in


@triton.jit
def stagger_copy_kernel(
    source: tl.tensor,
    target: tl.tensor,
    total: tl.tensor,
    channels: tl.tensor,
    cx: tl.tensor,
    cy: tl.tensor,
    cz: tl.tensor,
    SX: tl.constexpr,
    SY: tl.constexpr,
    SZ: tl.constexpr,
    TO_LANES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    fine = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    line = fine // SZ // cz
    slab = line // SY // cy
    field = slab // SX // cx
    lane = ((field // channels * SX + slab % SX) * SY + line % SY) * SZ + fine % SZ
    plane = lane * channels + field % channels
    staggered = ((plane * cx + slab // SX % cx) * cy + line // SY % cy) * cz + fine // SZ % cz
    inside = fine < total
    if TO_LANES:
        tl.store(target + staggered, tl.load(source + fine, mask=inside), mask=inside)
    else:
        tl.store(target + fine, tl.load(source + staggered, mask=inside), mask=inside)


@constant
def _plan(lanes: torch.Size, factors: tuple[int, ...], to_lanes: bool, *kind: Any) -> Launch:
    settings, padding = (target := Target(*kind)).settings("stagger"), [1] * (3 - len(factors))
    sides = zip(
        ("cx", "cy", "cz", "SX", "SY", "SZ"),
        (*padding, *lanes[3:], *padding, *factors),
        strict=True,
    )
    return Launch(
        stagger_copy_kernel, (tiles_in(lanes.numel(), settings.rows),), total=lanes.numel(),
        channels=lanes[2], TO_LANES=to_lanes, BLOCK=settings.rows, **dict(sides),
        **target.options(settings),
    )  # fmt: skip


def copy(source: Tensor, shape: Sequence[int], factors: Sequence[int], to_lanes: bool) -> Tensor:
    source, target = source.contiguous(), source.new_empty(shape)
    lanes = (target if to_lanes else source).shape
    with native.on_device(source):
        _plan(lanes, tuple(factors), to_lanes, *kind_of(source))(source, target)
    return target
