"""What may be fused. ``StaggerFNO``, the recipes and the rewritten graphs all ask here.

Each describes its layers as :class:`Mlp` and :class:`Parts`. From the most to the least fused, a
description runs in ``bind_fno``, ``gated_block``, ``fno_block``, or between the truncated pair.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor, nn

import nstagger_kernels as nk
from nstagger_kernels.parts import Weight
from nstagger_kernels.shapes import mode_capacity

from . import factorization
from .activations import Activation, built_in
from .binding import Bound
from .hooks import is_plain

_POINTWISE: dict[Any, Any] = {k.forward: k for k in (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d)}
# Past so many entries a matrix leaves the cache, and a packed BLAS product is faster.
_WIDEST_LAYER = 256 * 256


class Mlp(NamedTuple):
    """``w1``, ``b1``, ``w2`` and ``b2``, and the name of the built-in activation between them."""

    operands: Sequence[Tensor]
    activation: str


class Mixing(NamedTuple):
    """A spectral weight that is better applied than formed: a map of spectra ``(B, C, *modes)``."""

    modes: Sequence[int]
    apply: Callable[[Tensor], Tensor]


class Parts(NamedTuple):
    """What one block computes.

    Attributes:
        weight: The modes that act, ``(*modes, 2, in, out)`` or in corners.
        skip: A matrix ``(out, in)``, a factor per channel, or None. So is ``mlp_skip``.
        activations: How often the activation follows the spectral layer, and the MLP.
        fused_mlp: What may stand in for calling ``mlp``.
        grid: The output's, if that is not the input's.
        mlp_first: The MLP follows the spectral layer at once, and the skip is added to that.
    """

    weight: Weight | Mixing
    bias: Tensor | None
    shifts: Sequence[int] | None
    skip: Tensor | None
    activation: Activation | str
    activations: tuple[int, int]
    mlp: Activation | None = None
    fused_mlp: Mlp | None = None
    mlp_skip: Tensor | None = None
    norms: Sequence[Activation | None] = ()
    stabilize: bool = False
    preactivation: bool = False
    grid: Sequence[int] | None = None
    mlp_first: bool = False

    def changed(self, **changes: Any) -> "Parts":
        """As ``_replace``, which torch 2.7 cannot compile."""
        values: list[Any] = [changes.get(name, self[at]) for at, name in enumerate(_PARTS)]
        return Parts(*values)


_PARTS = Parts._fields


class Outline(NamedTuple):
    """A plain block before its tensors exist. Its weights are ``(in, out, *modes, 2)``."""

    weights: tuple[tuple[int, ...], ...]
    has_skip: bool
    activation: str | None


def matrix_of(layer: Any) -> Tensor | None:
    """``(out, in)``, if calling the layer would apply that and its bias at each point."""
    kind = _POINTWISE.get(type(layer).forward)
    if kind is None or not is_plain(layer, kind):
        return None
    if kind is nn.Linear:
        return layer.weight
    is_pointwise = {*layer.kernel_size, *layer.stride, layer.groups} == {1}
    return layer.weight.flatten(1) if is_pointwise and not any(layer.padding) else None


def mlp_of(layers: Any, activation: Activation | str, is_dropping: bool) -> Mlp | None:
    """If ``pointwise_mlp`` does what calling the layers in turn would."""
    if len(layers) != 2 or is_dropping or (name := built_in(activation)) is None:
        return None
    operands: list[Any] = [
        t for layer in layers for t in (matrix_of(layer), getattr(layer, "bias", None))
    ]
    return None if any(t is None for t in operands) else Mlp(operands, name)


def factorised(
    kind: str, factors: Sequence[Tensor], active: Sequence[int], x: Tensor, lower_odd_modes: bool
) -> Mixing | None:
    """If all modes of these complex factors act on ``x``, and forming the weight costs more."""
    dims, capacity = len(active), mode_capacity(x.shape[2:])
    stored = [factor.shape[-2] for factor in factors[-dims:]]
    is_separable = len(factors) - (kind != "tt") == dims + 1
    if is_separable or stored != list(map(min, active, capacity)):
        return None
    if lower_odd_modes and any(m % 2 for m in stored[:-1]):
        return None
    if not factorization.applying_pays(kind, factors, x.shape[0]):
        return None
    return Mixing(stored, partial(factorization.apply, kind, factors))


def layer_pays(inputs: int, outputs: int) -> bool:
    """Whether the pointwise kernels beat torch's product on a layer of a user's own code."""
    return inputs * outputs <= _WIDEST_LAYER


def joining_pays(corners: Sequence[Tensor], x: Tensor) -> bool:
    """Whether to copy them into one weight, which lets the skip and the activation be fused."""
    return not x.is_cpu or len(corners) * corners[0].numel() < x.numel()


def is_one_op(parts: Parts, norm: Activation | None) -> bool:
    """Whether the spectral layer and the skip are one ``fno_block``, with this norm between."""
    is_bare = norm is None and not parts.stabilize and parts.grid is None
    return is_bare and not isinstance(parts.weight, Mixing)


def _has_every_operand(parts: Parts) -> bool:
    if parts.norms or parts.stabilize or parts.preactivation or parts.mlp_first:
        return False
    if parts.grid is not None or isinstance(parts.weight, Mixing):
        return False
    return parts.skip is not None and parts.skip.dim() == 2


def _bias(parts: Parts) -> Any:
    return parts.skip.new_zeros(len(parts.skip)) if parts.bias is None else parts.bias  # type: ignore[union-attr, arg-type]


def gated_operands(parts: Parts) -> tuple[Any, Any, Any, Any, Any] | None:
    """Those of ``gated_block``, if it does all that the block does."""
    mlp, gate = parts.fused_mlp, parts.mlp_skip
    if mlp is None or gate is None or gate.dim() != 1 or not _has_every_operand(parts):
        return None
    if not mlp.activation == built_in(parts.activation) == "gelu":
        return None
    return parts.weight, parts.skip, _bias(parts), mlp.operands, gate


def _network_block(parts: Parts) -> tuple[Any, ...] | None:
    inner, outer = parts.activations
    if parts.mlp is None:
        block = parts.weight, parts.skip
        return (
            (*block, _bias(parts), inner + outer, None, False)
            if _has_every_operand(parts)
            else None
        )
    if (operands := gated_operands(parts)) is None:
        return None
    return *operands[:3], inner, (*operands[3], operands[4]), bool(outer)


def are_one_run(blocks: Sequence[Outline]) -> bool:
    """Whether :func:`bind_network` will take them together."""
    weights, activations = blocks[0].weights, {block.activation for block in blocks} - {None}
    are_alike = all(block.weights == weights and block.has_skip for block in blocks)
    return are_alike and weights[0][0] == weights[0][1] and len(activations) <= 1


def bind_network(x: Tensor, lifting: Mlp | None, parts: Sequence[Parts], head: Mlp | None) -> Bound:
    """A run of blocks as one call, with an MLP at either end, if that does all that they do."""
    blocks: list[Any] = list(map(_network_block, parts))
    kinds: set[Any] = {built_in(part.activation) for part in parts if any(part.activations)} or {
        "gelu"
    }
    if not all(blocks) or len(kinds) > 1 or None in kinds:
        return None
    if any(part.shifts != parts[0].shifts for part in parts):
        return None
    (first, before), (last, after) = (end or ((), "gelu") for end in (lifting, head))
    activations = before, kinds.pop(), after
    return nk.bind_fno(x, first, blocks, last, shifts=parts[0].shifts, activations=activations)
