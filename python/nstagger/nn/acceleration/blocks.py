"""Recipes for neuraloperator's pointwise MLP and for its whole blocks."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

import nstagger_kernels as nk

from ..activations import is_gelu
from ..block import Parts, run_block
from ..hooks import is_hooked, is_plain
from ..probing import probe
from .layout import handed_on
from .replacement import Probes, Recipe, recipe_of
from .spectral import CentredLayer, suits


def _is_pointwise(layer: Any) -> bool:
    kinds = nn.Conv1d, nn.Conv2d, nn.Conv3d
    plain = any(is_plain(layer, kind) for kind in kinds)
    return plain and {*layer.kernel_size, *layer.stride, layer.groups} == {1}


class ChannelMlp(Recipe):
    """Two 1x1 convolutions ``fcs`` with GELU between them."""

    label = "pointwise MLPs"

    def probes(self, module: Any) -> Probes:
        weight = module.fcs[0].weight
        yield (3 * probe(weight, 2, weight.shape[1], *[5] * max(2, weight.dim() - 2)),)

    def operands(self, module: Any) -> list[Tensor] | None:
        dropping = module.training and getattr(module, "dropout", None) is not None
        activation = module.non_linearity
        hooked = isinstance(activation, nn.Module) and not is_plain(activation, nn.GELU)
        if dropping or hooked or not is_gelu(activation) or not all(map(_is_pointwise, module.fcs)):
            return None
        first, second = module.fcs
        if first.bias is None or second.bias is None:
            return None
        return [first.weight.flatten(1), first.bias, second.weight.flatten(1), second.bias]

    def run(self, module: Any, x: Any = None, **others: Any) -> Any:  # type: ignore[override]
        operands = self.operands(module)
        if others or not operands or not suits(x, max(x.dim() - 2, 1), operands[0]):
            return NotImplemented
        if x.dim() > 5:
            y = nk.pointwise_mlp(x.flatten(2), *operands).unflatten(2, x.shape[2:])
        else:
            y = nk.pointwise_mlp(x, *operands)
        return handed_on(y)


def mlp_operands(module: nn.Module) -> list[Tensor] | None:
    """Those of ``pointwise_mlp``, if calling the module would run that op and nothing else."""
    recipe = recipe_of(module)
    return recipe.operands(module) if isinstance(recipe, ChannelMlp) else None


@dataclass(frozen=True)
class FnoBlocks(Recipe):
    """
    Attributes:
        skip_kinds: The classes of the skips that were probed.
    """

    skip_kinds: frozenset[type]
    label = "stacks of whole blocks"

    def probes(self, module: Any) -> Probes:
        grid = [2 * n for n in module.convs[0].n_modes]
        x = 2 * probe(next(module.parameters()), 2, module.in_channels, *grid)
        for index in range(module.n_layers):
            yield x, index
        yield x, 0, tuple(n + 2 for n in grid)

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
        if layer.bias is not None or (layer is not skip and not _is_pointwise(layer)):
            return NotImplemented
        return layer.weight.flatten(0 if layer is skip else 1)

    def run(  # type: ignore[override]
        self, module: Any, x: Any = None, index: int = 0, output_shape: Any = None, **others: Any
    ) -> Any:
        parts = None if others else self.parts(module, x, index, output_shape)
        return NotImplemented if parts is None else handed_on(run_block(x, parts))

    def parts(self, module: Any, x: Tensor, index: int, output_shape: Any) -> Parts | None:
        layer, activation = module.convs[index], module.non_linearity
        recipe = recipe_of(layer)
        if not isinstance(recipe, CentredLayer):
            return None
        if isinstance(activation, nn.Module) and is_hooked(activation):
            return None
        mlp = module.channel_mlp[index] if getattr(module, "use_channel_mlp", True) else None
        parts = recipe.parts(layer, x, output_shape)
        if parts is None:
            return None
        skip = self._skip(module.fno_skips, index, x)
        mlp_skip = None if mlp is None else self._skip(module.channel_mlp_skips, index, x)
        if skip is NotImplemented or mlp_skip is NotImplemented:
            return None
        activations = int(index < module.n_layers - 1)
        return parts._replace(
            skip=skip,
            activation=activation,
            activations=(activations, activations),
            mlp=mlp,
            mlp_operands=None if mlp is None else mlp_operands(mlp),
            mlp_skip=mlp_skip,
            norms=[module.norm[2 * index + side] for side in (0, 1)] if module.norm else (),
            stabilize=module.stabilizer == "tanh",
            preactivation=module.preactivation,
        )


def recipes(module: nn.Module) -> list[Recipe]:
    """Those that the module has the attributes for."""
    layers = getattr(module, "fcs", None)
    if isinstance(layers, nn.ModuleList) and len(layers) == 2:
        return [ChannelMlp()] if is_gelu(getattr(module, "non_linearity", "")) else []
    if all(hasattr(module, name) for name in ("convs", "fno_skips", "preactivation")):
        lists = (getattr(module, name, None) or () for name in ("fno_skips", "channel_mlp_skips"))
        return [FnoBlocks(frozenset(type(skip) for skips in lists for skip in skips))]
    return []
