"""``decompose`` and ``reconstruct``. Each is the other's inverse and its adjoint."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import backends, registration
from ..self_check import Probe
from ..shapes import check_factors, check_field, coarse_grid
from . import reference

_COVERING = {
    **dict.fromkeys((torch.float32, torch.float64), ("cpu", "triton")),
    **dict.fromkeys((torch.float16, torch.bfloat16), ("triton",)),
}


def decompose(x: Tensor, factors: Sequence[int]) -> Tensor:
    """Split ``(B, C, *grid)`` into interleaved sub-grids ``(B, S, C, *coarse)``.

    With factors ``(2, 2)``, ``lanes[:, 2 * i + j] == x[:, :, i::2, j::2]``. Any dtype works.
    """
    check_field(x)
    return _apply(x, check_factors(factors), True)


def reconstruct(lanes: Tensor, factors: Sequence[int]) -> Tensor:
    """Merge sub-grids ``(B, S, C, *coarse)`` into ``(B, C, *grid)``: the inverse of decompose."""
    return _apply(lanes, check_factors(factors), False)


def _result_shape(source: Tensor, factors: Sequence[int], to_lanes: bool) -> list[int]:
    count = math.prod(factors)
    if to_lanes:
        return [source.shape[0], count, source.shape[1], *coarse_grid(source.shape[2:], factors)]
    if source.dim() != len(factors) + 3 or source.shape[1] != count:
        raise ValueError(
            f"spatial_factors {tuple(factors)} need lanes (batch, {count}, channel, *coarse) "
            f"with {len(factors)} grid axes; got shape {tuple(source.shape)}"
        )
    grid = [n * s for n, s in zip(source.shape[3:], factors, strict=True)]
    return [source.shape[0], source.shape[2], *grid]


def _apply(source: Tensor, factors: tuple[int, ...], to_lanes: bool) -> Tensor:
    covering = _COVERING.get(source.dtype, ()) if source.numel() else ()
    backend = backends.choose("stagger", covering, source)
    if backend != "reference":
        return _copy(source, list(factors), to_lanes, backend)
    _result_shape(source, factors, to_lanes)
    backends.record(_name(to_lanes), backend)
    result = (reference.decompose if to_lanes else reference.reconstruct)(source, factors)
    # The kernels never alias their input, and neither may a reshape that happens to be a view.
    return result.clone(memory_format=torch.contiguous_format)


def _name(to_lanes: bool) -> str:
    return "decompose" if to_lanes else "reconstruct"


def _run(source: Tensor, factors: list[int], to_lanes: bool, backend: str) -> Tensor:
    shape = _result_shape(source, check_factors(factors), to_lanes)
    kernels = registration.launcher("stagger", _name(to_lanes), backend, source)
    return kernels.copy(source, shape, factors, to_lanes)


def _fake(source: Tensor, factors: list[int], to_lanes: bool, backend: str) -> Tensor:
    return source.new_empty(_result_shape(source, factors, to_lanes))


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    _, ctx.factors, ctx.to_lanes, ctx.backend = inputs


def _differentiate(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    return _copy(grad, ctx.factors, not ctx.to_lanes, ctx.backend), None, None, None


def _probes() -> Iterator[Probe]:
    yield Probe("decompose", lambda x: decompose(x, (2, 3)), [(2, 2, 4, 9)])
    yield Probe("reconstruct", lambda x: reconstruct(x, (2, 3)), [(2, 6, 2, 2, 3)])


backends.register_probes("stagger", "triton", _probes)
_copy = registration.Op(
    "stagger_copy(Tensor source, int[] factors, bool to_lanes, str backend) -> Tensor", _run, _fake
)
_copy.register_autograd(_differentiate, _remember)
