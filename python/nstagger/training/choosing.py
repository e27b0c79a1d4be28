"""Choosing from the problem the settings that a config leaves out."""

import functools
import json
import math
from collections.abc import Collection, Mapping
from typing import Any

from .. import schema
from ..problems import Equation, Problem
from ..problems.parts import is_ours
from .config import Config, DataSettings, ModelSettings, TrainingSettings
from .idle_settings import idle_settings, with_values
from .survey import Survey
from .weighting import possible_weightings

_TABLES = {"model": ModelSettings, "data": DataSettings, "training": TrainingSettings}
# The bytes that the classical solver may write, and the points that the network trains on.
# Together they take one core about two minutes.
_SOLVING, _LEARNING = 1.2e11, 3e7
_POINTS_A_STEP, _MOST_BYTES = 12_288, 1 << 30
# Of a call's change. Past it, the residual would teach another equation than the solver's.
_TOLERATED_MISFIT = 2e-3
# Of a step's change, in L2.
_UNSEEN = 0.15
# In a horizon. Past so many, stability matters more than the error of one call.
_MANY_CALLS = 100
_USUAL_MODES, _MORE_MODES = (32, 24, 10), (32, 32, 12)
_COARSEST, _HALO, _PADDING = 8, 8, 0.25


class _Rules:
    """One method for each setting, in an order in which each needs only those before it.

    Attributes:
        values: By ``table.key``: given, chosen so far, or the fixed default.
    """

    def __init__(self, config: Config, values: dict[str, Any], has_recipe: bool) -> None:
        self.problem = problem = config.training_problem
        self.values, self._data, self._has_recipe = values, config.data, has_recipe
        self.dims, self.points = len(problem.shape), math.prod(problem.shape)
        self.walls = [i for i, axis in enumerate(problem.space.axes) if not axis.is_periodic]

    @functools.cached_property
    def survey(self) -> Survey:
        return Survey(self.problem, self._data, _SOLVING / 12)

    @property
    def _is_whole(self) -> bool:
        return max(self.values["model.spatial_factors"]) == 1

    @property
    def _sides(self) -> list[int]:
        """Of a sub-grid."""
        pairs = zip(self.problem.shape, self.values["model.spatial_factors"], strict=False)
        return [max(1, n // max(1, factor)) for n, factor in pairs]

    @property
    def _calls(self) -> int:
        return math.ceil(self.survey.horizon / max(1, self.values["model.temporal_factor"]))

    @property
    def _samples(self) -> int:
        return self.values["training.steps"] * self.values["training.batch"]

    def temporal_factor(self) -> int:
        """Fewer and longer calls damp what would grow in a long rollout."""
        usual = self.survey.temporal_factor()
        is_long = self.survey.horizon > _MANY_CALLS * usual
        return self.survey.temporal_factor(largest_change=1.0) if is_long else usual

    def spatial_factors(self) -> tuple[int, ...]:
        return self.survey.spatial_factors()

    def network(self) -> str:
        """An FNO rings at a wall, and cannot move what is finer than its modes."""
        if self.dims not in (2, 3):
            return "fno"
        is_rough = self.survey.change_beyond(self._modes(_USUAL_MODES)) > _UNSEEN
        # A halo joins periodic ends only as far as it reaches.
        return "compact_unet" if self.walls or (is_rough and self.survey.is_local()) else "fno"

    def n_modes(self) -> tuple[int, ...]:
        usual = self._modes(_USUAL_MODES)
        return self._modes(_MORE_MODES) if self.survey.change_beyond(usual) > _UNSEEN else usual

    def _modes(self, by_axes: tuple[int, ...]) -> tuple[int, ...]:
        most = by_axes[min(self.dims, 3) - 1]
        return tuple(min(most, max(2, n // 2 * 2)) for n in self._sides)

    def hidden_channels(self) -> int:
        return 32 if self.dims == 1 else 16

    def n_layers(self) -> int:
        if self.values["model.network"] != "compact_unet":
            return 4
        return max(1, round(math.log2(min(self._sides) / _COARSEST)))

    def use_channel_mlp(self) -> bool:
        return True

    def options(self) -> dict[str, Any] | None:
        network, axes = self.values["model.network"], range(self.dims)
        if network == "compact_unet" and len(self.walls) < self.dims:
            halo = [min(_HALO, n // 4) for n in self._sides]
            return {"halo": [0 if axis in self.walls else n for axis, n in enumerate(halo)]}
        if network == "fno" and self.walls:
            return {"domain_padding": [_PADDING * (axis in self.walls) for axis in axes]}
        return {"walls": self.walls} if network == "dilated" and self.walls else None

    def extra_inputs(self) -> tuple[str, ...]:
        wanted = ("neighbours", "given") if self._is_whole and self.dims == 1 else ("given",)
        return tuple(name for name in wanted if name in self.problem.adapter.extra_inputs)

    def centred(self) -> bool:
        return True

    def conserved(self) -> tuple[int, ...]:
        is_free = self._is_whole and self.problem.space.free_points() is None
        return self.survey.conserved() if is_free else ()

    def weighting(self) -> str:
        possible = possible_weightings(self.problem)
        if self._has_recipe:
            return "fields" if "fields" in possible and self.problem.flow_channels > 1 else "none"
        return possible[-1]

    def supervised_weight(self) -> float:
        if (self.values["training.weighting"], self._source) != ("preconditioned", "windows"):
            return 0.0
        allowed = _TOLERATED_MISFIT * self.values["model.temporal_factor"]
        return 100.0 if self.survey.misfit_of_the_residual() > allowed else 0.0

    def predicted_frames(self) -> int | None:
        return 1

    def log_loss(self) -> bool:
        """The logarithm neglects the rare, hard states, from which a long rollout blows up."""
        return self._calls <= _MANY_CALLS

    def optimizer(self) -> str:
        return "soap"

    def learning_rate(self) -> float:
        is_robust = self.values["model.network"] in ("fno", "compact_unet")
        return 1e-2 if is_robust and self.values["training.optimizer"] == "soap" else 3e-3

    def batch(self) -> int:
        return min(32, max(2, round(_POINTS_A_STEP / self.points)))

    def steps(self) -> int:
        halo = (self.values["model.options"] or {}).get("halo") or [0] * self.dims
        points = math.prod(n + 2 * more for n, more in zip(self.problem.shape, halo, strict=False))
        affordable = round(_LEARNING / (self.values["training.batch"] * points), -2)
        return min(3000, max(1000, int(affordable)))

    def shortening(self) -> float:
        """Whole trajectories hardly show how a flow begins, if they are few or it soon passes."""
        return 3.0 if self._calls > _MANY_CALLS or self.survey.starts_abruptly() else 0.0

    def trajectories(self) -> int:
        useful = min(max(self._most_windows / self._calls, 32), _SOLVING / self.survey.work)
        count = max(8, self.values["training.batch"], useful) * self._more_when_shortened
        return int(min(count, 4096, self.survey.available))

    def windows(self) -> int:
        each = int(
            self._most_windows * self._more_when_shortened / self.values["data.trajectories"]
        )
        return max(1, min(each, 3 * self._calls, self.survey.horizon))

    def noise(self) -> float:
        if self._source != "windows":
            return 0.0
        return 0.2 if self._calls > _MANY_CALLS else 0.01

    @property
    def _more_when_shortened(self) -> float:
        return 1 + self.values["data.shortening"] / 2

    @property
    def _source(self) -> str:
        return self.values["data.source"] or self.problem.adapter.default_source

    @property
    def _most_windows(self) -> int:
        return min(self._samples // 2, _MOST_BYTES // (12 * self.problem.channels * self.points))


_CHOSEN = (
    *("model.temporal_factor", "model.spatial_factors", "model.network", "model.n_modes"),
    *("model.hidden_channels", "model.n_layers", "model.use_channel_mlp"),
    *("model.options", "model.extra_inputs"),
    *("model.centred", "model.conserved", "training.weighting", "training.supervised_weight"),
    *("training.predicted_frames", "training.optimizer", "training.learning_rate"),
    *("training.log_loss", "training.batch", "training.steps"),
    *("data.shortening", "data.trajectories"),
    *("data.windows", "data.noise"),
)
# All that is chosen for a config that was written for the fixed defaults.
_OF_UNITS = ("model.centred", "training.weighting")


def left_out(tables: Mapping[str, Any]) -> list[str]:
    """The settings that are to be chosen. Our own flows have presets, and the fixed defaults."""
    problem, given = tables.get("problem"), {name: tables.get(name, {}) for name in _TABLES}
    if not (isinstance(problem, Problem) and all(isinstance(t, dict) for t in given.values())):
        return []
    names: tuple[str, ...] = _CHOSEN
    if not isinstance(problem, Equation):
        if _has_presets(problem):
            return []
        if _fits_the_fixed_defaults(problem, given["model"]):
            names = _OF_UNITS
    return [name for name in names if name.split(".")[1] not in given[name.split(".")[0]]]


def _has_presets(problem: Problem) -> bool:
    ours = (base for base in type(problem).__mro__ if is_ours(base))
    is_special = problem.adapter.stepper_kind != "local" or problem.space.neighbours() is not None
    return is_special or any(not vars(base).get("_is_abstract", True) for base in ours)


def _fits_the_fixed_defaults(problem: Problem, model: Mapping[str, Any]) -> bool:
    """Those are for two axes."""
    per_axis = {"spatial_factors", *(["n_modes"] if model.get("network", "fno") == "fno" else [])}
    return bool(model) and (len(problem.shape) == 2 or per_axis <= model.keys())


def completed(
    config: Config, names: Collection[str], known: Mapping[str, Any]
) -> tuple[Config, dict[str, Any]]:
    """The config with these settings chosen, and their values.

    Args:
        known: Tables that decide instead, as those of a run that goes on.
    """
    tables = {name: getattr(config, name) for name in _TABLES}
    values = {f"{t}.{k}": v for t, table in tables.items() for k, v in vars(table).items()}
    settled: dict[str, Any] = {
        t: schema.build(_TABLES[t], known[t], t) for t in _TABLES.keys() & known.keys()
    }
    rules = _Rules(config, values, set(names) <= set(_OF_UNITS))
    for name in names:
        table, key = name.split(".")
        values[name] = getattr(settled[table], key) if table in settled else getattr(rules, key)()
    full = with_values(config, {name: values[name] for name in names})
    idle = dict(idle_settings(full))
    chosen = {name: values[name] for name in names if name not in idle}
    return with_values(config, chosen), chosen


def in_words(chosen: Mapping[str, Any]) -> str:
    """As the tables that would set them."""
    lines = ["Chosen from the problem; a config may set any of them:"]
    for table in _TABLES:
        own = {n.split(".")[1]: v for n, v in chosen.items() if n.startswith(f"{table}.")}
        parts = [f"{key} = {json.dumps(value)}" for key, value in own.items() if value]
        lines += [f"  [{table}] {', '.join(parts)}"] * bool(parts)
    return "\n".join(lines)
