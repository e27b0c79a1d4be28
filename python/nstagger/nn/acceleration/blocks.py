"""Recipes for neuraloperator's pointwise MLP and for its whole blocks."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from nstagger_kernels.layout import contiguous

from .. import fusion
from ..activations import Activation, built_in
from ..block import run_block, run_mlp
from ..fusion import Mlp, Parts
from ..hooks import is_hooked, is_plain
from ..probing import probe
from .proof import Probes, Proven
from .replacement import recipe_of
from .spectral import CentredLayer, holds_every_layer, suits


def as_a_layer_gives(y: Tensor) -> Tensor:
    """Under autocast a convolution's result is in half precision."""
    device = y.device.type
    is_cast = y.dtype == torch.float32 and not y.is_meta and torch.is_autocast_enabled(device)
    return y.to(torch.get_autocast_dtype(device)) if is_cast else y


class ChannelMlp(Proven):
    """Two 1x1 convolutions ``fcs`` with an activation between them."""

    label = "pointwise MLPs"
    holdings = frozenset({"fcs", "dropout", "non_linearity"})

    def probes(self, module: Any) -> Probes:
        weight = module.fcs[0].weight
        yield (3 * probe(weight, 2, weight.shape[1], *[5] * max(2, weight.dim() - 2)),)

    def mlp(self, module: Any) -> Mlp | None:
        dropouts = getattr(module, "dropout", None) or ()
        dropping = any(each.training or not is_plain(each, nn.Dropout) for each in dropouts)
        return fusion.mlp_of(module.fcs, module.non_linearity, dropping)

    def compute(self, module: Any, x: Tensor, *others: Any, **named: Any) -> Tensor | None:  # type: ignore[override]
        mlp = self.mlp(module)
        if others or named or not mlp or not suits(x, max(x.dim() - 2, 1), mlp.operands[0]):
            return None
        return as_a_layer_gives(run_mlp(x, mlp))


def mlp_of(module: nn.Module) -> Mlp | None:
    """If calling the module would run ``pointwise_mlp`` and nothing else."""
    recipe = recipe_of(module)
    return recipe.mlp(module) if isinstance(recipe, ChannelMlp) else None


def _as_they_call(function: Any) -> Activation:
    """Code that is not ours gets a contiguous field."""
    return lambda x: function(contiguous(x))


@dataclass(frozen=True)
class FnoBlocks(Proven):
    """
    Attributes:
        skip_kinds: The classes of the skips that were probed.
    """

    skip_kinds: Collection[type]
    label = "stacks of whole blocks"
    holdings = frozenset(
        {"convs", "fno_skips", "norm", "non_linearity", "mlp", "mlp_skips"}
        | {"channel_mlp", "channel_mlp_skips"}
    )

    def probes(self, module: Any) -> Probes:
        like, grid = next(module.parameters()), [2 * n for n in _layer(module, 0).n_modes]
        x = 2 * probe(like, 2, module.in_channels, *grid)
        waiting = [norm for norm in module.norm or () if getattr(norm, "embedding", 0) is None]
        try:
            for norm in waiting:
                norm.embedding = probe(like, norm.embed_dim)
            for index in range(module.n_layers):
                yield x, index
            if not holds_every_layer(module):
                yield x, 0, tuple(n + 2 for n in grid)
        finally:
            for norm in waiting:
                norm.embedding = None

    def _skip(self, skips: Any, index: int, x: Tensor) -> Any:
        """A matrix, a factor per channel, None for no skip, or NotImplemented."""
        if skips is None:
            return None
        skip = skips[index]
        if type(skip) not in self.skip_kinds or not is_plain(skip, type(skip)):
            return NotImplemented
        if isinstance(skip, nn.Identity):
            return torch.ones(x.shape[1], dtype=x.dtype, device=x.device)
        layer = getattr(skip, "conv", skip)
        is_gate = not hasattr(layer, "kernel_size")
        weight = layer.weight.flatten() if is_gate else fusion.matrix_of(layer)
        return NotImplemented if weight is None or layer.bias is not None else weight

    def compute(  # type: ignore[override]
        self, module: Any, x: Tensor, index: int = 0, output_shape: Any = None, **others: Any
    ) -> Tensor | None:
        parts = None if others else self.parts(module, x, index, output_shape)
        return None if parts is None else run_block(x, parts)

    def parts(self, module: Any, x: Tensor, index: int, output_shape: Any) -> Parts | None:
        layer, activation = _layer(module, index), module.non_linearity
        recipe, is_old = recipe_of(layer), holds_every_layer(module)
        if not isinstance(recipe, CentredLayer):
            return None
        if isinstance(activation, nn.Module) and is_hooked(activation):
            return None
        parts = recipe.parts(layer, x, output_shape, index)
        if parts is None or (is_old and parts.grid):
            return None
        name = "mlp" if is_old else "channel_mlp"
        has_mlp = module.mlp is not None if is_old else getattr(module, "use_channel_mlp", True)
        mlp = getattr(module, name)[index] if has_mlp else None
        skip = self._skip(module.fno_skips, index, x)
        mlp_skip = self._skip(getattr(module, f"{name}_skips"), index, x) if has_mlp else None
        if skip is NotImplemented or mlp_skip is NotImplemented:
            return None
        inner = outer = int(index < module.n_layers - 1)
        if is_old:
            inner, outer = (
                (inner * has_mlp, 0) if module.preactivation else (inner | has_mlp, outer * has_mlp)
            )
        count = module.n_norms
        norms = [module.norm[count * index + side] for side in range(count)] if module.norm else []
        return parts.changed(
            skip=skip,
            activation=built_in(activation) or _as_they_call(activation),
            activations=(inner, outer),
            mlp=None if mlp is None else _as_they_call(mlp),
            fused_mlp=None if mlp is None else mlp_of(mlp),
            mlp_skip=mlp_skip,
            norms=norms and [*norms, None][:2],
            stabilize=module.stabilizer == "tanh",
            preactivation=module.preactivation,
        )


def _layer(blocks: Any, index: int) -> Any:
    return blocks.convs if holds_every_layer(blocks) else blocks.convs[index]


def recipes(module: nn.Module) -> list[Proven]:
    """Those that the module has the attributes for."""
    layers = getattr(module, "fcs", None)
    if isinstance(layers, nn.ModuleList) and len(layers) == 2 and hasattr(layers[0], "kernel_size"):
        return [ChannelMlp()] if built_in(getattr(module, "non_linearity", "")) else []
    if all(hasattr(module, name) for name in ("convs", "fno_skips", "preactivation")):
        names = "fno_skips", "channel_mlp_skips", "mlp_skips"
        lists = (getattr(module, name, None) or () for name in names)
        return [FnoBlocks(tuple({type(skip) for skips in lists for skip in skips}))]
    return []
