"""Running blocks and MLPs on the ops that fusion.py allows."""

import math
from collections.abc import Sequence
from functools import partial
from typing import cast

import torch
from torch import Tensor
from torch.nn import functional

import nstagger_kernels as nk
from nstagger_kernels.layout import contiguous, with_contiguous_gradient
from nstagger_kernels.parts import (
    joined,
    mode_product,
    planar_shape,
    pointwise_linear,
    through_modes,
)

from . import fusion
from .activations import Activation, activate, built_in
from .fusion import Mixing, Mlp, Parts
from .modes import resampled


def run_network(
    x: Tensor, lifting: Mlp | None, blocks: Sequence[Parts], head: Mlp | None
) -> Tensor:
    """In one call if they can be, and otherwise in turn."""
    if nk.is_eager() and (bound := fusion.bind_network(x, lifting, blocks, head)):
        return bound(x)
    x = x if lifting is None else run_mlp(x, lifting)
    for parts in blocks:
        x = run_block(x, parts)
    return x if head is None else run_mlp(x, head)


def run_mlp(x: Tensor, mlp: Mlp, activate: bool = False) -> Tensor:
    """On any number of grid axes."""
    if x.dim() > 5:
        return run_mlp(x.flatten(2), mlp, activate).unflatten(2, x.shape[2:])
    return nk.pointwise_mlp(x, *mlp.operands, activate=activate, activation=mlp.activation)


def run_activation(activation: Activation | str, x: Tensor) -> Tensor:
    return nk.gelu(x) if x.is_cpu and built_in(activation) == "gelu" else activate(activation, x)


def run_block(x: Tensor, parts: Parts) -> Tensor:
    """``a(N2(MLP(a(N1(spectral(x)) + skip(x))) + mlp_skip(x)))``, or one of its other orders."""
    parts, (inner, outer) = _with_usable_weight(x, parts), parts.activations
    first_norm, second_norm = parts.norms or (None, None)
    if parts.preactivation:
        x = _normalised(first_norm, activate(parts.activation, x))
        y = _normalised(second_norm, _spectral_half(x, parts, None, inner))
        return _mlp_half(y, x, parts, 0)
    if parts.mlp_first:
        y = spectral_part(_normalised(first_norm, x), parts.changed(bias=None))
        y = _mlp_half(_normalised(second_norm, y), x, parts, 0)
        skipped = functional.linear(x.movedim(1, -1), cast(Tensor, parts.skip), parts.bias)
        y = y + skipped.movedim(-1, 1)
        return activate(parts.activation, y) if outer else y
    if parts.mlp is None and second_norm is None:
        return _spectral_half(x, parts, first_norm, inner + outer)
    if (operands := fusion.gated_operands(parts)) is not None:
        activate_halves = bool(inner), bool(outer)
        return nk.gated_block(x, *operands, activate=activate_halves, shifts=parts.shifts)
    y = _spectral_half(x, parts, first_norm, inner)
    if second_norm is None:
        return _mlp_half(y, x, parts, outer)
    return _activated(parts, _normalised(second_norm, _mlp_half(y, x, parts, 0)), outer)


def _with_usable_weight(x: Tensor, parts: Parts) -> Parts:
    """The single ops take no corners."""
    corners = parts.weight
    if isinstance(corners, (Tensor, Mixing)):
        return parts
    if fusion.joining_pays(corners, x):
        return parts.changed(weight=joined(corners))
    return parts.changed(weight=Mixing(planar_shape(corners)[:-3], partial(_by_corners, corners)))


def _by_corners(corners: Sequence[Tensor], z: Tensor) -> Tensor:
    if len(corners) == 1:
        return mode_product(z, torch.view_as_complex(corners[0].contiguous()))
    half, axis = len(corners) // 2, 1 + int(math.log2(len(corners)))
    negative, positive = z.chunk(2, axis)
    return torch.cat(
        [_by_corners(corners[half:], negative), _by_corners(corners[:half], positive)], axis
    )


def spectral_part(x: Tensor, parts: Parts) -> Tensor:
    """The spectral convolution with its bias."""
    weight, shifts = parts.weight, parts.shifts
    if isinstance(weight, Mixing):
        y = through_modes(x, *weight, shifts or [0] * (x.dim() - 2), parts.grid)
    elif parts.grid is None:
        return nk.fno_block(x, joined(weight), None, parts.bias, activations=0, shifts=shifts)
    else:
        y = nk.spectral_conv(x, joined(weight), shifts=shifts, grid=parts.grid)
    return y if parts.bias is None else y + _per_channel(parts.bias, y)


def _spectral_half(x: Tensor, parts: Parts, norm: Activation | None, activations: int) -> Tensor:
    weight, skip = cast(Tensor, parts.weight), parts.skip
    if fusion.is_one_op(parts, norm):
        skip = skip if skip is None or skip.dim() == 2 else skip.diag()
        fused = activations if built_in(parts.activation) == "gelu" else 0
        y = nk.fno_block(x, weight, skip, parts.bias, activations=fused, shifts=parts.shifts)
        return _activated(parts, y, activations - fused)
    y = _normalised(norm, spectral_part(x.tanh() if parts.stabilize else x, parts))
    return _activated(parts, _with_skip(y, x, skip, parts.grid), activations)


def _mlp_half(y: Tensor, x: Tensor, parts: Parts, activations: int) -> Tensor:
    if parts.mlp is None:
        return _activated(parts, y, activations)
    if parts.fused_mlp is None:
        y = _with_skip(parts.mlp(y), x, parts.mlp_skip, parts.grid)
        return _activated(parts, y, activations)
    residual, gate = None, parts.mlp_skip
    if gate is not None:
        if gate.dim() == 2:
            x, gate = _mixed(x, gate), gate.new_ones(len(gate))
        residual = resampled(x, parts.grid)
    operands, kind = parts.fused_mlp
    fused = bool(activations) and built_in(parts.activation) == kind
    y = nk.pointwise_mlp(
        y, *operands, residual=residual, gate=gate, activate=fused, activation=kind
    )
    return _activated(parts, y, activations - fused)


def _activated(parts: Parts, x: Tensor, times: int) -> Tensor:
    for _ in range(times):
        x = run_activation(parts.activation, x)
    return x


def _normalised(norm: Activation | None, x: Tensor) -> Tensor:
    """torch's CPU norms round far more on a channels-last tensor."""
    return x if norm is None else with_contiguous_gradient(norm(contiguous(x)))


def _per_channel(values: Tensor, like: Tensor) -> Tensor:
    return values.view(-1, *[1] * (like.dim() - 2))


def _mixed(x: Tensor, skip: Tensor) -> Tensor:
    return _per_channel(skip, x) * x if skip.dim() == 1 else pointwise_linear(x, skip)


def _with_skip(y: Tensor, x: Tensor, skip: Tensor | None, grid: Sequence[int] | None) -> Tensor:
    return y if skip is None else torch.add(y, resampled(_mixed(x, skip), grid))
