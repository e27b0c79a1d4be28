"""``bind_fno`` and ``bind_unet``. The reference of each is the module that it stands for."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import backends, registration, torch_state
from ..convolution.ops import covers
from ..shapes import check_field, check_operands, mode_capacity
from ..spectral import routes
from . import cpu

Block = tuple[Tensor, Tensor, Tensor, int, Sequence[Tensor] | None, bool]
Network = Callable[[Tensor], Tensor]
_Shapes = Iterator[tuple[Any, tuple[int, ...]]]


def bind_fno(
    x: Tensor,
    lifting: Sequence[Tensor],
    blocks: Sequence[Block],
    head: Sequence[Tensor],
    *,
    shifts: Sequence[int] | None = None,
) -> Network | None:
    """A function that runs a whole FNO on inputs like ``x`` in one native call, without gradients.

    It stands for :func:`pointwise_mlp`, then :func:`fno_block` or :func:`gated_block` for each
    block, then another MLP. Bind again after changing a weight. The result is None off the CPU
    kernels, where a gradient is wanted, or unless the blocks have one shape.

    Args:
        lifting, head: ``w1``, ``b1``, ``w2`` and ``b2``.
        blocks: Each is ``(weight, skip, bias, activations, mlp, activate_mlp)``. Its ``mlp`` is
            None, or those four and the gate.
    """
    check_field(x)
    shifts = [0] * (x.dim() - 2) if shifts is None else shifts
    if not (blocks and _fits_fno(x, lifting, blocks, head, shifts)):
        return None
    mlps = 2 + sum(bool(block[4]) for block in blocks)
    launch = cpu.fno(x, lifting, blocks, head, shifts)
    return _checked(launch, x, fno_block=len(blocks), pointwise_mlp=mlps)


def bind_unet(
    x: Tensor,
    lifting: Sequence[Tensor],
    down: Sequence[Sequence[Tensor]],
    up: Sequence[Sequence[Tensor]],
    head: Sequence[Tensor],
) -> Network | None:
    """As :func:`bind_fno`, for what ``nstagger.nn.CompactUNet`` computes.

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
    return _checked(cpu.unet(x, lifting, down, up, head), x, convolution=count, pointwise_mlp=count)


def _checked(launch: Network, like: Tensor, **counts: int) -> Network:
    """A network is counted as the ops that it stands for."""
    ops, shape, kind = list(Counter(counts).elements()), like.shape, like.new_empty(0)

    def run(x: Tensor) -> Tensor:
        check_operands(kind, input=(x, shape))
        is_plain = torch_state.is_eager() and type(x) is Tensor and not torch_state.is_lazy(x)
        if not is_plain or registration.wants_gradient(x):
            raise ValueError("a bound network cannot be traced or differentiated; call the module")
        for op in ops:
            backends.record(op, "cpu")
        return launch(x)

    return run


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
