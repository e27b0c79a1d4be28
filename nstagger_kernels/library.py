"""What all ops share: registration with ``torch.library``, precision and higher derivatives."""

import contextlib
import functools
import importlib
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from . import backends

_LIBRARY = torch.library.Library("nstagger", "FRAGMENT")
_PLAIN = (Tensor, torch.nn.Parameter)
_HALVES = (torch.float16, torch.bfloat16)


def define(schema: str, run: Callable[..., Any], fake: Callable[..., Any]) -> Any:
    """Register ``nstagger::name``. This costs less per call than ``custom_op`` does."""
    name = schema.partition("(")[0]
    _LIBRARY.define(schema, tags=(torch.Tag.pt2_compliant_tag,))
    _LIBRARY.impl(name, run, "CompositeExplicitAutograd")
    torch.library.register_fake(f"nstagger::{name}", fake, lib=_LIBRARY)
    return getattr(torch.ops.nstagger, name).default


def needs_dispatcher(*tensors: Tensor | None) -> bool:
    """False in plain eager inference. There an op's own function is called directly, because the
    dispatcher's Python layers cost more than a small kernel does.
    """
    if (
        torch.compiler.is_compiling()
        or torch._C._len_torch_dispatch_stack()
        or torch.autograd._profiler_enabled()
    ):
        return True
    recording = torch.is_grad_enabled()
    for tensor in tensors:
        if tensor is not None and (
            type(tensor) not in _PLAIN or (recording and tensor.requires_grad) or tensor.is_neg()
        ):
            return True
    return False


def launcher(family: str, op: str, backend: str, x: Tensor) -> ModuleType:
    """The family's module for this back end, imported on first use."""
    if not (backend == "cpu" and x.is_cpu):
        backends.require_device(backend, x.device)
    backends.record(op, backend)
    return _module(family, backend)


@functools.cache
def _module(family: str, backend: str) -> ModuleType:
    return importlib.import_module(f"{__package__}.{family}.{backend}")


def fake_channels_last(x: Tensor, channels: int) -> Tensor:
    """For tracing: a result with the shape and strides that the C++ kernels give it."""
    return x.new_empty(x.shape[0], *x.shape[2:], channels).movedim(-1, 1)


def check_operands(x: Tensor, **operands: tuple[Tensor | None, Sequence[int]]) -> None:
    """Each operand that is given must have its expected shape, and the dtype and device of x."""
    device, dtype = x.device, x.dtype
    for name, (tensor, shape) in operands.items():
        if tensor is None:
            continue
        if tensor.shape != tuple(shape):
            raise ValueError(f"{name} has shape {tuple(tensor.shape)}; expected {tuple(shape)}")
        if tensor.device != device:
            raise ValueError(
                f"the input is on {x.device} but {name} is on {tensor.device}; move one with .to()"
            )
        if tensor.dtype != dtype:
            raise TypeError(
                f"the input is {x.dtype} but {name} is {tensor.dtype}; convert one with .to()"
            )


def check_field(x: Tensor) -> None:
    if not isinstance(x, Tensor):
        raise TypeError(f"expected a tensor, got {type(x).__name__}; use torch.as_tensor")
    if not 3 <= x.dim() <= 5:
        raise ValueError(
            f"expected (batch, channel, *grid) with 1 to 3 grid axes, got shape {tuple(x.shape)}"
        )
    if 0 in x.shape[1:]:
        raise ValueError(f"shape {tuple(x.shape)} has an empty channel or grid axis")


def autocasting(x: Tensor) -> bool:
    return (
        torch.is_autocast_enabled("cpu")
        if x.is_cpu
        else not x.is_meta and torch.is_autocast_enabled(x.device.type)
    )


def widen(x: Tensor, *others: Tensor | None) -> tuple[torch.dtype, list[Any]]:
    """The result's dtype, and the operands with half precision raised to float32.

    Under autocast the result is float32 too, as it is for torch's own transforms and losses.
    """
    if not x.is_floating_point():
        raise TypeError(f"expected a real floating-point tensor, got {x.dtype}; use .float()")
    autocast = autocasting(x)
    if x.dtype not in _HALVES and not autocast:
        return x.dtype, [x, *others]
    wide = [t.float() if t is not None and t.dtype in _HALVES else t for t in (x, *others)]
    return (torch.float32 if autocast and x.dtype in _HALVES else x.dtype), wide


def narrow(result: Tensor, dtype: torch.dtype) -> Tensor:
    """Undoes :func:`widen`."""
    return result if result.dtype == dtype else result.to(dtype)


def full_precision(x: Tensor) -> contextlib.AbstractContextManager[Any]:
    if autocasting(x):
        return torch.autocast(x.device.type, enabled=False)
    return contextlib.nullcontext()


def wants_gradient(*tensors: Tensor | None) -> bool:
    return torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)


def differentiable_gradients(
    op: str,
    reference: Callable[..., Any],
    inputs: Sequence[Tensor | None],
    grads: Sequence[Tensor | None],
) -> list[Tensor | None]:
    """Gradients through the reference, for a backward pass that will itself be differentiated."""
    backends.record(f"{op}_backward", "reference")
    # Aliases keep these derivatives partial where one input was computed from another.
    aliases = [None if t is None else t.view_as(t) for t in inputs]
    wanted = [t for t in aliases if t is not None and t.requires_grad]
    with full_precision(wanted[0]):
        outputs = reference(*aliases)
    outputs = outputs if isinstance(outputs, tuple) else (outputs,)
    used = [(y, grad) for y, grad in zip(outputs, grads, strict=True) if grad is not None]
    found = iter(
        torch.autograd.grad(
            [y for y, _ in used], wanted, [g for _, g in used], create_graph=True, allow_unused=True
        )
    )
    return [next(found) if t is not None and t.requires_grad else None for t in aliases]


def selected(gradients: Sequence[Tensor], needs: Sequence[bool]) -> list[Tensor | None]:
    """Ops return an empty tensor for a gradient that was not asked for; autograd wants None."""
    return [gradient if need else None for gradient, need in zip(gradients, needs, strict=True)]


def by(sizes: Sequence[int]) -> str:
    return "x".join(str(size) for size in sizes)
