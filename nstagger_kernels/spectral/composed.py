"""The spectral convolution as three ops, each of which can be differentiated again and again."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..pointwise.reference import block_epilogue
from ..truncated.ops import truncated_irdft, truncated_rdft
from ..truncated.product import mode_product


def spectral_conv(
    x: Tensor, weight: Tensor, shifts: Sequence[int], resized: Sequence[int] | None = None
) -> Tensor:
    mixing = torch.view_as_complex(weight.movedim((-2, -1), (0, 1)).contiguous())
    return through_modes(x, weight.shape[:-3], lambda z: mode_product(z, mixing), shifts, resized)


def through_modes(
    x: Tensor,
    modes: Sequence[int],
    mix: Callable[[Tensor], Tensor],
    shifts: Sequence[int],
    resized: Sequence[int] | None = None,
) -> Tensor:
    """On another grid, each axis of the spectrum is cut or filled with zeros at its end.

    Args:
        mix: A linear map of complex spectra ``(B, C, *modes)``, with the lowest frequency first.
    """
    grid, axes = x.shape[2:], range(2, x.dim())
    read = [*(range(-(m // 2), m - m // 2) for m in modes[:-1]), range(modes[-1])]
    z = mix(truncated_rdft(x, axes, read))
    sizes, written = resized or grid, []
    for axis, kept, shift, before, points in zip(axes, read, shifts, grid, sizes, strict=True):
        is_last = axis == axes[-1]
        places = [(k + shift) % before for k in kept]
        fitting = [
            j for j, at in enumerate(places) if at <= (points // 2 if is_last else points - 1)
        ]
        if not fitting:
            z, places, fitting = 0 * z.narrow(axis, 0, 1), [0], [0]
        elif len(fitting) < len(places):
            z = z.index_select(axis, torch.tensor(fitting, device=z.device))
        written.append([places[j] - points * (2 * places[j] > points) for j in fitting])
    z = z * (math.prod(sizes) / math.prod(grid)) if resized else z
    return truncated_irdft(z, axes, written, sizes)


def fno_block(
    x: Tensor,
    weight: Tensor,
    skip: Tensor | None,
    bias: Tensor | None,
    activations: int,
    shifts: Sequence[int],
    kind: str = "gelu",
) -> Tensor:
    return block_epilogue(spectral_conv(x, weight, shifts), x, skip, bias, activations, kind)
