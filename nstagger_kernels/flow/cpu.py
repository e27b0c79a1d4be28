"""Launchers of csrc/cpu/flow_*.h. A backward pass has each step's start, and redoes its stages."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import native
from ..registration import reference_gradients, wants_gradient
from . import poisson, reference
from .reference import LOG_COLUMNS, Box, Fluid, Span
from .solids import FRAME, HeldFaces, Outline


def _fresh(field: Tensor) -> Tensor:
    return field.detach().clone(memory_format=torch.contiguous_format)


def _empty_log(span: Span) -> Tensor:
    return torch.zeros(span.most_steps, LOG_COLUMNS, dtype=torch.float64)


def _written(log: Tensor) -> Tensor:
    # A flow that has blown up can take a step of zero or NaN.
    return log[: max(1, int(log[:, 0].count_nonzero()))].clone()


def _timing(span: Span, log: Tensor) -> dict[str, Any]:
    return {**span._asdict(), "most_steps": len(log), "log": log}


def _box(grid: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(n - 2 * side for n, side in zip(grid, FRAME, strict=False))


def _launch_channel(
    direction: str,
    setting: tuple[float, Outline, Fluid, Span],
    log: Tensor,
    trail: Tensor | None,
    potential: Tensor,
    rate: Tensor | None,
    gradients: tuple[Tensor | None, Tensor | None] = (None, None),
) -> None:
    outflow, outline, fluid, span = setting
    tables = poisson.plane_tables(_box(outline.grid), potential.dtype)
    native.call(
        f"channel_flow_{direction}", potential, **outline._asdict(), **fluid._asdict(),
        **_timing(span, log), length=outline.grid[0], height=outline.grid[1], outflow=outflow,
        outline_count=len(outline.nodes), solid_count=len(outline.solid),
        level_count=len(outline.response) - len(outline.nodes) - 2,
        grip_count=len(outline.grip_nodes), tables=tables, trail=trail, potential=potential,
        rate=rate, grad_potential=gradients[0], grad_outflow=gradients[1],
    )  # fmt: skip


class _ChannelSteps(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, start: Tensor, outflow: Tensor, keeps: bool, *rest: Any) -> Any:
        setting: Any = (outflow.item(), *rest)
        ctx.setting = setting
        potential, log = _fresh(start), _empty_log(rest[-1])
        rate = torch.empty_like(potential)
        trail = potential.new_empty(len(log), *potential.shape) if keeps else None
        _launch_channel("forward", setting, log, trail, potential, rate)
        log = _written(log)
        if trail is not None:
            ctx.save_for_backward(log, _first(trail, len(log)), potential, start, outflow)
        ctx.mark_non_differentiable(log)
        return potential, rate, log

    @staticmethod
    def backward(ctx: Any, grad_potential: Tensor, grad_rate: Tensor, _: Tensor) -> Any:
        log, trail, potential, *operands = ctx.saved_tensors
        if torch.is_grad_enabled():
            outline, fluid, span = ctx.setting[1:]
            steps = partial(reference.channel_steps, outline=outline, fluid=fluid, span=span)
            grads = grad_potential, grad_rate, None
            return *reference_gradients("channel_flow", steps, operands, grads), *[None] * 4
        gradients = _fresh(grad_potential), log.new_zeros(())
        grad_rate = grad_rate.contiguous()
        _launch_channel("backward", ctx.setting, log, trail, potential, grad_rate, gradients)
        return gradients[0], gradients[1].to(potential.dtype), None, None, None, None


def _first(trail: Tensor, count: int) -> Tensor:
    """A view keeps all the rest alive."""
    return trail[:count] if 2 * count > len(trail) else trail[:count].clone()


def channel_steps(
    potential: Tensor, outflow: Tensor, outline: Outline, fluid: Fluid, span: Span
) -> tuple[Tensor, Tensor, Tensor]:
    keeps = wants_gradient(potential, outflow)
    return _ChannelSteps.apply(potential, outflow, keeps, outline, fluid, span)


def duct_steps(
    fields: Tensor, outflow: Tensor, held: HeldFaces, fluid: Fluid, span: Span
) -> tuple[Tensor, Tensor]:
    fields, log, grid = _fresh(fields), _empty_log(span), tuple(fields.shape[1:])
    tables = [poisson.transform_tables(n, False, fields.dtype) for n in _box(grid)[1:]]
    gains = poisson.duct_gains(_box(grid), fields.dtype)
    native.call(
        "duct_flow", fields, **fluid._asdict(), **_timing(span, log), fields=fields, grid=grid,
        outflow=outflow.item(), tables_y=tables[0], tables_z=tables[1], gains=gains,
        solid_count=len(held.faces), **{name: x.contiguous() for name, x in held._asdict().items()},
    )  # fmt: skip
    return fields, _written(log)


def _launch_cavity(
    direction: str, box: Box, span: Span, log: Tensor, trail: Tensor | None, psi: Tensor
) -> None:
    tables = poisson.plane_tables((len(psi) - 2,) * 2, psi.dtype)
    native.call(
        f"cavity_flow_{direction}", psi, **box._asdict(), **_timing(span, log), side=len(psi),
        tables=tables, trail=trail, psi=psi,
    )  # fmt: skip


class _CavitySteps(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, start: Tensor, keeps: bool, box: Box, span: Span) -> Any:
        ctx.setting, psi, log = (box, span), _fresh(start), _empty_log(span)
        trail = psi.new_empty(len(log), 2, *psi.shape) if keeps else None
        _launch_cavity("forward", box, span, log, trail, psi)
        log = _written(log)
        if trail is not None:
            ctx.save_for_backward(log, _first(trail, len(log)), start)
        ctx.mark_non_differentiable(log)
        return psi, log

    @staticmethod
    def backward(ctx: Any, grad: Tensor, _: Tensor) -> Any:
        (box, span), (log, trail, start) = ctx.setting, ctx.saved_tensors
        if torch.is_grad_enabled():
            steps = partial(reference.cavity_steps, box=box, span=span)
            return *reference_gradients("cavity_flow", steps, [start], (grad, None)), *[None] * 3
        grad = _fresh(grad)
        _launch_cavity("backward", box, span, log, trail, grad)
        return grad, None, None, None


def cavity_steps(psi: Tensor, box: Box, span: Span) -> tuple[Tensor, Tensor]:
    return _CavitySteps.apply(psi, wants_gradient(psi), box, span)
