"""``accelerate``: a user's own FNO on our kernels, in place.

neuraloperator's modules get recipes that are proved on probes. Any other code is captured as a
graph at its first call, and rewritten by what it computes.
"""

from typing import Any, TypeVar

from torch import nn

from . import blocks, released, spectral, whole
from .capture import Captured
from .journal import Journal, Summary
from .proof import is_theirs, prove
from .replacement import install, installed, uninstall

_Model = TypeVar("_Model", bound=nn.Module)
# Of their modules, only those that have recipes hold a transform that the kernels know.
_KNOWN = ("torch", "neuralop", "tltorch")
released.register_names()


def accelerate(model: _Model, *, verbose: bool = True) -> _Model:
    """Run the FNOs inside ``model`` on the fused kernels. Returns ``model`` itself.

    It keeps its class, attributes, parameters and ``state_dict``, and gives the same outputs and
    gradients. Code of your own is examined when it is first called, which takes a second or two.

    Args:
        verbose: Print what was replaced, and what was left and why. If nothing could be replaced
            there is a warning in any case.
    """
    if any(parameter.is_meta for parameter in _checked(model, "accelerate").parameters()):
        raise ValueError("a model on the meta device cannot be probed; load its weights first")
    journal, summary = Journal(type(restore(model)).__name__, verbose), Summary()
    modules = [(n, m) for n, m in model.named_modules() if _forward(m) and "forward" not in vars(m)]
    outcomes = []
    # Children come first, since a block is fused only if its layers are.
    for name, module in reversed(modules):
        kinds = (spectral, blocks, whole) if is_theirs(module) else ()
        if recipes := [recipe for kind in kinds for recipe in kind.recipes(module)]:
            outcomes.append((name or journal.title, recipes[0].label, prove(module, recipes)))
    for name, label, why_not in reversed(outcomes):
        if label:  # the whole FNO is no more than its parts
            summary.note(name if why_not else label, why_not)
    covered = {part for _, module in modules if installed(module) for part in module.modules()}
    captured = [(n, m) for n, m in modules if m not in covered and _may_hold_transforms(m)]
    for name, module in captured:
        install(module, Captured(name, journal))
    journal.add("", summary)
    journal.tell(is_whole=not captured)
    return model


def restore(model: _Model) -> _Model:
    """Undo :func:`accelerate`, in place. Returns ``model``, whose pickle then needs no nstagger."""
    for module in _checked(model, "restore").modules():
        uninstall(module)
    return model


def _checked(model: _Model, function: str) -> _Model:
    if not isinstance(model, nn.Module):
        raise TypeError(f"{function} takes a torch.nn.Module, not {type(model).__name__}")
    return model


def _forward(module: nn.Module) -> Any:
    """That of its class. A scripted module has none."""
    return getattr(type(module), "forward", None)


def _home(module: nn.Module) -> str:
    """The package of its code."""
    return (getattr(_forward(module) or nn.Module, "__module__", None) or "").partition(".")[0]


def _may_hold_transforms(module: nn.Module) -> bool:
    """Whether to capture it. That would take apart a network that is one call by itself."""
    parts, forward = list(module.modules()), _forward(module)
    if any(_home(m) == "nstagger" or whole.is_fno(m) for m in parts):
        return False
    if _home(module) == "torch" and forward is not nn.Sequential.forward:
        return False
    return any(installed(part) or _home(part) not in _KNOWN for part in parts)
