"""``mode_product``: what most code does between the two transforms."""

from typing import Any

import torch
from torch import Tensor

from .. import backends, registration
from ..shapes import check_operands
from . import reference


def mode_product(z: Tensor, weight: Tensor) -> Tensor:
    """``einsum("bi...,io...->bo...")`` of complex tensors, with the weight read where it lies."""
    covered = z.numel() > 0 and weight.numel() > 0 and z.dtype in (torch.cfloat, torch.cdouble)
    backend = backends.choose("truncated", ("cpu",) if covered else (), z)
    if backend == "reference":
        backends.record("mode_product", backend)
        return reference.mode_product(z, weight)
    pairs = [torch.view_as_real(each.resolve_conj()) for each in (z, weight)]
    return torch.view_as_complex(_forward(*pairs, backend))


def _check(z: Tensor, weight: Tensor) -> None:
    modes = (*z.shape[2:-1], 2)
    expected = (z.shape[1], weight.shape[1], *modes)
    check_operands(z, z=(z, (*z.shape[:2], *modes)), weight=(weight, expected))


def _run_forward(z: Tensor, weight: Tensor, backend: str) -> Tensor:
    _check(z, weight)
    return registration.launcher("truncated", "mode_product", backend, z).mode_product(z, weight)


def _run_backward(
    grad: Tensor, z: Tensor, weight: Tensor, needs: list[bool], backend: str
) -> tuple[Tensor, Tensor]:
    _check(z, weight)
    check_operands(z, grad=(grad, (len(z), *weight.shape[1:])))
    kernels = registration.launcher("truncated", "mode_product_backward", backend, z)
    return kernels.mode_product_backward(grad, z, weight, needs)


def _fake_backward(_: Tensor, z: Tensor, weight: Tensor, needs: list[bool], __: str) -> Any:
    return tuple(z.new_empty(t.shape if n else 0) for t, n in zip((z, weight), needs, strict=True))


def _on_pairs(*pairs: Tensor) -> Tensor:
    return torch.view_as_real(reference.mode_product(*map(torch.view_as_complex, pairs)))


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    *operands, ctx.backend = inputs
    ctx.save_for_backward(*operands)


def _differentiate(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    operands, needs = ctx.saved_tensors, list(ctx.needs_input_grad[:2])
    if torch.is_grad_enabled():
        return *registration.reference_gradients("mode_product", _on_pairs, operands, (grad,)), None
    return *registration.selected(_backward(grad, *operands, needs, ctx.backend), needs), None


_forward = registration.Op(
    "mode_product(Tensor z, Tensor weight, str backend) -> Tensor",
    _run_forward,
    lambda z, weight, _: z.new_empty(z.shape[0], *weight.shape[1:]),
)
_backward = registration.Op(
    "mode_product_backward(Tensor grad, Tensor z, Tensor weight, bool[2] needs, str backend) "
    "-> (Tensor, Tensor)",
    _run_backward,
    _fake_backward,
)
_forward.register_autograd(_differentiate, _remember)
