"""Putting another ``forward`` on a user's module, and taking it off."""

import copy
import inspect
from typing import Any, ClassVar

from torch import nn

from ..hooks import is_hooked

_ATTRIBUTES = "forward", "_replicate_for_data_parallel", "__prepare_scriptable__"


class Recipe:
    """One way to compute a kind of module from the attributes that it has at the time."""

    label: ClassVar[str] = ""

    def run(self, module: Any, /, *arguments: Any, **named: Any) -> Any:
        """The result, or ``NotImplemented`` to leave this call to the module's own ``forward``."""
        raise NotImplementedError


class Replacement:
    """Stands in a module's ``__dict__`` as its ``forward``. It copies and pickles with it."""

    def __init__(self, module: nn.Module, recipe: Recipe) -> None:
        self.module, self.recipe = module, recipe

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(type(self.module).forward.__get__(self.module))

    @property
    def __code__(self) -> Any:
        """``torch.export`` asks where ``forward`` was written."""
        return type(self.module).forward.__code__

    def __call__(self, /, *arguments: Any, **named: Any) -> Any:
        result = self.recipe.run(self.module, *arguments, **named)
        if result is NotImplemented:
            return type(self.module).forward(self.module, *arguments, **named)
        return result

    def replicate(self) -> nn.Module:
        """``DataParallel`` copies ``__dict__``, which would tie a replica to the first device."""
        replica = type(self.module)._replicate_for_data_parallel(self.module)
        install(replica, self.recipe)
        return replica

    def scriptable(self) -> nn.Module:
        """TorchScript gets the module as it was, with the same parameters."""
        plain = copy.copy(self.module)
        plain.__dict__ = {**self.module.__dict__, "_modules": dict(self.module._modules)}
        uninstall(plain)
        return getattr(plain, "__prepare_scriptable__", lambda: plain)()


def install(module: nn.Module, recipe: Recipe) -> None:
    replacement = Replacement(module, recipe)
    values = replacement, replacement.replicate, replacement.scriptable
    module.__dict__.update(zip(_ATTRIBUTES, values, strict=True))


def uninstall(module: nn.Module) -> None:
    """What the user has put in their place since then stays."""
    for name in _ATTRIBUTES:
        found = module.__dict__.get(name)
        if isinstance(getattr(found, "__self__", found), Replacement):
            del module.__dict__[name]


def installed(module: nn.Module) -> Any:
    """Its recipe, if it has one."""
    found = module.__dict__.get("forward")
    return found.recipe if isinstance(found, Replacement) else None


def recipe_of(module: nn.Module) -> Any:
    """The recipe that calling the module would run, if it would run nothing else."""
    return None if is_hooked(module) else installed(module)
