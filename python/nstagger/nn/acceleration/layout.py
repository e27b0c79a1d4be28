"""Keeping fields channels-last between replaced layers, where the kernels want them.

On its own a replaced layer returns a contiguous tensor, as the original did. Inside the
``forward`` of the module that owns it, that copy is skipped, and the owner's result is made
contiguous instead.
"""

import threading
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

import nstagger_kernels as nk
from nstagger_kernels.layout import with_contiguous_gradient

from .heads import Heads, narrow_linear
from .replacement import Recipe, install, installed

_CONVOLUTIONS = (torch.conv1d, torch.conv2d, torch.conv3d)


class _Scope(threading.local):
    relaxed = False


_scope = _Scope()


def handed_on(result: Tensor) -> Tensor:
    return result if _scope.relaxed else result.contiguous()


def _is_channels_last(x: Any) -> bool:
    return type(x) is Tensor and x.dim() >= 3 and x.stride(1) == 1 < x.shape[1]


class _ChannelsLast(TorchFunctionMode):
    """Lets code written for contiguous fields run on channels-last ones, and keep them so."""

    def __init__(self) -> None:
        super().__init__()
        self._heads = Heads()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is functional.instance_norm:
            return with_contiguous_gradient(func(args[0].contiguous(), *args[1:], **(kwargs or {})))
        if func is functional.linear and not kwargs:
            return self._heads.linear(*args)
        if func is functional.gelu and args and (kwargs or {}).get("approximate", "none") == "none":
            return self._heads.gelu(args[0])
        if kwargs or not args or not _is_channels_last(x := args[0]):
            return func(*args, **(kwargs or {}))
        if func is Tensor.view and not isinstance(args[1], torch.dtype):
            return x.reshape(*args[1:])
        if func is Tensor.view_as:
            return x.reshape_as(args[1])
        if func in _CONVOLUTIONS and len(args) == 7 and x.dim() == args[1].dim():
            _, weight, bias, stride, padding, _, groups = args
            sizes = {*weight.shape[2:], *stride, groups} if isinstance(stride, tuple) else {}
            if sizes == {1} and padding == (0,) * (x.dim() - 2):
                return narrow_linear(x.movedim(1, -1), weight.flatten(1), bias).movedim(-1, 1)
        if func is functional.pad and len(args) == 2 and len(args[1]) <= 2 * (x.dim() - 2):
            return func(x.movedim(1, -1), (0, 0, *args[1])).movedim(-1, 1)
        return func(*args)


@dataclass(frozen=True)
class Owner(Recipe):
    """
    Attributes:
        guarded: Whether its code may call ``view``, or convolutions that copy their input.
    """

    guarded: bool

    def run(self, module: Any, *arguments: Any, **named: Any) -> Any:
        if _scope.relaxed or not nk.is_eager():
            return NotImplemented
        _scope.relaxed = True
        try:
            if self.guarded:
                with _ChannelsLast():
                    result = type(module).forward(module, *arguments, **named)
            else:
                result = type(module).forward(module, *arguments, **named)
        finally:
            _scope.relaxed = False
        return _contiguous(result)

    def before_own(self, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        return arguments


def _contiguous(result: Any) -> Any:
    if type(result) in (tuple, list):
        return type(result)(map(_contiguous, result))
    if type(result) is dict:
        return {key: _contiguous(value) for key, value in result.items()}
    return result.contiguous() if _is_channels_last(result) else result


def relax_around_spectral_layers(model: nn.Module) -> None:
    """An owner is the nearest module with a ``forward`` of its own above a replaced layer."""

    def holds_replacement(module: nn.Module) -> bool:
        return any(
            (found.recipe.label if (found := installed(child)) else False)
            or (_is_container(child) and holds_replacement(child))
            for child in module.children()
        )

    for module in model.modules():
        if (
            "forward" not in module.__dict__
            and not _is_container(module)
            and holds_replacement(module)
        ):
            install(module, Owner(guarded=not is_stock(module)))


def is_stock(module: nn.Module) -> bool:
    """Whether it is neuraloperator's FNO, with its blocks and its head replaced."""
    return type(module).forward.__module__ == "neuralop.models.fno" and all(
        installed(getattr(module, name, module)) for name in ("fno_blocks", "projection")
    )


def _is_container(module: nn.Module) -> bool:
    return type(module).forward in (nn.Module.forward, nn.Sequential.forward)
