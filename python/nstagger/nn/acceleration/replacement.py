"""Putting a proven ``forward`` on a user's module."""

import contextlib
import inspect
from collections.abc import Generator, Sequence
from typing import Any, ClassVar

from torch import Tensor, nn

from nstagger_kernels.layout import with_contiguous_gradient

from ..hooks import is_hooked
from ..probing import difference, probing

Probes = Generator[tuple[Any, ...], None, None]


class Recipe:
    """One way to compute a kind of module from the attributes that it has at the time."""

    label: ClassVar[str] = ""

    def probes(self, module: Any) -> Probes:
        """Arguments of ``forward`` that tell this recipe from the others."""
        raise NotImplementedError

    def run(self, module: Any, *arguments: Any, **named: Any) -> Any:
        """The result, or ``NotImplemented`` to leave this call to the module's own ``forward``."""
        raise NotImplementedError

    def before_own(self, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        """A module's own code may count on the layout that its own neighbours give."""
        return tuple(a.contiguous() if isinstance(a, Tensor) else a for a in arguments)


class Replacement:
    """Stands in a module's ``__dict__`` as its ``forward``. It copies and pickles with it."""

    def __init__(self, module: nn.Module, recipe: Recipe) -> None:
        self.module, self.recipe = module, recipe

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(type(self.module).forward.__get__(self.module))

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        guarded = (with_contiguous_gradient(a) if type(a) is Tensor else a for a in arguments)
        result = self.recipe.run(self.module, *guarded, **named)
        if result is NotImplemented:
            arguments = self.recipe.before_own(arguments)
            return type(self.module).forward(self.module, *arguments, **named)
        return result

    def replicate(self) -> nn.Module:
        """``DataParallel`` copies ``__dict__``, which would tie a replica to the first device."""
        replica = type(self.module)._replicate_for_data_parallel(self.module)
        install(replica, self.recipe)
        return replica


def install(module: nn.Module, recipe: Recipe) -> None:
    replacement = Replacement(module, recipe)
    module.__dict__.update(forward=replacement, _replicate_for_data_parallel=replacement.replicate)


def installed(module: nn.Module) -> Replacement | None:
    found = module.__dict__.get("forward")
    return found if isinstance(found, Replacement) else None


def recipe_of(module: nn.Module) -> Any:
    """The recipe that calling the module would run, if it would run nothing else."""
    found = installed(module)
    return None if found is None or is_hooked(module) else found.recipe


def prove(module: nn.Module, recipes: Sequence[Recipe]) -> bool:
    """Install the first recipe that agrees with the module on all its probes."""
    if "forward" in module.__dict__:
        return False

    def agrees(recipe: Recipe, training: bool) -> bool:
        module.training = training  # its own code's alone: dropout and norms inside stay as in eval
        try:
            with contextlib.closing(recipe.probes(module)) as probes:
                results = [(recipe.run(module, *a), module.forward(*a)) for a in probes]
        except Exception:  # it only looked like a layer that we know
            return False
        return all(training if a is NotImplemented else difference(a, b) <= 1 for a, b in results)

    with probing(module, without_hooks=True):
        proven = next((r for r in recipes if agrees(r, False) and agrees(r, True)), None)
    if proven is not None:
        install(module, proven)
    return proven is not None
