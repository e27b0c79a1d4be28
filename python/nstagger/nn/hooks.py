"""Whether a layer's weights may be read in place of calling it."""

import itertools
from typing import Any

from torch import nn
from torch.nn.modules import module as _module

HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_GLOBAL_HOOKS = [getattr(_module, f"_global{name}", {}) for name in HOOKS]


def is_hooked(layer: nn.Module) -> bool:
    """Pruning, spectral norm and FSDP all work through hooks."""
    return bool(
        layer._forward_hooks
        or layer._forward_pre_hooks
        or layer._backward_hooks
        or layer._backward_pre_hooks
        or any(_GLOBAL_HOOKS)
    )


def hooks_inside(module: nn.Module) -> list[Any]:
    """Those that its ``forward`` may run: the global ones, and those of the modules below it."""
    found = [hook for hooks in _GLOBAL_HOOKS for hook in hooks.values()]
    for layer in itertools.islice(module.modules(), 1, None):
        if is_hooked(layer):
            found += [hook for name in HOOKS for hook in getattr(layer, name).values()]
    return found


def is_plain(layer: Any, kind: type[nn.Module]) -> bool:
    """Whether calling the layer would run the ``forward`` of ``kind``, and nothing else."""
    return (
        type(layer).forward is kind.forward
        and "forward" not in layer.__dict__
        and not is_hooked(layer)
    )
