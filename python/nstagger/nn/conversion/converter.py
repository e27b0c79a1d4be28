"""``convert``: another package's FNO as a ``StaggerFNO`` with equal outputs."""

import dataclasses
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..activations import CUSTOM, Activation, name_of
from ..architecture import Architecture
from ..stagger_fno import StaggerFNO
from . import corner_weights, live, neuraloperator
from .files import locate, read_file, unwrap

_NOT_SAID: Any = "unknown"


def convert(
    source: nn.Module | Mapping[str, Any] | str | os.PathLike[str],
    *,
    spatial_factors: Sequence[int] | None = None,
    temporal_factor: int = 1,
    padding: float | Sequence[float] | None = None,
    appends_positions: bool = True,
    odd_axis_shift: bool | None = None,
    activation: Activation | str | None = None,
    norm: str | None = _NOT_SAID,
    n_modes: Sequence[int] | None = None,
    prefix: str | None = None,
) -> StaggerFNO:
    """Convert an FNO of neuraloperator, the original scripts, PINO, PDEArena or PhysicsNeMo.

    The result takes ``(batch, channel, *grid)``, whatever the source took. A live module is run
    beside the result, and a difference is an error. A file cannot be run, so a warning names what
    its weights do not show, and the argument that settles it.

    Args:
        source: A live module, its state dict, or a checkpoint file or folder.
        spatial_factors: Turns staggering on. Outputs are equal only without it.
        padding: Not for neuraloperator or PhysicsNeMo: the cells that ``forward`` pads on the high
            side, or a share of the length below 1, for all axes or for each.
        appends_positions: False if the data holds the coordinates, where the source does not say.
        odd_axis_shift: neuraloperator only: whether to reproduce 2.0.0's fault on odd axes.
        activation: A name such as ``"relu"``, or the function.
        norm: ``"instance_norm"`` or None, where the source does not say.
        n_modes: neuraloperator only: the modes in use, if they changed after construction or the
            state has no metadata.
        prefix: Which FNO to take where there are several, such as ``"ema."``.
    """
    module = source if isinstance(source, nn.Module) else None
    if isinstance(source, nn.Module | Mapping):
        state = unwrap(source.state_dict() if isinstance(source, nn.Module) else source, prefix)
        options = state.get("_metadata", {})
    else:
        state, options = read_file(Path(source), prefix)
    prefix, state, strangers = locate(state, prefix)
    options = options or state.get("_metadata", {})
    inner = None if module is None else live.submodule(module, prefix)
    cells = None if padding is None else np.atleast_1d(padding).tolist()
    script, ways = corner_weights.script_of(state), [live.channels_first]
    is_bare = neuraloperator.recognises(state) and inner is None and not options

    # What the source does not tell: the values to try on a live one, and what to say of a file.
    doubts: list[live.Doubt] = []
    if script:
        ways[:0] = [live.as_frames if script.activate_ends else live.channels_last]
        appends_positions &= script.may_append
        if inner is not None and live.takes_grid(inner) and appends_positions:
            appends_positions = False
            message = "forward takes the grid, so give the coordinates as the last input channels"
            warnings.warn(f"the source's {message}", stacklevel=2)
        design, weights = corner_weights.read_script(state, script, cells, appends_positions)
        if cells is None and (inner is not None or script.padding is None):
            doubts.append(live.padding_doubt(inner, design.dims))
        if activation is None:
            doubts.append(live.ACTIVATION)
        if norm is not _NOT_SAID:
            design = dataclasses.replace(design, norm=norm)  # type: ignore[arg-type]
        elif design.block == "spectral_mlp":
            doubts.append(live.NORM)
    elif padding is not None or (not is_bare and (not appends_positions or norm is not _NOT_SAID)):
        raise ValueError("padding, norm and appends_positions apply to the original scripts only")
    elif neuraloperator.recognises(state):
        options = dict(options if inner is None else neuraloperator.live_options(inner, options))
        given: dict[str, Any] = {"n_modes": n_modes, "non_linearity": activation}
        given = {name: value for name, value in given.items() if value is not None}
        if is_bare:
            given |= {} if norm is _NOT_SAID else {"norm": norm}
            given |= {} if appends_positions else {"positional_embedding": None}
            doubts.append(neuraloperator.NO_METADATA)
        options["current"] = options.get("current", {}) | given
        design, weights, activation = neuraloperator.read(state, options)
        doubts += neuraloperator.doubts(design, options)
    else:
        if inner is not None:
            options = getattr(inner, "_args", {}).get("__args__", {})
        design, weights = corner_weights.read_physicsnemo(state, options)
    if activation is not None and (name := name_of(activation)) != design.activation:
        design = dataclasses.replace(design, activation=name, projection_activation=name)
    custom = activation if callable(activation) and design.activation == CUSTOM else None

    def build(design: Architecture, factors: Sequence[int] | None = None) -> StaggerFNO:
        return _loaded(design, factors, temporal_factor, weights, custom)

    runnable = None if module is None else live.runnable(module, inner)
    if runnable is not None:
        design = live.settle(runnable, design, doubts, build, ways)
    else:
        _report(doubts, strangers)
    if odd_axis_shift is not None:
        design = dataclasses.replace(design, odd_axis_shift=odd_axis_shift)
    model = build(design, spatial_factors)
    return model if module is None else model.train(module.training)


def _report(doubts: Sequence[live.Doubt], strangers: Sequence[str]) -> None:
    for doubt in doubts:
        if doubt.refuses:
            raise ValueError(doubt.message)
    messages = [doubt.message for doubt in doubts if doubt.message]
    if strangers:
        messages.append(f"{', '.join(strangers[:4])} lie outside the FNO and are left out")
    if messages:
        warnings.warn(f"nstagger cannot run this source: {'; '.join(messages)}", stacklevel=3)


def _loaded(
    design: Architecture,
    factors: Sequence[int] | None,
    temporal_factor: int,
    weights: dict[str, Tensor],
    custom: Activation | None,
) -> StaggerFNO:
    with torch.random.fork_rng(devices=[]):
        model = StaggerFNO.from_architecture(design, factors, temporal_factor, non_linearity=custom)
    model.to(weights["lifting.layers.0.weight"])
    try:
        model.subsolvers[0].load_state_dict(weights)
    except RuntimeError as error:
        raise ValueError(f"the source's layers do not fit one another: {error}") from None
    return model
