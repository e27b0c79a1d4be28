"""The recipe for neuraloperator's whole FNO, whose fields stay channels-last throughout."""

import copy
from typing import Any

from torch import Tensor, nn

from nstagger_kernels.layout import with_contiguous_gradient

from ..block import run_mlp, run_network
from ..hooks import is_plain
from ..probing import probe
from .blocks import FnoBlocks, as_a_layer_gives, mlp_of
from .proof import Probes, Proven
from .replacement import installed, recipe_of
from .spectral import suits

_HELPERS = "positional_embedding", "domain_padding"


class WholeFno(Proven):
    """Without padding or norms it is one autograd node."""

    holdings = frozenset({"lifting", "fno_blocks", "projection", "non_linearity", *_HELPERS})

    def probes(self, module: Any) -> Probes:
        helpers = {name: getattr(module, name) for name in _HELPERS if hasattr(module, name)}
        try:
            for name, helper in helpers.items():  # each remembers its last grid
                setattr(module, name, copy.deepcopy(helper))
            grid = [2 * n for n in module.n_modes]
            yield (probe(module.lifting.fcs[0].weight, 2, module.in_channels, *grid),)
        finally:
            for name, helper in helpers.items():
                setattr(module, name, helper)

    def entering(self, x: Tensor) -> Tensor:
        return with_contiguous_gradient(x)  # the lifting reads its few channels as they lie

    def compute(self, module: Any, x: Tensor, *others: Any, **named: Any) -> Tensor | None:  # type: ignore[override]
        # neuraloperator's trainer also passes the target, which the model ignores.
        if others or not named.keys() <= {"y"} or type(x) is not Tensor or not 3 <= x.dim() <= 5:
            return None
        lifting, head = mlp_of(module.lifting), mlp_of(module.projection)
        stack, recipe = module.fno_blocks, recipe_of(module.fno_blocks)
        embedding, padding = (getattr(module, name, None) for name in _HELPERS)
        # They run again if the rest does not fit, which no hook or user's code may notice.
        for helper in (embedding, padding):
            if helper is not None and not (_is_stock(helper) and is_plain(helper, type(helper))):
                return None
        if not (lifting and head and isinstance(recipe, FnoBlocks) and module.n_layers):
            return None
        if not suits(x, len(module.n_modes), lifting.operands[0]):
            return None
        x = x if embedding is None else embedding(x)
        if x.shape[1] != lifting.operands[0].shape[1]:
            return None
        if padding is None:
            lifted = x.new_empty(()).expand(len(x), len(lifting.operands[3]), *x.shape[2:])
        else:
            x = lifted = padding.pad(run_mlp(x, lifting))
        parts: list[Any] = [recipe.parts(stack, lifted, i, None) for i in range(module.n_layers)]
        if not all(parts) or any(each.grid for each in parts):
            return None
        if padding is None:
            return as_a_layer_gives(run_network(x, lifting, parts, head))
        return as_a_layer_gives(run_mlp(padding.unpad(run_network(x, None, parts, None)), head))


def _is_stock(helper: nn.Module) -> bool:
    return type(helper).__module__.startswith("neuralop.layers.")


def is_fno(module: nn.Module) -> bool:
    forward = getattr(type(module), "forward", None)
    return getattr(forward, "__module__", None) == "neuralop.models.fno"


def recipes(module: nn.Module) -> list[Proven]:
    """If it is their FNO, with its blocks and both ends replaced."""
    parts = (getattr(module, name, module) for name in ("lifting", "fno_blocks", "projection"))
    return [WholeFno()] if is_fno(module) and all(map(installed, parts)) else []
