"""Activations by name, so that a model's description holds no code."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

from nstagger_kernels.parts import BUILT_IN

from .hooks import is_plain

Activation = Callable[[Tensor], Tensor]

# The name of one that is not in the table. The model holds it, and a checkpoint cannot.
CUSTOM = "custom"
_PLAIN = ("gelu", "relu", "silu", "leaky_relu", "elu", "selu", "softplus", "mish", "relu6")
ACTIVATIONS: dict[str, Activation] = {
    **{name: getattr(functional, name) for name in _PLAIN},
    "gelu_tanh": partial(functional.gelu, approximate="tanh"),
    "tanh": torch.tanh,
    "sigmoid": torch.sigmoid,
    "sin": torch.sin,
}
_MODULES = dict(zip(BUILT_IN, (nn.GELU, nn.ReLU, nn.LeakyReLU, nn.Tanh, nn.SiLU), strict=True))


def name_of(activation: Activation | str) -> str:
    """Found from its values, so that ``nn.GELU()`` and ``F.gelu`` are one."""
    if isinstance(activation, str):
        return activation.lower()
    if isinstance(activation, type) or not callable(activation):
        raise TypeError(
            f"non_linearity takes a function or a module, such as nn.GELU(); got {activation!r}"
        )
    if isinstance(activation, nn.Module) and activation.state_dict():
        return CUSTOM
    x = torch.linspace(-4, 4, 64, dtype=torch.float64, device="cpu").sinh().view(2, 4, 8)
    with torch.random.fork_rng(devices=[]):
        y = activation(x.clone())
    same = (name for name, known in ACTIVATIONS.items() if torch.equal(y, known(x)))
    return next(same, CUSTOM)


def built_in(activation: Activation | str) -> str | None:
    """Its name, if the kernels have it and calling it does no more. Quick enough for each call."""
    if isinstance(activation, str):
        return activation if activation in BUILT_IN else None
    if not isinstance(activation, nn.Module):
        names = [name for name in BUILT_IN if activation is ACTIVATIONS[name]]
        return names[0] if names else None
    for name, kind in _MODULES.items():
        if type(activation) is kind and is_plain(activation, kind):
            is_usual = getattr(activation, "approximate", "none") == "none"
            is_usual &= getattr(activation, "negative_slope", 0.01) == 0.01
            return name if is_usual and not getattr(activation, "inplace", False) else None
    return None


def activate(activation: Activation | str, x: Tensor) -> Tensor:
    return (ACTIVATIONS[activation] if isinstance(activation, str) else activation)(x)
