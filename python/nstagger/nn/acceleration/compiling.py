"""What stands between Dynamo and a graph's execution, ours or under a user's ``torch.compile``."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor, fx, nn

from nstagger_kernels.constants import constant_when_compiled

from .journal import Journal, Summary, reason

Backend = Callable[[fx.GraphModule, Any], Any]
# Each costs a rewriting of about a tenth of a second.
_MOST_SHAPES = 64


class NoGain(Exception):
    """The graph has no transform that could be replaced."""


@dataclasses.dataclass
class Specialised:
    """A graph, rewritten for each shape in turn. Dynamo makes it symbolic once sizes have varied.

    Attributes:
        backend: Compiles each rewritten graph.
        has_gained: Whether this code has, on other inputs. It then stays captured.
    """

    graph: fx.GraphModule
    name: str
    journal: Journal
    backend: Backend | None = None
    has_gained: bool = False
    functions: dict[Hashable, Callable[..., Any]] = dataclasses.field(default_factory=dict)

    def function_for(self, inputs: Sequence[Any]) -> Callable[..., Any]:
        key = tuple([_outline(each) for each in inputs if type(each) is not nn.Parameter])
        if key not in self.functions:
            self.functions[key] = self._rewritten(inputs)
        return self.functions[key]

    def _rewritten(self, inputs: Sequence[Any]) -> Callable[..., Any]:
        from .graph import Refusal, rewrite

        if len(self.functions) == _MOST_SHAPES:
            raise Refusal(f"it has met over {_MOST_SHAPES} shapes")
        module, summary = rewrite(self.graph, inputs)
        if not summary.gains:
            summary.done.clear()
        self.journal.add(self.name, summary)
        if not summary.gains and not self.has_gained:
            raise NoGain
        self.has_gained = True
        module = module if summary.gains else self.graph
        if self.backend is None:
            return module.forward
        return torch.compile(module.forward, backend=self.backend, dynamic=False)


def _outline(argument: Any) -> Hashable:
    return (argument.shape, argument.stride()) if isinstance(argument, Tensor) else argument


@dataclasses.dataclass(eq=False)
class Rewriting:
    """Marks a back end that sees to the rewriting."""

    backend: Backend

    def __call__(self, graph: fx.GraphModule, inputs: Any) -> Any:
        return self.backend(graph, inputs)


@constant_when_compiled
def precede_compiler(verbose: bool) -> None:
    """Called while Dynamo traces a module's own code, so that it keeps the kernels when compiled.

    There is no public way to a graph before its back end. Should a release close this one, the code
    is compiled as it is, with a notice.
    """
    from torch._dynamo.symbolic_convert import InstructionTranslator

    journal = Journal("the compiled code", verbose, has_gained=True)
    try:
        output: Any = InstructionTranslator.current_tx().output
        theirs, is_export = output.compiler_fn, output.export or torch.compiler.is_exporting()
    except AttributeError as error:
        return _leave(journal, error)
    if not is_export and not _is_ours(theirs):
        output.compiler_fn = Rewriting(lambda graph, x: _compiled(graph, x, theirs, journal))


def _is_ours(backend: Any) -> bool:
    """Dynamo wraps a back end a few times."""
    names = "_torchdynamo_orig_backend", "_torchdynamo_orig_callable", "compiler_fn"
    inner = next(filter(None, (getattr(backend, name, None) for name in names)), None)
    return isinstance(backend, Rewriting) or (inner not in (None, backend) and _is_ours(inner))


def _compiled(graph: fx.GraphModule, examples: Any, theirs: Backend, journal: Journal) -> Any:
    shapes = Specialised(graph, "", journal, theirs)

    def function_for(inputs: Sequence[Any]) -> Callable[..., Any] | None:
        try:
            return shapes.function_for(inputs)
        except Exception as error:
            _leave(journal, error)
            return None
        finally:
            journal.tell(is_whole=False)

    def run(*inputs: Any) -> Any:
        return (function_for(inputs) or graph.forward)(*inputs)

    hints = [each.node.hint if isinstance(each, torch.SymInt) else each for each in examples]
    return run if function_for(hints) else theirs(graph, examples)


def _leave(journal: Journal, error: Exception) -> None:
    if not isinstance(error, NoGain):
        summary = Summary()
        summary.note(journal.title, reason(error))
        journal.add("", summary)
    journal.tell(is_whole=False)
