"""Settings that would have no effect, and a preset's settings that an override rules out."""

import dataclasses
import warnings
from collections.abc import Collection, Iterator
from typing import Any

from ..nn.registry import kind_of
from ..stepping import STEPPERS
from ..stepping.exchange import OF_PASSES
from .config import Config
from .sources import SOURCES

_OF_SOME_NETWORKS = (
    *("n_modes", "hidden_channels", "n_layers", "use_channel_mlp", "lifting_ratio"),
    *("shared_weights", "options"),
)


def idle_settings(config: Config) -> Iterator[tuple[str, str]]:
    """Each setting that this config does not read, and why not."""
    for name in set(_OF_SOME_NETWORKS) - set(kind_of(config.network).settings):
        yield f"model.{name}", f"to the network {config.network!r}"
    own = STEPPERS[config.problem.adapter.stepper_kind]
    for name in vars(config.run).keys() - set(own.run_settings):
        yield f"run.{name}", f"to {type(config.problem).__name__}"
    for name in {name for stepper in STEPPERS.values() for name in stepper.settings} - set(
        own.settings
    ):
        yield f"model.{name}", f"to {type(config.problem).__name__}"
    if config.problem.adapter.stepper_kind == "local" and not config.problem.adapter.extra_inputs:
        yield "model.extra_inputs", f"to {type(config.problem).__name__}"
    of_sources = {name for source in SOURCES.values() for name in source.settings}
    for name in of_sources - set(SOURCES[config.source].settings):
        yield name, f'with data.source = "{config.source}"'
    for name in ("data.key", "data.layout") if config.data.file is None else ():
        yield name, "without data.file"
    for name in ("data.correction", "training.predicted_frames") * config.model.joint_frames:
        yield name, "with model.joint_frames"
    if config.training.weighting != "none":
        yield "training.smoothing", "with training.weighting"
    if not config.data.noise:
        yield "data.denoise", "without data.noise"
    if config.model.passes == 1:
        yield "model.tolerance", "without model.passes"
        yield from ((f"run.{name}", "without model.passes") for name in OF_PASSES)
    if config.model.joint_frames or config.model.temporal_factor == 1:
        yield "run.reseed_every", "without separate time offsets"
    if config.training.schedule != "step":
        yield "training.decay_every", 'without training.schedule = "step"'


def without_idle_settings(config: Config) -> Config:
    """With a warning for each."""
    idle = _set_but_idle(config)
    for name, reason in sorted(idle.items()):
        warnings.warn(f"{name} does not apply {reason}, and is ignored", stacklevel=3)
    return _reset(config, idle)


def fitted_preset(config: Config, overridden: Collection[str]) -> Config:
    """Nobody can take a setting out of a preset, so those that stand in the way are dropped."""

    def is_presets(name: str) -> bool:
        return not any(
            f"{a}.".startswith(f"{b}.") for o in overridden for a, b in ((o, name), (name, o))
        )

    for name, fitted in (
        ("model.passes", _fitted_passes),
        ("model.extra_inputs", _fitted_inputs),
        ("data.problem.grid", _fitted_grid),
        ("data.noise", _fitted_noise),
    ):
        if is_presets(name) and (changed := fitted(config)) != config:
            warnings.warn(f"the preset's {name} gave way to the settings given", stacklevel=3)
            config = changed
    # The preset's [run] would otherwise outrank what the user sets under [model].
    shared = vars(config.run).keys() & vars(config.model)
    outranked = [f"run.{key}" for key in shared if f"model.{key}" in overridden]
    return _reset(config, [n for n in (*_set_but_idle(config), *outranked) if is_presets(n)])


def _set_but_idle(config: Config) -> dict[str, str]:
    idle = dict(idle_settings(config))
    return {
        name: why for name, why in idle.items() if _value(config, name) != _default(config, name)
    }


def _value(config: Config, name: str) -> Any:
    table, key = name.split(".")
    return getattr(getattr(config, table), key)


def _default(config: Config, name: str) -> Any:
    table, key = name.split(".")
    return getattr(type(getattr(config, table)), key)


def _reset(config: Config, names: Collection[str]) -> Config:
    return with_values(config, {name: _default(config, name) for name in names})


def with_values(config: Config, values: dict[str, Any]) -> Config:
    tables: dict[str, Any] = {}
    for name, value in values.items():
        table, key = name.split(".")
        tables[table] = dataclasses.replace(
            tables.get(table, getattr(config, table)), **{key: value}
        )
    return dataclasses.replace(config, **tables)


def _takes(config: Config, inputs: tuple[str, ...]) -> bool:
    settings = dataclasses.asdict(config.model) | {"extra_inputs": inputs}
    stepper = STEPPERS[config.problem.adapter.stepper_kind]
    options = {name: settings[name] for name in stepper.settings}
    try:
        stepper.network_channels(config.problem, config.model.spatial_factors, 1, **options)
    except ValueError:
        return False
    return True


def _fitted_passes(config: Config) -> Config:
    model = config.model
    fits = (model.joint_frames or model.temporal_factor == 1) and _takes(config, model.extra_inputs)
    return config if fits else _reset(config, ["model.passes"])


def _fitted_inputs(config: Config) -> Config:
    inputs = tuple(name for name in config.model.extra_inputs if _takes(config, (name,)))
    return with_values(config, {"model.extra_inputs": inputs})


def _fitted_grid(config: Config) -> Config:
    changes = dict(config.data.problem or {})
    sides = zip(changes.pop("grid", ()), config.model.spatial_factors, strict=False)
    divides = all(factor < 1 or side % factor == 0 for side, factor in sides)
    fits = changes == (config.data.problem or {}) or (divides and kind_of(config.network).any_grid)
    return config if fits else with_values(config, {"data.problem": changes})


def _fitted_noise(config: Config) -> Config:
    is_linked = config.model.joint_frames or config.predicted_frames == 1 or config.data.denoise
    return config if is_linked or config.source != "pool" else _reset(config, ["data.noise"])
