"""Settling what a conversion is unsure of, by running the source beside each candidate."""

import dataclasses
import inspect
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor, nn

from ..activations import ACTIVATIONS
from ..architecture import Architecture
from ..probing import difference, probe, probing
from .files import WRAPPERS


class Doubt(NamedTuple):
    """
    Attributes:
        changes: The changes of the architecture to try, the likeliest first.
        message: What to tell of a source that cannot be run.
        refuses: Whether no guess is likely enough to go on with.
    """

    changes: Sequence[dict[str, Any]]
    message: str = ""
    refuses: bool = False


ACTIVATION = Doubt(
    [{"activation": name, "projection_activation": name} for name in ACTIVATIONS],
    "its weights do not show the activation, so GELU is taken; pass activation='gelu', or 'relu' "
    "for scripts from before August 2021",
)
NORM = Doubt(
    [{"norm": None}, {"norm": "instance_norm"}],
    "its weights do not show a norm, so none is taken; pass norm=None, or 'instance_norm' for the "
    "time-stepping script",
)
ODD_AXES = Doubt([{}, {"odd_axis_shift": False}, {"odd_axis_shift": True}])


def padding_doubt(module: nn.Module | None, dims: int) -> Doubt:
    declared = getattr(module, "padding", 0)
    cells = declared if isinstance(declared, int) else 0
    layouts = dict.fromkeys([(cells,) * dims, (0,) * (dims - 1) + (cells,), (0,) * dims])
    changes: list[dict[str, Any]] = [{"padding_cells": layout} for layout in layouts]
    ratios = getattr(module, "pad_ratio", 0)
    low, high = ratios if isinstance(ratios, Sequence) else (ratios, ratios)
    if high:  # PINO's
        shares = dict.fromkeys([(high,) * dims, (0,) * (dims - 1) + (high,)])
        changes = [{"padding_fraction": each, "one_sided_padding": not low} for each in shares]
    return Doubt(
        changes,
        "the original FNO's weights do not say whether it pads; pass padding=0 (Navier-Stokes, "
        "Burgers), padding=9 (Darcy) or padding=(0, 0, 6) (3D), as in your script's forward(). "
        "For PINO's pad_ratio=[0, 0.0625] in 3D, pass padding=(0, 0, 0.0625)",
        refuses=module is None or hasattr(module, "padding") or bool(high),
    )


def _unwrapped(module: nn.Module) -> nn.Module:
    """Without the wrappers of DDP and torch.compile."""
    children = dict(module.named_children())
    inner = next((children[name] for name in WRAPPERS if name in children), None)
    return _unwrapped(inner) if inner is not None and len(children) == 1 else module


def submodule(module: nn.Module, prefix: str) -> nn.Module:
    for name in prefix.split(".")[:-1]:
        module = _unwrapped(module).get_submodule(name)
    return _unwrapped(module)


def runnable(outer: nn.Module, inner: nn.Module | None) -> nn.Module | None:
    """The outermost of the two that has a forward pass."""
    both = (_unwrapped(outer), inner)
    return next(
        (m for m in both if m is not None and type(m).forward is not nn.Module.forward), None
    )


def takes_grid(module: nn.Module) -> bool:
    _, *others = inspect.signature(module.forward).parameters.values()
    return any(p.name == "grid" and p.default is p.empty for p in others)


def channels_first(source: nn.Module, x: Tensor) -> Tensor:
    return source(x)


def channels_last(source: nn.Module, x: Tensor) -> Tensor:
    x, dims = x.movedim(1, -1), x.dim() - 2
    y = source(*x.tensor_split([-dims], -1)) if takes_grid(source) else source(x)
    return y.reshape(*x.shape[:-1], -1).movedim(-1, 1)  # some scripts add or drop an axis of one


def as_frames(source: nn.Module, x: Tensor) -> Tensor:
    """PDEArena's ``(batch, time, channel, *grid)``, whose times and channels it merges."""
    return source(x[:, None]).flatten(1, 2)


def settle(
    source: nn.Module,
    design: Architecture,
    doubts: Sequence[Doubt],
    build: Callable[[Architecture], nn.Module],
    ways: Sequence[Callable[[nn.Module, Tensor], Tensor]],
) -> Architecture:
    """The first candidate that gives the source's outputs, on an even and an odd grid.

    Args:
        ways: How the source might be called on a field.
    """
    like, name = next(source.parameters()), type(source).__name__
    even = [2 * (n // 2) + 4 for n in (*design.stored_modes[:-1], 2 * design.stored_modes[-1])]
    # A share of the length must come to a cell or more.
    tried = [change.get("padding_fraction", ()) for doubt in doubts for change in doubt.changes]
    if share := max(itertools.chain(design.padding_fraction, *tried), default=0):
        even[-1] = max(even[-1], 2 * min(math.ceil(0.5 / share), 64))
    cases, failure = [], None
    with probing(source):
        for grid in (even, [n + 1 for n in even]):
            x = 3 * probe(like, 2, design.in_channels, *grid)
            for way in ways:  # some are built for one grid
                try:
                    cases.append((x, way(source, x)))
                    break
                except Exception as error:  # the user's own code
                    failure = failure or error
        if not cases:
            raise ValueError(
                f"{name} cannot be checked: its forward fails on a probe of {design.in_channels} "
                f"channel(s) ({type(failure).__name__}: {failure}). If the data holds the "
                "coordinates, pass appends_positions=False; to skip the check, convert its "
                "state_dict(); or keep the model and use nstagger.accelerate"
            )
        for changes in itertools.product(*(doubt.changes for doubt in doubts)):
            merged = {key: value for change in changes for key, value in change.items()}
            model = build(candidate := dataclasses.replace(design, **merged)).eval()
            if all(difference(model(x), y) <= 1 for x, y in cases):
                return candidate
    raise ValueError(
        f"the converted model gives other outputs than this {name}; {_likely_cause(source)}. "
        "nstagger.accelerate speeds the model up as it is"
    )


def _likely_cause(source: nn.Module) -> str:
    layers = getattr(getattr(source, "fno_blocks", None), "convs", ())
    if len({tuple(layer.n_modes) for layer in layers}) > 1:
        return "its layers use different n_modes"
    if any(part._forward_hooks or part._forward_pre_hooks for part in source.modules()):
        return "it has hooks, which may change what it computes"
    if not type(source).forward.__module__.startswith(("neuralop.", "physicsnemo.")):
        return "its own forward probably has another activation, padding or norm, or a further step"
    return "an option was probably changed after it was built"
