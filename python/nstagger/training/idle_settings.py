"""Refusing a setting that would have no effect."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from ..nn.registry import kind_of
from ..stepping import STEPPERS
from .config import Config
from .sources import SOURCES

_OF_SOME_NETWORKS = (
    *("n_modes", "hidden_channels", "n_layers", "use_channel_mlp", "lifting_ratio"),
    *("shared_weights", "options"),
)
OF_PASSES = ("tolerance", "line_search", "spare_passes")


def idle_settings(config: Config) -> Iterator[tuple[str, str]]:
    """Each setting that this config does not read, and why not."""
    for name in set(_OF_SOME_NETWORKS) - set(kind_of(config.network).settings):
        yield f"model.{name}", f"to the network {config.network!r}"
    own = STEPPERS[config.problem.stepper_kind].settings
    for name in {name for stepper in STEPPERS.values() for name in stepper.settings} - set(own):
        yield f"model.{name}", f"to {type(config.problem).__name__}"
    if config.problem.stepper_kind == "local" and not config.problem.extra_inputs:
        yield "model.extra_inputs", f"to {type(config.problem).__name__}"
    of_sources = {name for source in SOURCES.values() for name in source.settings}
    for name in of_sources - set(SOURCES[config.source].settings):
        yield name, f'with data.source = "{config.source}"'
    for name in ("data.key", "data.layout") if config.data.file is None else ():
        yield name, "without data.file"
    for name in ("data.correction", "training.predicted_frames") * config.model.joint_frames:
        yield name, "with model.joint_frames"
    if not config.data.noise:
        yield "data.denoise", "without data.noise"
    for name in OF_PASSES if config.model.passes == 1 else ():
        yield f"model.{name}", "without model.passes"
    if config.training.schedule != "step":
        yield "training.decay_every", 'without training.schedule = "step"'


def refuse_idle_settings(config: Config, stored: Mapping[str, Any] | None = None) -> None:
    """A run that is resumed may keep those that its ``stored`` config has."""
    for name, reason in sorted(idle_settings(config)):
        table, key = name.split(".")
        value = getattr(settings := getattr(config, table), key)
        kept = stored is not None and stored.get(table, {}).get(key) == json.loads(
            json.dumps(value)
        )
        if value != getattr(type(settings), key) and not kept:
            raise ValueError(f"{name} does not apply {reason}; leave it out")
