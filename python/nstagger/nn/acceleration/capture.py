"""Running a module as its rewritten graph.

Dynamo captures the module's whole ``forward`` or nothing, and its guards say when to do so again.
A module that cannot be captured runs its own code, and then each child tries for itself.
"""

import types
from collections.abc import Callable, Hashable
from itertools import count
from typing import Any

import torch
from torch import nn

import nstagger_kernels as nk

from ..hooks import hooks_inside
from .compiling import NoGain, Rewriting, Specialised, precede_compiler
from .journal import Journal, Summary, reason
from .replacement import Recipe, installed

_SETTINGS = {
    "optimize_ddp": False,  # it would cut the graph at DDP's buckets
    "use_numpy_random_stream": True,
    "skip_nnmodule_hook_guards": False,  # for modules that are reached in other ways
    "suppress_errors": False,
    "recompile_limit": 12,
}
_numbers = count()


class _Raised(Exception):
    """Carries what the graph itself raised, once it had begun to run."""


def _forward(module: nn.Module, arguments: tuple[Any, ...], named: dict[str, Any]) -> Any:
    return type(module).forward(module, *arguments, **named)


class Captured(Recipe):
    """
    Attributes:
        name: The module's, within the model. It is empty for the model itself.
        idle: Whether its graph, or that of a module around it, had nothing to speed up.
    """

    def __init__(self, name: str = "", journal: Journal | None = None) -> None:
        self.name, self.journal, self.idle = name, journal or Journal("a model", False, True), False
        self._has_gained = False
        # None where the module runs its own code.
        self._functions: dict[Hashable, Callable[..., Any] | None] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Captured, (self.name, self.journal)

    def run(self, module: Any, /, *arguments: Any, **named: Any) -> Any:
        if torch.compiler.is_dynamo_compiling():
            precede_compiler(self.journal.verbose)
        if not nk.is_eager() or self.idle:
            return NotImplemented
        self.journal.depth += 1
        try:
            result = self._call(module, arguments, named)
        finally:
            self.journal.depth -= 1
        if not self.journal.depth:
            self.journal.tell(is_whole=not self.name)
        return result

    def _call(self, module: nn.Module, arguments: tuple[Any, ...], named: dict[str, Any]) -> Any:
        hooks = hooks_inside(module)
        # A hook should see real tensors, as they were. torch's own only compute a weight.
        if not all(type(hook).__module__.startswith("torch.nn.utils.") for hook in hooks):
            self._leave(module, "a layer inside has a hook")
            return _forward(module, arguments, named)
        key = module.training, torch.is_grad_enabled(), *hooks
        if key not in self._functions:
            self._functions[key] = self._compiled()
        if (function := self._functions[key]) is None:
            return _forward(module, arguments, named)
        try:
            result = function(module, arguments, named)
        except Exception as error:  # Dynamo fails in many ways, before any of the module has run
            failure = error
        else:
            if not self._has_gained and not self.name:
                self._leave(module, "Dynamo gave no graph; is it switched off?")
            return result
        if isinstance(failure, _Raised):
            raise failure.args[0]
        if isinstance(failure, NoGain):
            for part in module.modules():
                if isinstance(recipe := installed(part), Captured):
                    recipe.idle = True
        # If the input is at fault, the module says so in its own words, and is tried again later.
        result = _forward(module, arguments, named)
        self._functions[key] = None
        if not isinstance(failure, NoGain):
            self._leave(module, reason(failure))
        return result

    def _leave(self, module: nn.Module, reason: str) -> None:
        summary = Summary()
        summary.note(f"the code of {self.name or type(module).__name__} around its layers", reason)
        self.journal.add(self.name, summary)

    def _compiled(self) -> Callable[..., Any]:
        from torch._dynamo import config

        # Dynamo keeps graphs, and counts them against its limit, by code object and by name.
        code = _forward.__code__.replace(co_name=f"forward_{next(_numbers)}")
        own = types.FunctionType(code, _forward.__globals__)
        compiled = torch.compile(own, backend=Rewriting(self._backend), fullgraph=True)
        return config.patch(_SETTINGS)(compiled)

    def _backend(self, graph: torch.fx.GraphModule, _: Any) -> Callable[..., Any]:
        shapes = Specialised(graph, self.name, self.journal, has_gained=self._has_gained)

        def run(*inputs: Any) -> Any:
            function = shapes.function_for(inputs)
            self._has_gained = True
            try:
                return function(*inputs)
            except Exception as error:
                raise _Raised(error) from None

        return run
