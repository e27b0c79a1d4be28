"""What one FNO block computes, on the fused ops wherever they fit.

Our own blocks and the blocks of an accelerated model both describe themselves as :class:`Parts`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

import nstagger_kernels as nk
from nstagger_kernels.layout import with_contiguous_gradient

from .activations import Activation, activate, is_gelu
from .binding import Bound
from .modes import resampled


class Parts(NamedTuple):
    """
    Attributes:
        weight: The modes that act, ``(*modes, 2, in, out)``.
        skip: A matrix ``(out, in)``, a factor per channel, or None. So is ``mlp_skip``.
        activations: How often the activation follows the spectral layer, and the MLP.
        mlp_operands: Those of ``pointwise_mlp``, if that op may stand in for ``mlp``.
        grid: The output's, if that is not the input's.
    """

    weight: Tensor
    bias: Tensor | None
    shifts: Sequence[int] | None
    skip: Tensor | None
    activation: Activation | str
    activations: tuple[int, int]
    mlp: Activation | None = None
    mlp_operands: Sequence[Tensor] | None = None
    mlp_skip: Tensor | None = None
    norms: Sequence[Activation] = ()
    stabilize: bool = False
    preactivation: bool = False
    grid: Sequence[int] | None = None


def run_block(x: Tensor, parts: Parts) -> Tensor:
    """``a(N2(MLP(a(N1(spectral(x)) + skip(x))) + mlp_skip(x)))``, or its preactivated order."""
    inner, outer = parts.activations
    first_norm, second_norm = parts.norms or (None, None)
    if parts.preactivation:
        x = normalised(first_norm, activate(parts.activation, x))
        y = normalised(second_norm, _spectral_half(x, parts, None, inner))
        return _mlp_half(y, x, parts, 0)
    if parts.mlp is None and second_norm is None:
        return _spectral_half(x, parts, first_norm, inner + outer)
    if (operands := _gated_operands(parts)) is not None:
        activate_halves = bool(inner), bool(outer)
        return nk.gated_block(x, *operands, activate=activate_halves, shifts=parts.shifts)
    y = _spectral_half(x, parts, first_norm, inner)
    if second_norm is None:
        return _mlp_half(y, x, parts, outer)
    return _activated(parts, normalised(second_norm, _mlp_half(y, x, parts, 0)), outer)


def _is_fusable(parts: Parts) -> bool:
    """Whether its spectral half is one ``fno_block`` with every operand."""
    if parts.norms or parts.stabilize or parts.grid is not None or not is_gelu(parts.activation):
        return False
    return parts.bias is not None and parts.skip is not None and parts.skip.dim() == 2


def _gated_operands(parts: Parts) -> tuple[Any, Any, Any, Any, Any] | None:
    """Those of ``gated_block``, if it does all that the block does."""
    layers, gate = parts.mlp_operands, parts.mlp_skip
    if not _is_fusable(parts) or layers is None or gate is None or gate.dim() != 1:
        return None
    return parts.weight, parts.skip, parts.bias, layers, gate


def _network_block(parts: Parts) -> tuple[Any, ...] | None:
    """As ``bind_fno`` takes it, if that does all that the block does."""
    (inner, outer), skip = parts.activations, parts.skip
    if parts.preactivation or not _is_fusable(parts):
        return None
    if parts.mlp is None:
        return parts.weight, skip, parts.bias, inner + outer, None, False
    if (operands := _gated_operands(parts)) is None:
        return None
    return *operands[:3], inner, (*operands[3], operands[4]), bool(outer)


def bind_network(
    x: Tensor, lifting: Sequence[Tensor], parts: Sequence[Parts], head: Sequence[Tensor]
) -> Bound:
    """A whole FNO as one native call, if that does all that its blocks do."""
    blocks: list[Any] = list(map(_network_block, parts))
    if not all(blocks) or any(part.shifts != parts[0].shifts for part in parts):
        return None
    return nk.bind_fno(x, lifting, blocks, head, shifts=parts[0].shifts)


def spectral_part(x: Tensor, parts: Parts) -> Tensor:
    """The spectral convolution with its bias."""
    if parts.grid is None:
        return nk.fno_block(x, parts.weight, None, parts.bias, activations=0, shifts=parts.shifts)
    y = nk.spectral_conv(x, parts.weight, shifts=parts.shifts, grid=parts.grid)
    return y if parts.bias is None else y + _per_channel(parts.bias, y)


def _spectral_half(x: Tensor, parts: Parts, norm: Activation | None, activations: int) -> Tensor:
    if norm is None and not parts.stabilize and parts.grid is None:
        skip = parts.skip if parts.skip is None or parts.skip.dim() == 2 else parts.skip.diag()
        fused = activations if is_gelu(parts.activation) else 0
        y = nk.fno_block(x, parts.weight, skip, parts.bias, activations=fused, shifts=parts.shifts)
        return _activated(parts, y, activations - fused)
    y = normalised(norm, spectral_part(x.tanh() if parts.stabilize else x, parts))
    return _activated(parts, _with_skip(y, x, parts.skip, parts.grid), activations)


def _mlp_half(y: Tensor, x: Tensor, parts: Parts, activations: int) -> Tensor:
    if parts.mlp is None:
        return _activated(parts, y, activations)
    if parts.mlp_operands is None:
        y = _with_skip(parts.mlp(y), x, parts.mlp_skip, parts.grid)
        return _activated(parts, y, activations)
    residual, gate = None, parts.mlp_skip
    if gate is not None:
        if gate.dim() == 2:
            x, gate = _mixed(x, gate), gate.new_ones(len(gate))
        residual = resampled(x, parts.grid)
    fused = bool(activations) and is_gelu(parts.activation)
    y = nk.pointwise_mlp(y, *parts.mlp_operands, residual=residual, gate=gate, activate=fused)
    return _activated(parts, y, activations - fused)


def _activated(parts: Parts, x: Tensor, times: int) -> Tensor:
    for _ in range(times):
        x = activate(parts.activation, x)
    return x


def normalised(norm: Activation | None, x: Tensor) -> Tensor:
    """torch's CPU norms round far more on a channels-last tensor."""
    return x if norm is None else with_contiguous_gradient(norm(x.contiguous()))


def _per_channel(values: Tensor, like: Tensor) -> Tensor:
    return values.view(-1, *[1] * (like.dim() - 2))


def _mixed(x: Tensor, skip: Tensor) -> Tensor:
    if skip.dim() == 1:
        return _per_channel(skip, x) * x
    return functional.linear(x.movedim(1, -1), skip).movedim(-1, 1)


def _with_skip(y: Tensor, x: Tensor, skip: Tensor | None, grid: Sequence[int] | None) -> Tensor:
    return y if skip is None else torch.add(y, resampled(_mixed(x, skip), grid))
