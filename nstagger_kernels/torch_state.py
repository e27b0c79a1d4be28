"""What torch is doing around a call. These questions have no public answer, so the private names
are all here, and each has a safe answer for a release that drops it.
"""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch.autograd import forward_ad
from torch.utils import _python_dispatch

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _assumed(name: str, consequence: str) -> Callable[[], bool]:
    def always() -> bool:
        warnings.warn(
            f"torch {torch.__version__} has no {name}, so {consequence}; upgrade nstagger",
            RuntimeWarning,
            stacklevel=1,
        )
        return True

    return always


def _private(owner: object, name: str, consequence: str) -> Callable[[], Any]:
    return getattr(owner, name, None) or _assumed(name, consequence)


_SLOWER, _PLAIN = "small calls are slower", "the reference ops run"
_dispatch_modes = _private(torch._C, "_len_torch_dispatch_stack", _SLOWER)
_profiling = _private(torch.autograd, "_profiler_enabled", _SLOWER)
_transforming = _private(torch._C, "_are_functorch_transforms_active", _PLAIN)
_has_storage = getattr(torch._C, "_has_storage", lambda tensor: False)
_is_implicit_zero = getattr(torch.Tensor, "_is_zerotensor", lambda tensor: True)
_no_dual_level = _assumed("forward_ad._current_level", _PLAIN)


def is_observed() -> bool:
    """A compiler, a dispatch mode or the profiler wants to see each op."""
    return bool(torch.compiler.is_compiling() or _dispatch_modes() or _profiling())


def is_lazy(tensor: torch.Tensor) -> bool:
    """Its memory does not hold its values: it is batched, negated or an implicit zero."""
    return tensor.is_neg() or not _has_storage(tensor) or _is_implicit_zero(tensor)


def is_batched(tensor: torch.Tensor | None) -> bool:
    """By ``is_grads_batched``, which cannot map over an op that returns a list."""
    return type(tensor) is torch.Tensor and not _has_storage(tensor)


def _counting_flops() -> bool:
    if torch.compiler.is_compiling() or not _dispatch_modes():
        return False
    modes: list[Any] = getattr(_python_dispatch, "_get_current_dispatch_mode_stack", list)()
    return any("FlopCounter" in type(mode).__name__ for mode in modes)


def needs_plain_torch() -> bool:
    """Exports must hold standard ops only, and neither function transforms nor a FLOP counter can
    see into a kernel.
    """
    level = getattr(forward_ad, "_current_level", None)
    return bool(
        torch.compiler.is_exporting()
        or _transforming()
        or (_no_dual_level() if level is None else level >= 0)
        or torch.jit.is_tracing()
        or _counting_flops()
    )


def is_eager() -> bool:
    """Whether ops run at once on real tensors, so that a result may be kept for later calls."""
    return not (torch.compiler.is_compiling() or _dispatch_modes() or needs_plain_torch())


def constant_when_compiled(function: _Function) -> _Function:
    """``torch.compiler.assume_constant_result`` without its slow import of Dynamo. If Dynamo
    ignores this mark it breaks the graph there, which is slower but right.
    """
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


_precision_of = getattr(torch._C, "_get_fp32_precision_getter", None)


def allows_tf32() -> bool:
    if _precision_of:  # several times as quick as the flag that calls it
        return _precision_of("cuda", "matmul") == "tf32"
    matmul = torch.backends.cuda.matmul
    newer = getattr(matmul, "fp32_precision", None)  # the older flag may raise once this is set
    return matmul.allow_tf32 if newer is None else newer == "tf32"
