"""``convert``: another package's FNO as a ``StaggerFNO`` with equal outputs."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..stagger_fno import StaggerFNO
from . import corners, neuraloperator
from .files import read_file, unwrap
from .weights import refuse


def convert(
    source: nn.Module | Mapping[str, Any] | str | os.PathLike[str],
    *,
    spatial_factors: Sequence[int] | None = None,
    temporal_factor: int = 1,
    padding: int | Sequence[int] | None = None,
    appends_positions: bool = True,
    odd_axis_shift: bool | None = None,
) -> StaggerFNO:
    """Convert an FNO of neuraloperator 2.0, of the original scripts or of PhysicsNeMo.

    The result takes ``(batch, channel, *grid)``, whatever the source took. An option that it
    cannot reproduce is refused by name.

    Args:
        source: A live module, its state dict, or a checkpoint file or folder.
        spatial_factors: Turns staggering on. Outputs are equal only without it.
        padding: Original scripts only, whose weights do not tell: the cells that ``forward``
            pads on the high side, for all axes or for each.
        appends_positions: Original scripts only: false if the data holds the coordinates.
        odd_axis_shift: neuraloperator only: whether to reproduce 2.0.0's fault on odd axes.
            By default, as the source's metadata implies.
    """
    cells = None if padding is None else (padding,) if isinstance(padding, int) else tuple(padding)
    if isinstance(source, nn.Module):
        state, options = _read_module(source)
        if cells is None and not hasattr(_innermost(source), "padding"):
            cells = (0,)
    elif isinstance(source, Mapping):
        state = unwrap(source)
        options = state.get("_metadata", {})
    else:
        state, options = read_file(Path(source))

    if corners.is_original(state):
        architecture, weights = corners.read_original(state, cells, appends_positions)
    elif padding is not None or not appends_positions:
        raise ValueError("padding and appends_positions apply to the original FNO scripts only")
    elif neuraloperator.recognises(state):
        architecture, weights = neuraloperator.read(state, options)
    elif corners.is_physicsnemo(state):
        architecture, weights = corners.read_physicsnemo(state, options)
    else:
        raise ValueError(
            "this is not an FNO of neuraloperator, the original scripts or PhysicsNeMo; its keys "
            f"begin {list(state)[:4]}. nstagger.Stagger wraps any module as it is"
        )
    if odd_axis_shift is not None:
        architecture = dataclasses.replace(architecture, odd_axis_shift=odd_axis_shift)

    with torch.random.fork_rng(devices=[]):
        model = StaggerFNO.from_architecture(architecture, spatial_factors, temporal_factor)
    model.to(weights["lifting.layers.0.weight"])
    try:
        model.subsolvers[0].load_state_dict(weights)
    except RuntimeError as error:
        raise ValueError(f"the source's layers do not fit one another: {error}") from None
    return model.train(source.training) if isinstance(source, nn.Module) else model


def _innermost(module: nn.Module) -> Any:
    """Without the wrappers of DDP and torch.compile."""
    children = dict(module.named_children())
    inner = children.get("module", children.get("_orig_mod"))
    return _innermost(inner) if inner is not None and len(children) == 1 else module


def _read_module(module: nn.Module) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
    inner = _innermost(module)
    state = unwrap(inner.state_dict())
    if corners.is_physicsnemo(state):
        return state, getattr(inner, "_args", {}).get("__args__", {})
    if corners.is_original(state) and hasattr(inner, "norm"):
        raise refuse("norm", inner.norm)
    options = dict(state.get("_metadata", {}))
    if options and hasattr(inner, "n_modes"):
        options["current"] = {"n_modes": inner.n_modes}  # incremental training changes it
    return state, options
