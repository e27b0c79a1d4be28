"""Registering an op with ``torch.library``, calling its launcher, and differentiating it twice."""

import functools
import importlib
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import torch
from torch import Tensor
from torch.nn import Parameter

from . import backends, torch_state
from .precision import full_precision, widened

_LIBRARY = torch.library.Library("nstagger", "FRAGMENT")


class Op:
    """``nstagger::name`` for compilers and tracers. Plain eager calls go round the dispatcher,
    whose Python layers cost more than a small kernel does.
    """

    def __init__(self, schema: str, run: Callable[..., Any], fake: Callable[..., Any]) -> None:
        name = schema.partition("(")[0]
        _LIBRARY.define(schema, tags=(torch.Tag.pt2_compliant_tag,))
        _LIBRARY.impl(name, run, "CompositeExplicitAutograd")
        torch.library.register_fake(f"nstagger::{name}", fake, lib=_LIBRARY)
        self._name, self._run = name, run
        self._recorded = self._registered = getattr(torch.ops.nstagger, name).default

    def register_autograd(
        self, differentiate: Callable[..., Any], remember: Callable[..., None]
    ) -> None:
        def forward(ctx: Any, *inputs: Any) -> Any:
            remember(ctx, inputs, output := self._run(*inputs))
            return output

        torch.library.register_autograd(self._registered, differentiate, setup_context=remember)
        methods = {"forward": staticmethod(forward), "backward": staticmethod(differentiate)}
        function: Any = type(f"nstagger_{self._name}", (torch.autograd.Function,), methods)
        self._recorded = function.apply

    def __call__(self, *arguments: Any) -> Any:
        tensors = [argument for argument in arguments if isinstance(argument, Tensor)]
        if needs_dispatcher(*tensors):
            return self._registered(*arguments)
        return (self._recorded if wants_gradient(*tensors) else self._run)(*arguments)


def needs_dispatcher(*tensors: Tensor | None) -> bool:
    if torch_state.is_observed():
        return True
    for t in tensors:  # a plain loop, since a small op spends a tenth of its time here
        if type(t) is Parameter:
            if t.is_neg():
                return True
        elif t is not None and (type(t) is not Tensor or torch_state.is_lazy(t)):
            return True
    return False


def runs_directly(family: str, x: Tensor, *others: Tensor | None) -> bool:
    """Whether a C++ kernel that is no registered op, and has no gradient, may take these."""
    if not (x.is_cpu and x.numel() and x.dtype in (torch.float32, torch.float64)):
        return False
    if needs_dispatcher(x, *others) or wants_gradient(x, *others):
        return False
    covering = ("cpu", "triton") if family in backends.families_on("triton") else ("cpu",)
    return backends.choose(family, covering, x) == "cpu"


def launcher(family: str, op: str, backend: str, x: Tensor) -> ModuleType:
    """The family's module for this back end, imported on first use."""
    if not (backend == "cpu" and x.is_cpu):
        backends.require_device(backend, x.device)
    backends.record(op, backend)
    return kernels_of(family, backend)


@functools.cache
def kernels_of(family: str, backend: str) -> ModuleType:
    return importlib.import_module(f"{__package__}.{family}.{backend}")


def fake_channels_last(x: Tensor, channels: int) -> Tensor:
    """For tracing: a result with the shape and strides that the kernels give it."""
    return x.new_empty(x.shape[0], *x.shape[2:], channels).movedim(-1, 1)


def wants_gradient(*tensors: Tensor | None) -> bool:
    return torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)


@torch.enable_grad()
def reference_gradients(
    op: str,
    reference: Callable[..., Any],
    inputs: Sequence[Tensor | None],
    grads: Sequence[Tensor | None],
) -> list[Tensor | None]:
    """For a backward pass that will itself be differentiated, or that no kernel can take."""
    backends.record(f"{op}_backward", "reference")
    # Aliases keep these derivatives partial where one input was computed from another.
    aliases = [None if t is None else t.view_as(t) for t in inputs]
    wanted = [t for t in aliases if t is not None and t.requires_grad]
    with full_precision(wanted[0]):
        outputs = reference(*widened(aliases))
    outputs = outputs if isinstance(outputs, tuple) else (outputs,)
    used = [
        (y, grad.to(y.dtype)) for y, grad in zip(outputs, grads, strict=True) if grad is not None
    ]
    found = iter(
        torch.autograd.grad(
            [y for y, _ in used], wanted, [g for _, g in used], create_graph=True, allow_unused=True
        )
    )
    return [next(found) if t is not None and t.requires_grad else None for t in aliases]


def selected(gradients: Sequence[Tensor | None], needs: Sequence[bool]) -> list[Tensor | None]:
    """Ops return an empty tensor for a gradient that was not asked for; autograd wants None."""
    return [gradient if need else None for gradient, need in zip(gradients, needs, strict=True)]
