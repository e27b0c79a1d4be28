"""Staggered gather and scatter. A program takes a run of fine-grid elements, so that side is
coalesced, and the lane side is coalesced in ``sz`` interleaved runs. Grids are padded to 3 axes.
"""

from collections.abc import Sequence

import triton
import triton.language as tl
from torch import Tensor

from .. import native

_BLOCK = 512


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


def copy(source: Tensor, shape: Sequence[int], factors: Sequence[int], to_lanes: bool) -> Tensor:
    source, target = source.contiguous(), source.new_empty(shape)
    _, _, channels, *coarse = (target if to_lanes else source).shape
    padding, total = [1] * (3 - len(factors)), source.numel()
    with native.on_device(source):
        stagger_copy_kernel[(triton.cdiv(total, _BLOCK),)](
            source, target, total, channels, *padding, *coarse, *padding, *factors, to_lanes, _BLOCK
        )
    return target
