"""``fno_network`` and ``unet_network``. The reference of each is the ops that it stands for."""

from collections import Counter
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from .. import backends, registration
from ..convolution.ops import covers
from ..gated.ops import gated_block
from ..pointwise.ops import pointwise_mlp
from ..shapes import check_field, mode_capacity
from ..spectral import routes
from ..spectral.ops import fno_block

Block = tuple[Tensor, Tensor, Tensor, int, Sequence[Tensor] | None, bool]
_Shapes = Iterator[tuple[Any, tuple[int, ...]]]


def fno_network(
    x: Tensor,
    lifting: Sequence[Tensor],
    blocks: Sequence[Block],
    head: Sequence[Tensor],
    *,
    shifts: Sequence[int] | None = None,
) -> Tensor:
    """:func:`pointwise_mlp`, then :func:`fno_block` or :func:`gated_block` each, then another MLP.

    On the CPU, without gradients and with blocks of one shape, it is a single native call.

    Args:
        lifting, head: ``w1``, ``b1``, ``w2`` and ``b2``.
        blocks: Each is ``(weight, skip, bias, activations, mlp, activate_mlp)``. Its ``mlp`` is
            None, or those four and the gate.
    """
    check_field(x)
    shifts = [0] * (x.dim() - 2) if shifts is None else shifts
    if blocks and _fits_fno(x, lifting, blocks, head, shifts):
        mlps = 2 + sum(bool(block[4]) for block in blocks)
        kernels = _launcher(x, fno_block=len(blocks), pointwise_mlp=mlps)
        return kernels.fno(x, lifting, blocks, head, shifts)
    x = pointwise_mlp(x, *lifting)
    for weight, skip, bias, activations, mlp, activate in blocks:
        if not mlp:
            x = fno_block(x, weight, skip, bias, activations=activations, shifts=shifts)
        elif activations in (0, 1):
            halves = bool(activations), activate
            x = gated_block(x, weight, skip, bias, mlp[:4], mlp[4], activate=halves, shifts=shifts)
        else:
            raise ValueError(f"before an MLP, activations must be 0 or 1; got {activations!r}")
    return pointwise_mlp(x, *head)


def unet_network(
    x: Tensor,
    lifting: Sequence[Tensor],
    down: Sequence[Sequence[Tensor]],
    up: Sequence[Sequence[Tensor]],
    head: Sequence[Tensor],
) -> Tensor | None:
    """What ``nstagger.nn.CompactUNet`` computes, in a single native call.

    That needs the CPU and no gradients. Otherwise the result is None, and the module runs itself.

    Args:
        lifting, head: A weight and a bias.
        down: Per level, a convolution's weight, then ``w1``, ``b1``, ``w2``, ``b2`` and the gate.
        up: Per level but the coarsest, the matrix that narrows the level below, then the same six.
    """
    check_field(x)
    if x.dim() == 3 or len(down) != len(up) + 1 or not all(covers(x, block[0]) for block in down):
        return None
    if not _fits(x, _unet_shapes(x, lifting, down, up, head)):
        return None
    if backends.choose("convolution", ("cpu",), x) != "cpu":
        return None
    count = len(down) + len(up)
    return _launcher(x, convolution=count, pointwise_mlp=count).unet(x, lifting, down, up, head)


def _launcher(x: Tensor, **counts: int) -> ModuleType:
    """A network is counted as the ops that it stands for."""
    first, *others = Counter(counts).elements()
    for op in others:
        backends.record(op, "cpu")
    return registration.launcher("network", first, "cpu", x)


def _fits(x: Tensor, expected: _Shapes) -> bool:
    """Whatever does not fit is left to the single ops, which run it or say what is wrong."""
    dtype, tensors = x.dtype, [x]
    if not (x.is_cpu and dtype in (torch.float32, torch.float64)):
        return False
    for tensor, shape in expected:
        if tensor is None or tensor.shape != shape or tensor.dtype != dtype or not tensor.is_cpu:
            return False
        tensors.append(tensor)
    return not (registration.needs_dispatcher(*tensors) or registration.wants_gradient(*tensors))


def _fits_fno(
    x: Tensor,
    lifting: Sequence[Tensor],
    blocks: Sequence[Block],
    head: Sequence[Tensor],
    shifts: Sequence[int],
) -> bool:
    grid, modes = x.shape[2:], blocks[0][0].shape[:-3]
    return (
        _fits(x, _fno_shapes(x.shape[1], modes, lifting, blocks, head))
        and len(modes) == len(grid) == len(shifts)
        and all(0 < m <= most for m, most in zip(modes, mode_capacity(grid), strict=True))
        and all(block[3] in ((0, 1) if block[4] else (0, 1, 2)) for block in blocks)
        and shifts[-1] == 0
        and backends.choose("spectral", routes.covering(x, modes), x) == "cpu"
    )


def _width(bias: Tensor | None) -> int:
    return 1 if bias is None else max(1, bias.numel())


def _mlp_shapes(mlp: Sequence[Tensor], first: int, last: int, gated: bool = False) -> _Shapes:
    hidden = _width(mlp[1])
    shapes = (hidden, first), (hidden,), (last, hidden), *[(last,)] * (1 + gated)
    return zip(mlp, shapes, strict=True)


def _fno_shapes(
    inputs: int,
    modes: torch.Size,
    lifting: Sequence[Tensor],
    blocks: Sequence[Block],
    head: Sequence[Tensor],
) -> _Shapes:
    width = _width(lifting[3])
    yield from _mlp_shapes(lifting, inputs, width)
    yield from _mlp_shapes(head, width, _width(head[3]))
    for weight, skip, bias, _, mlp, _ in blocks:
        yield from ((weight, (*modes, 2, width, width)), (skip, (width, width)), (bias, (width,)))
        yield from _mlp_shapes(mlp, width, width, gated=True) if mlp else ()


def _unet_shapes(
    x: Tensor,
    lifting: Sequence[Tensor],
    down: Sequence[Sequence[Tensor]],
    up: Sequence[Sequence[Tensor]],
    head: Sequence[Tensor],
) -> _Shapes:
    widths, taps = [_width(block[-1]) for block in down], (3,) * (x.dim() - 2)
    outputs = _width(head[1])
    yield from zip(lifting, ((widths[0], x.shape[1]), (widths[0],)), strict=True)
    yield from zip(head, ((outputs, widths[0]), (outputs,)), strict=True)
    for (kernel, *mlp), finer, width in zip(down, [widths[0], *widths], widths, strict=False):
        yield kernel, (width, finer, *taps)
        yield from _mlp_shapes(mlp, width, width, gated=True)
    for (narrow, kernel, *mlp), width, coarser in zip(up, widths, widths[1:], strict=False):
        yield from ((narrow, (width, coarser)), (kernel, (width, width, *taps)))
        yield from _mlp_shapes(mlp, width, width, gated=True)
