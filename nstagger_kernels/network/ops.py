"""``bind_fno`` and ``bind_unet``."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import backends, precision, registration, torch_state
from ..convolution.ops import covers
from ..layout import with_contiguous_gradient
from ..pointwise.ops import covering
from ..shapes import check_field, check_operands, mode_capacity
from ..spectral import routes
from ..spectral.layout import Weight, parts_of, planar_shape
from . import cpu, reference

Block = tuple[Weight, Tensor, Tensor, int, Sequence[Tensor] | None, bool]
Network = Callable[[Tensor], Tensor]
_Shapes = Iterator[tuple[Any, tuple[int, ...]]]


def bind_fno(
    x: Tensor,
    lifting: Sequence[Tensor],
    blocks: Sequence[Block],
    head: Sequence[Tensor],
    *,
    shifts: Sequence[int] | None = None,
    activations: Sequence[str] = ("gelu", "gelu", "gelu"),
) -> Network | None:
    """A function that runs a whole FNO on inputs like ``x`` as one autograd node.

    It stands for :func:`pointwise_mlp`, then :func:`fno_block` or :func:`gated_block` for each
    block, then another MLP. Bind again after changing a weight. The result is None off the C++
    and Triton kernels, or unless the blocks have one shape.

    Args:
        lifting, head: ``w1``, ``b1``, ``w2`` and ``b2``, or nothing.
        blocks: Each is ``(weight, skip, bias, activations, mlp, activate_mlp)``. Its ``mlp`` is
            None, or those four and the gate. A weight may be a tuple of the original scripts'
            ``weights1``, ``weights2`` and so on, as real ``(in, out, *modes, 2)``.
        activations: Those of the lifting, the blocks and the head, as :func:`pointwise_mlp` names
            them. A block with an MLP takes GELU.
    """
    check_field(x)
    shifts = [0] * (x.dim() - 2) if shifts is None else shifts
    like = x  # under autocast it may have half precision, as an earlier call's result has
    (x,) = precision.widened([x]) if precision.autocasting(x) else (x,)
    if not (blocks and _fits_fno(x, lifting, blocks, head, shifts)):
        return None
    gated = sum(bool(block[4]) for block in blocks)
    backend = backends.choose("spectral", routes.covering(x, planar_shape(blocks[0][0])[:-3]), x)
    if backend not in covering(*activations) or (gated and activations[1] != "gelu"):
        return None
    others = ("pointwise", "gated")[: 1 + bool(gated)]
    if any(backends.choose(family, (backend,), x) != backend for family in others):
        return None
    launcher = registration.kernels_of("network", backend)
    kernels = launcher.Fno(x, lifting, blocks, head, shifts, activations)
    ops = ["fno_block"] * len(blocks) + ["pointwise_mlp"] * (bool(lifting) + bool(head) + gated)
    weights = [t for b in blocks for t in (*parts_of(b[0]), b[1], b[2], *(b[4] or ()))]
    weights[:0] = *lifting, *head
    corners = 0 if isinstance(blocks[0][0], Tensor) else len(blocks[0][0])
    settings = [(b[3], bool(b[4]), b[5]) for b in blocks]
    design = reference.Design((len(lifting), len(head)), corners, settings, shifts, activations)
    plain = partial(reference.fno, design)

    def launch(x: Tensor) -> Tensor:
        x = with_contiguous_gradient(x)
        (x,) = precision.for_backend(backend, (x,), ())[1]
        if not registration.wants_gradient(x, *weights):
            return kernels(x)
        return _RecordedFno.apply(_Call(kernels, plain, ops, backend), x, *weights)

    return _checked(launch, like, ops, backend)


class _Call(NamedTuple):
    kernels: Any
    plain: Network
    ops: list[str]
    backend: str


def _kinds(*tensors: Tensor) -> list[tuple[Any, ...]]:
    return [(tensor.shape, tensor.dtype, tensor.device) for tensor in tensors]


class _RecordedFno(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: _Call, *operands: Tensor) -> Tensor:
        y, saved = call.kernels.forward(operands[0])
        ctx.call, ctx.kinds = call, _kinds(y, operands[0], *saved)
        ctx.save_for_backward(*saved, *operands)
        return y

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        call, count, tensors = ctx.call, len(ctx.kinds) - 2, ctx.saved_tensors
        saved, operands, needs = tensors[:count], tensors[count:], ctx.needs_input_grad[1:]
        fields = grad, operands[0], *saved
        # Hooks on saved tensors may hand back anything.
        fits = _kinds(*fields) == ctx.kinds and not registration.needs_dispatcher(*fields)
        if torch.is_grad_enabled() or not fits:
            found = registration.reference_gradients("fno_block", call.plain, operands, (grad,))
            return None, *found
        for op in call.ops:
            backends.record(f"{op}_backward", call.backend)
        every = call.kernels.backward(grad, operands[0], saved, needs)
        return None, *registration.selected(every, needs)


def bind_unet(
    x: Tensor,
    lifting: Sequence[Tensor],
    down: Sequence[Sequence[Tensor]],
    up: Sequence[Sequence[Tensor]],
    head: Sequence[Tensor],
) -> Network | None:
    """As :func:`bind_fno` without gradients, for a U-Net with added skips.

    A level's block is ``gate * y + MLP(y)`` of a convolution ``y``. Each level halves the grid.

    Args:
        lifting, head: A weight and a bias.
        down: Per level, a convolution's weight, then ``w1``, ``b1``, ``w2``, ``b2`` and the gate.
        up: Per level but the coarsest, the matrix that narrows the level below, then the same six.
    """
    check_field(x)
    if x.dim() == 3 or len(down) != len(up) + 1 or not all(covers(x, block[0]) for block in down):
        return None
    shapes = list(_unet_shapes(x, lifting, down, up, head))
    if not _fits(x, shapes) or registration.wants_gradient(x, *(t for t, _ in shapes)):
        return None
    if backends.choose("pointwise", ("cpu", "triton"), x) != "cpu":
        return None
    kernels = cpu.unet(x, lifting, down, up, head)

    def launch(x: Tensor) -> Tensor:
        if registration.wants_gradient(x):
            raise ValueError("a bound U-Net cannot be differentiated; call the module")
        return kernels(x)

    return _checked(launch, x, ["convolution", "pointwise_mlp"] * (len(down) + len(up)), "cpu")


def _checked(launch: Network, like: Tensor, ops: Sequence[str], backend: str) -> Network:
    """A network is counted as the ops that it stands for."""
    shape, kind = like.shape, like.new_empty(0)

    def run(x: Tensor) -> Tensor:
        check_operands(kind, input=(x, shape))
        if not torch_state.is_eager() or type(x) is not Tensor or torch_state.is_lazy(x):
            raise ValueError("a bound network cannot be traced; call the module")
        for op in ops:
            backends.record(op, backend)
        return launch(x)

    return run


def _fits(x: Tensor, expected: Iterable[tuple[Any, tuple[int, ...]]]) -> bool:
    """Whatever does not fit is left to the single ops, which run it or say what is wrong."""
    dtype, device, tensors = x.dtype, x.device, [x]
    if dtype not in (torch.float32, torch.float64):
        return False
    for tensor, shape in expected:
        if (
            tensor is None
            or tensor.shape != shape
            or tensor.dtype != dtype
            or tensor.device != device
        ):
            return False
        tensors.append(tensor)
    return not registration.needs_dispatcher(*tensors)


def _fits_fno(
    x: Tensor,
    lifting: Sequence[Tensor],
    blocks: Sequence[Block],
    head: Sequence[Tensor],
    shifts: Sequence[int],
) -> bool:
    forms = {0 if isinstance(block[0], Tensor) else len(block[0]) for block in blocks}
    if forms not in ({0}, {2 ** (x.dim() - 3)}):
        return False
    grid, modes = x.shape[2:], planar_shape(blocks[0][0])[:-3]
    return (
        _fits(x, _fno_shapes(x.shape[1], modes, lifting, blocks, head))
        and len(modes) == len(grid) == len(shifts)
        and all(0 < m <= most for m, most in zip(modes, mode_capacity(grid), strict=True))
        and all(block[3] in ((0, 1) if block[4] else (0, 1, 2)) for block in blocks)
        and shifts[-1] == 0
    )


def _width(bias: Tensor | None) -> int:
    return 1 if bias is None else max(1, bias.numel())


def _mlp_shapes(mlp: Sequence[Tensor], first: int, last: int, gated: bool = False) -> _Shapes:
    hidden = _width(mlp[1])
    shapes = (hidden, first), (hidden,), (last, hidden), *[(last,)] * (1 + gated)
    return zip(mlp, shapes, strict=True)


def _fno_shapes(
    inputs: int,
    modes: Sequence[int],
    lifting: Sequence[Tensor],
    blocks: Sequence[Block],
    head: Sequence[Tensor],
) -> _Shapes:
    width = _width(lifting[3]) if lifting else inputs
    yield from _mlp_shapes(lifting, inputs, width) if lifting else ()
    yield from _mlp_shapes(head, width, _width(head[3])) if head else ()
    corner = width, width, *(m // 2 for m in modes[:-1]), *modes[-1:], 2
    for weight, skip, bias, _, mlp, _ in blocks:
        expected = (*modes, 2, width, width) if isinstance(weight, Tensor) else corner
        yield from ((part, expected) for part in parts_of(weight))
        yield from ((skip, (width, width)), (bias, (width,)))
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
