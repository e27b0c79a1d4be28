"""Which back ends can run a spectral layer, best first. The shape alone decides."""

import os
from collections.abc import Sequence

from torch import Tensor

from ..shapes import dft_covers

# An FFT and its copies move about 24 bytes a value, in which time an A100 does this many flops.
_FFT_AS_FLOPS = 400
_ORDERS = {"dft": ("triton", "cuda"), "fft": ("cuda", "triton")}


def dft_flops(grid: Sequence[int], modes: Sequence[int]) -> float:
    """Per real value of the input. Each axis leaves less for the next."""
    flops, share = 0.0, 1.0
    for points, kept in zip(reversed(grid), reversed(modes), strict=False):
        flops, share = flops + 4 * kept * share, share * kept / points * (1 if flops else 2)
    return flops


def covering(x: Tensor, modes: Sequence[int]) -> tuple[str, ...]:
    grid = x.shape[2:]
    if x.shape[0] == 0:
        return ()
    fft = ("cuda",) if grid[-1] > 1 else ()
    if not dft_covers(grid, modes):
        return fft
    if x.is_cpu or not fft:
        return "cpu", "triton", *fft
    if (asked := os.environ.get("NSTAGGER_CUDA_ROUTE")) and asked not in _ORDERS:
        raise ValueError(f"NSTAGGER_CUDA_ROUTE must be fft or dft; got {asked!r}")
    return "cpu", *_ORDERS[asked or ("fft" if dft_flops(grid, modes) > _FFT_AS_FLOPS else "dft")]
