"""What a rewritten graph calls. Where a function has a name of torch's, it means the same."""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from nstagger_kernels.layout import contiguous, taken_over
from nstagger_kernels.parts import mode_product, pointwise_linear

from ...block import run_activation, run_mlp, run_network
from ...fusion import Mlp, Parts

__all__ = ["getitem", "mode_product"]

getitem = operator.getitem
Box = tuple[slice, ...]


def same(x: Tensor) -> Tensor:
    return x


def private(x: Tensor) -> Tensor:
    """The kernels keep their input for the backward pass, so nobody may change it."""
    own = taken_over(x)
    is_copy = own.stride() != x.stride()
    return own if is_copy or not torch.is_grad_enabled() else own.clone()


def cast(x: Tensor, dtype: torch.dtype) -> Tensor:
    return x.to(dtype)


def tensor(data: Tensor, requires_grad: bool = False, **options: Any) -> Tensor:
    return torch.as_tensor(data, **options).detach().clone().requires_grad_(requires_grad)


def zeros(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.zeros(shape, dtype=dtype, device=device)


def view_as_real(z: Tensor) -> Tensor:
    return torch.view_as_real(z.resolve_conj())


def view_as_complex(pairs: Tensor) -> Tensor:
    """In any layout."""
    is_paired = pairs.stride(-1) == 1 and not any(
        n % 2 for n in (*pairs.stride()[:-1], pairs.storage_offset())
    )
    return torch.view_as_complex(
        pairs if is_paired else pairs.clone(memory_format=torch.contiguous_format)
    )


def assigned(x: Tensor, index: Any, new: Any, in_place: bool = False) -> Tensor:
    x = x if in_place else x.clone()
    x[index] = new
    return x


def assembled(
    shape: Sequence[int],
    dtype: torch.dtype,
    device: torch.device,
    parts: Sequence[tuple[Box, Tensor]],
) -> Tensor:
    if len(parts) == 1 and parts[0][1].shape == tuple(shape):
        return parts[0][1]
    total = zeros(shape, dtype, device)
    for box, part in parts:
        total[box].add_(part)
    return total


def checkpointed(function: Callable[..., Any], options: Mapping[str, Any]) -> Callable[..., Any]:
    """Dynamo makes arguments of buffers too, but ``checkpoint`` lets none of its own change."""

    def recomputed(*arguments: Any) -> Any:
        others = {at: x for at, x in enumerate(arguments) if not getattr(x, "requires_grad", False)}

        def joined(*saved: Any) -> Any:
            return function(*[others.get(at, each) for at, each in enumerate(saved)])

        saved = [None if at in others else each for at, each in enumerate(arguments)]
        return checkpoint(joined, *saved, **options)

    return recomputed


def regrouped(x: Tensor, axis: int, shape: Sequence[int], new_axis: int) -> Tensor:
    """The same points in the same order, in another shape, with the channels on another axis."""
    points = (*shape[:new_axis], *shape[new_axis + 1 :], shape[new_axis])
    return x.movedim(axis, -1).reshape(points).movedim(-1, new_axis)


def _memory_order(strides: Sequence[int]) -> tuple[list[int], list[int]]:
    """The axes from the outermost in, and the permutation that undoes that."""
    order = sorted(range(len(strides)), key=strides.__getitem__, reverse=True)
    return order, [order.index(axis) for axis in range(len(order))]


def laid_out(x: Tensor, strides: Sequence[int]) -> Tensor:
    """Dense, with its axes in memory as these strides order them."""
    order, back = _memory_order(strides)
    if order == back == sorted(order):
        return contiguous(x)
    return contiguous(x.permute(order)).permute(back)


def window(x: Tensor, sides: Sequence[tuple[int, int]], fill: float | None) -> Tensor:
    """Each axis padded, or cut where a side is negative, in one pass that keeps the layout."""
    order, back = _memory_order(x.stride())
    amounts = [side for axis in reversed(order) for side in sides[axis]]
    return functional.pad(x.permute(order), amounts, value=fill).permute(back)


def run(x: Tensor, stages: Sequence[tuple[Any, ...]]) -> Tensor:
    """One dense stage, or blocks with an MLP at either end; see layers.py."""
    blocks = [_parts(*stage[1:]) for stage in stages if stage[0] == "Block"]
    if blocks:
        ends = stages[0], stages[-1]
        lifting, head = (_mlp(*end[1:3]) if end[0] == "Dense" else None for end in ends)
        return run_network(x, lifting, blocks, head)
    _, operands, between, after = stages[0]
    if between:
        y = run_mlp(x, _mlp(operands, between), activate=after == between)
    else:
        y = pointwise_linear(x, operands[0].flatten(1), operands[1])
    return run_activation(after, y) if after and after != between else y


def _layer(weight: Tensor, bias: Tensor | None) -> tuple[Tensor, Tensor]:
    return weight.flatten(1), weight.new_zeros(len(weight)) if bias is None else bias


def _mlp(operands: Sequence[Any], activation: str) -> Mlp:
    return Mlp((*_layer(*operands[:2]), *_layer(*operands[2:])), activation)


def _parts(
    weights: Sequence[Tensor], skip: Tensor | None, biases: Sequence[Tensor], after: str | None
) -> Parts:
    bias = sum((each.flatten() for each in biases[1:]), biases[0].flatten()) if biases else None
    skip = None if skip is None else skip.flatten(1)
    weight = weights if len(weights) > 1 else weights[0].movedim((0, 1), (-2, -1))
    return Parts(weight, bias, None, skip, after or "gelu", (int(bool(after)), 0))
