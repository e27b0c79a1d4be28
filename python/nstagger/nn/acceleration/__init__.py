"""``accelerate``: a user's own FNO on our kernels, in place."""

import sys
import warnings
from collections import Counter
from typing import TypeVar

from torch import nn

from . import blocks, layout, spectral, whole
from .replacement import installed, prove

_Model = TypeVar("_Model", bound=nn.Module)


def accelerate(model: _Model, *, verbose: bool = True) -> _Model:
    """Run the FNOs inside ``model`` on the fused kernels. Returns ``model`` itself.

    It keeps its class, attributes, parameters and ``state_dict``. A layer is replaced only if it
    and the replacement agree on probes. Weights and modes are read at each call, and a layer that
    gains a hook or another ``forward`` is called as before.

    Args:
        verbose: Print what was done. If nothing could be done there is a warning in any case.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"accelerate takes a torch.nn.Module, not {type(model).__name__}")
    if any(parameter.is_meta for parameter in model.parameters()):
        raise ValueError("a model on the meta device cannot be probed; load its weights first")
    failed = []
    # Children come first, since a block is fused only if its layers are.
    for name, module in reversed(list(model.named_modules())):
        recipes = [*spectral.recipes(module), *blocks.recipes(module)]
        if recipes and installed(module) is None and not prove(module, recipes):
            failed.append(name or type(module).__name__)
        # Where this fails, its layers are still on the kernels.
        prove(module, whole.recipes(module))
    layout.relax_around_spectral_layers(model)
    done = Counter(found.recipe.label for m in model.modules() if (found := installed(m)))
    done.pop("", None)
    said = ", ".join(f"{label} ({count})" for label, count in done.items())
    if failed:
        more = f" and {len(failed) - 3} more" if len(failed) > 3 else ""
        names = ", ".join(failed[::-1][:3])
        said += f"; left as they are, since no kernel agrees with them: {names}{more}"
    if not done:
        message = f"nstagger.accelerate found nothing to speed up in {type(model).__name__}{said}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    elif verbose:
        print(f"nstagger: on the fused kernels: {said}", file=sys.stderr)
    return model
