"""``truncated_rdft`` and ``truncated_irdft``.

One registered op is the transform or its adjoint. Each is the other's gradient, so derivatives of
any order stay on the kernels.
"""

import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import backends, precision, registration
from ..constants import constant
from ..layout import with_contiguous_gradient
from ..shapes import check_field, check_operands, dft_covers, mode_span
from . import reference

Box = tuple[tuple[int, ...], ...]
# The power of the number of points that divides the transform. The inverse takes the rest.
_NORMS = {None: 0.0, "backward": 0.0, "ortho": 0.5, "forward": 1.0}
# The kernels transform up to three axes, and their vectors hold neighbouring channels.
_KERNEL_AXES, _FEWEST_CHANNELS = 3, 8


def truncated_rdft(
    x: Tensor,
    axes: Sequence[int],
    frequencies: Sequence[Sequence[int]],
    norm: str | None = "backward",
) -> Tensor:
    """``torch.fft.rfftn(x, dim=axes, norm=norm)`` at some frequencies, without computing the rest.

    Args:
        x: Real, of any shape.
        frequencies: For each of the axes, distinct whole numbers such as ``range(-8, 8)``. They lie
            within ``±n/2`` on an axis of ``n`` points, and on the last of ``axes`` are at least 0.

    Returns:
        Complex, with one entry for each frequency along those axes.
    """
    axes = _checked_axes(x, axes)
    if x.is_complex():
        raise TypeError(f"expected real data, got {x.dtype}; transform .real and .imag in turn")
    _, (x,) = precision.widen(x)
    x = with_contiguous_gradient(x)
    grid = [x.shape[axis] for axis in axes]
    box, power = _checked_box(frequencies, grid), _power(norm)
    view, outer = _View.of(x, axes), len(axes[:-_KERNEL_AXES])
    z = view.back(_transform(view.field(x), box[outer:], grid[outer:], adjoint=False))
    for axis, kept, points in zip(axes[:outer], box, grid, strict=False):
        z = _along(axis, _waves(kept, points, z.dtype, z.device), z)
    return z * math.prod(grid) ** -power if power else z


def truncated_irdft(
    spectrum: Tensor,
    axes: Sequence[int],
    frequencies: Sequence[Sequence[int]],
    sizes: Sequence[int],
    norm: str | None = "backward",
) -> Tensor:
    """``torch.fft.irfftn(..., sizes, axes, norm)`` of a spectrum that is zero at other frequencies.

    It is the adjoint of :func:`truncated_rdft`, after a real factor for each mode. As in NumPy,
    imaginary parts at frequency 0 and at Nyquist of the last axis have no effect.

    Args:
        spectrum: Complex, with one entry for each frequency along ``axes``.
        sizes: Those of the result along ``axes``.
    """
    axes, sizes = _checked_axes(spectrum, axes), _whole_numbers("sizes", sizes)
    if spectrum.dtype not in (torch.complex64, torch.complex128):
        raise TypeError(
            f"expected a complex64 or complex128 spectrum, got {spectrum.dtype}; "
            "join real pairs with torch.view_as_complex"
        )
    if len(sizes) != len(axes) or min(sizes) < 1:
        raise ValueError(f"sizes {sizes} need a positive entry for each of the axes {axes}")
    box, power = _checked_box(frequencies, sizes), _power(norm)
    if (found := [spectrum.shape[axis] for axis in axes]) != [len(kept) for kept in box]:
        raise ValueError(
            f"the spectrum has {found} entries along axes {axes}, but there are "
            f"{[len(kept) for kept in box]} frequencies"
        )
    scale, real = math.prod(sizes) ** (power - 1), spectrum.real.dtype
    shares = _shares(box[-1], sizes[-1], scale, real, spectrum.device)
    z = spectrum * shares.view(-1, *[1] * (spectrum.dim() - 1 - axes[-1]))
    outer = len(axes[:-_KERNEL_AXES])
    for axis, kept, points in zip(axes[:outer], box, sizes, strict=False):
        z = _along(axis, _waves(kept, points, z.dtype, z.device).mH, z)
    view = _View.of(z, axes)
    return view.back(_transform(view.field(z), box[outer:], list(sizes[outer:]), adjoint=True))


def _power(norm: str | None) -> float:
    if norm not in _NORMS:
        raise ValueError(f"norm must be 'backward', 'ortho' or 'forward'; got {norm!r}")
    return _NORMS[norm]


def _whole_numbers(name: str, numbers: Sequence[int]) -> tuple[int, ...]:
    try:
        return tuple([operator.index(number) for number in numbers])
    except TypeError:
        raise TypeError(f"{name} must be a sequence of ints; got {numbers!r}") from None


def _checked_axes(x: Tensor, axes: Sequence[int]) -> list[int]:
    if not isinstance(x, Tensor):
        raise TypeError(f"expected a tensor, got {type(x).__name__}; use torch.as_tensor")
    axes = _whole_numbers("axes", axes)
    found = [axis % x.dim() for axis in axes if -x.dim() <= axis < x.dim()]
    if not found or len(set(found)) != len(axes):
        raise ValueError(f"axes {axes} must be distinct axes of shape {tuple(x.shape)}")
    return found


def _checked_box(frequencies: Sequence[Sequence[int]], grid: Sequence[int]) -> Box:
    is_flat = isinstance(frequencies, int) or any(isinstance(kept, int) for kept in frequencies)
    if is_flat or len(frequencies) != len(grid):
        raise ValueError(f"frequencies needs a sequence for each of the {len(grid)} axes")
    box = tuple([_whole_numbers("each axis's frequencies", kept) for kept in frequencies])
    for index, (kept, points) in enumerate(zip(box, grid, strict=True)):
        lowest = 0 if index == len(grid) - 1 else -(points // 2)
        fits = points > 0 and kept and lowest <= min(kept) and max(kept) <= points // 2
        if not fits or len({k % points for k in kept}) != len(kept):
            raise ValueError(
                f"frequencies[{index}] must be distinct modes from {lowest} to {points // 2} on "
                f"an axis of {points} points; got {list(kept)}"
            )
    return box


class _View(NamedTuple):
    """A tensor as ``(B, C, *grid)``, without a copy if it is a channels-last field."""

    batch: list[int]
    channels: list[int]
    axes: list[int]
    shape: Sequence[int]

    @staticmethod
    def of(x: Tensor, transformed: list[int]) -> "_View":
        axes = transformed[-_KERNEL_AXES:]
        others = [axis for axis in range(x.dim()) if axis not in axes]
        channels = [axis for axis in others if axis > min(axes)]
        channels += [1] if 1 in others and 1 not in channels else []
        if math.prod([x.shape[axis] for axis in channels]) < _FEWEST_CHANNELS:
            channels = others
        return _View([axis for axis in others if axis not in channels], channels, axes, x.shape)

    def _sizes(self, axes: list[int]) -> list[int]:
        return [self.shape[axis] for axis in axes]

    def field(self, x: Tensor) -> Tensor:
        merged = math.prod(self._sizes(self.batch)), math.prod(self._sizes(self.channels))
        x = x.permute(*self.batch, *self.axes, *self.channels)
        return x.reshape(merged[0], *self._sizes(self.axes), merged[1]).movedim(-1, 1)

    def back(self, y: Tensor) -> Tensor:
        order = [*self.batch, *self.axes, *self.channels]
        shape = *self._sizes(self.batch), *y.shape[2:], *self._sizes(self.channels)
        return y.movedim(1, -1).reshape(shape).permute([order.index(a) for a in range(len(order))])


@constant
def _waves(kept: tuple[int, ...], points: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    turns = torch.tensor(kept, device="cpu")[:, None] * torch.arange(points, device="cpu") % points
    return torch.exp(turns.double() * (-2j * math.pi / points)).to(device, dtype)


@constant
def _shares(
    kept: tuple[int, ...], points: int, scale: float, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """A mode stands for its conjugate too, unless it is its own."""
    shares = [scale * (2 if 2 * k % points else 1) for k in kept]
    return torch.tensor(shares, dtype=dtype, device=device)


def _along(axis: int, matrix: Tensor, z: Tensor) -> Tensor:
    return torch.tensordot(matrix, z, ([1], [axis])).movedim(0, axis)


def _transform(x: Tensor, box: Box, grid: list[int], adjoint: bool) -> Tensor:
    # These are the spectral layer's kernels, so its check on a GPU is theirs.
    covered = x.numel() > 0 and dft_covers(grid, mode_span(box))
    backend = backends.choose("spectral", ("cpu", "triton") if covered else (), x)
    if backend == "reference":
        backends.record("truncated_irdft" if adjoint else "truncated_rdft", backend)
        if not x.numel():  # FFT libraries refuse it
            shape = *x.shape[:2], *(grid if adjoint else [len(kept) for kept in box])
            return (x.real if adjoint else x * 1j).sum().expand(shape)
        return reference.adjoint(x, box, grid) if adjoint else reference.dft(x, box)
    settings = grid, [len(kept) for kept in box], [k for kept in box for k in kept]
    if adjoint:
        return _op(torch.view_as_real(x.resolve_conj()), *settings, True, backend)
    return torch.view_as_complex(_op(x, *settings, False, backend))


def _run(
    x: Tensor, grid: list[int], counts: list[int], flat: list[int], adjoint: bool, backend: str
) -> Tensor:
    each = iter(flat)
    box = _checked_box([list(itertools.islice(each, count)) for count in counts], grid)
    check_field(x.select(-1, 0) if adjoint else x)
    check_operands(x, input=(x, (*x.shape[:2], *((*map(len, box), 2) if adjoint else grid))))
    name = "truncated_irdft" if adjoint else "truncated_rdft"
    kernels = registration.launcher("truncated", name, backend, x)
    return kernels.adjoint(x, box, grid) if adjoint else kernels.dft(x, box)


def _fake(x: Tensor, grid: list[int], counts: list[int], _: Any, adjoint: bool, __: Any) -> Tensor:
    if adjoint:
        return x.new_empty(x.shape[0], *grid, x.shape[1]).movedim(-1, 1)
    return x.new_empty(*x.shape[:2], *counts, 2)


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    _, *ctx.settings, ctx.adjoint, ctx.backend = inputs


def _differentiate(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    return _op(grad, *ctx.settings, not ctx.adjoint, ctx.backend), *[None] * 5


_op = registration.Op(
    "truncated_dft(Tensor x, int[] grid, int[] counts, int[] frequencies, bool adjoint, "
    "str backend) -> Tensor",
    _run,
    _fake,
)
_op.register_autograd(_differentiate, _remember)
