"""The recipe for neuraloperator's whole FNO, which runs as one autograd node."""

import copy
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

import nstagger_kernels as nk

from ..block import bind_network
from ..hooks import is_plain
from ..probing import probe
from .blocks import FnoBlocks, mlp_operands
from .layout import Owner, handed_on, is_stock
from .replacement import Probes, Recipe, recipe_of


@dataclass(frozen=True)
class WholeFno(Owner):
    """A call that it cannot run at once goes through the layers."""

    guarded: bool = False

    def probes(self, module: Any) -> Probes:
        embedding, grid = module.positional_embedding, [2 * n for n in module.n_modes]
        try:
            # It keeps its last grid, on the device that the model is on now.
            module.positional_embedding = copy.deepcopy(embedding)
            x = probe(module.lifting.fcs[0].weight, 1, module.in_channels, *grid)
            if _in_one_call(module, x) is None:
                raise NotImplementedError("a probe through the layers would prove nothing")
            yield (x,)
        finally:
            module.positional_embedding = embedding

    def run(self, module: Any, *arguments: Any, **named: Any) -> Any:
        # neuraloperator's trainer also passes the target, which the model ignores.
        given = [*arguments, *(value for name, value in named.items() if name != "y")]
        y = _in_one_call(module, *given) if len(given) == 1 and named.keys() <= {"x", "y"} else None
        return super().run(module, *arguments, **named) if y is None else handed_on(y)


def _in_one_call(module: Any, x: Any) -> Tensor | None:
    if not (nk.is_eager() and type(x) is Tensor and 3 <= x.dim() <= 5):
        return None
    lifting, head = mlp_operands(module.lifting), mlp_operands(module.projection)
    stack, recipe = module.fno_blocks, recipe_of(module.fno_blocks)
    if not (lifting and head and isinstance(recipe, FnoBlocks) and module.domain_padding is None):
        return None
    if (embedding := module.positional_embedding) is not None:
        # It runs again if the rest does not fit, which no hook or user's code may notice.
        kind = type(embedding)
        if kind.__module__ != "neuralop.layers.embeddings" or not is_plain(embedding, kind):
            return None
        x = embedding(x)
    lifted = x.new_empty(()).expand(len(x), len(lifting[3]), *x.shape[2:])
    parts: list[Any] = [recipe.parts(stack, lifted, i, None) for i in range(module.n_layers)]
    network = bind_network(x, lifting, parts, head) if parts and all(parts) else None
    return None if network is None else network(x)


def recipes(module: nn.Module) -> list[Recipe]:
    return [WholeFno()] if is_stock(module) else []
