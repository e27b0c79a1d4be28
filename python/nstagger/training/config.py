"""What a training run is told: the tables of a TOML file or a preset."""

import dataclasses
import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from .. import schema
from ..io.text import read_text
from ..limits import require_count, require_positive
from ..problems import Problem
from ..problems.base import describe, from_table
from ..problems.scenic import SceneProblem
from ..runtime.loading import shipped_solvers

_PRESETS = Path(__file__).parent.parent / "presets"
# The settings that only one way of training reads.
_POOL_KEYS = (
    "model.extra_inputs",
    "model.joint_frames",
    "data.problem",
    "data.correction",
    "data.noise",
)
_WINDOW_KEYS = (
    "model.learned_channels",
    "model.derivative_channels",
    "data.windows",
    "data.shortening",
    "data.file",
    "training.predicted_frames",
    "training.smoothing",
)


@dataclass(frozen=True)
class ModelSettings:
    network: Literal["fno", "unet", "compact_unet", "lordnet"] = "fno"
    n_modes: tuple[int, ...] = (12, 12)
    hidden_channels: int = 16
    n_layers: int = 3
    spatial_factors: tuple[int, ...] = (2, 2)
    temporal_factor: int = 10
    shared_weights: bool = True
    use_channel_mlp: bool = False
    lifting_ratio: int = 2
    learned_channels: int = 0
    derivative_channels: bool = False
    extra_inputs: tuple[str, ...] = ()
    joint_frames: bool = False

    def __post_init__(self) -> None:
        require_count("model.lifting_ratio", self.lifting_ratio, least=0)
        require_count("model.learned_channels", self.learned_channels, least=0, most=1024)


@dataclass(frozen=True)
class DataSettings:
    trajectories: int = 64
    horizon: int = 200
    windows: int = 32
    shortening: float = 0.0
    file: str | None = None
    key: str | None = None
    layout: str | None = None
    use: Literal["initial_states", "frames"] = "initial_states"
    problem: dict[str, Any] | None = None
    correction: int = 10
    noise: float = 0.0

    def __post_init__(self) -> None:
        for name in ("trajectories", "horizon", "windows"):
            require_count(f"data.{name}", getattr(self, name), most=10**6)
        require_count("data.correction", self.correction, least=0, most=10**6)
        for name in ("shortening", "noise"):
            require_positive(f"data.{name}", getattr(self, name), or_zero=True)


@dataclass(frozen=True)
class TrainingSettings:
    steps: int = 2000
    batch: int = 1
    seed: int = 0
    optimizer: Literal["adam", "soap"] = "adam"
    learning_rate: float = 1e-2
    schedule: Literal["cosine", "step"] = "cosine"
    decay_every: int = 5000
    log_loss: bool = True
    predicted_frames: int | None = None
    link_weight: float = 1.0
    smoothing: float = 0.0
    supervised_weight: float = 0.0
    checkpoint_every: int = 500
    start_from: str | None = None

    def __post_init__(self) -> None:
        for name in ("steps", "batch", "decay_every", "checkpoint_every"):
            require_count(f"training.{name}", getattr(self, name), most=10**9)
        require_count("training.seed", self.seed, least=0, most=2**31 - 1)
        if self.predicted_frames is not None:
            require_count("training.predicted_frames", self.predicted_frames)
        for name in ("learning_rate", "link_weight"):
            require_positive(f"training.{name}", getattr(self, name))
        for name in ("smoothing", "supervised_weight"):
            require_positive(f"training.{name}", getattr(self, name), or_zero=True)


@dataclass(frozen=True)
class Config:
    problem: Problem
    model: ModelSettings = field(default_factory=ModelSettings)
    data: DataSettings = field(default_factory=DataSettings)
    training: TrainingSettings = field(default_factory=TrainingSettings)

    def __post_init__(self) -> None:
        require_count("model.temporal_factor", period := self.model.temporal_factor)
        if self.data.horizon < period:
            raise ValueError(f"data.horizon must be at least model.temporal_factor, {period}")
        if self.data.use == "frames" and self.data.file is None:
            raise ValueError('data.use = "frames" needs data.file')
        if self.training.supervised_weight and self.data.use != "frames":
            raise ValueError(
                'a supervised loss needs labels: set data.file and data.use = "frames"'
            )
        has_scene = isinstance(self.problem, SceneProblem)
        for name in _WINDOW_KEYS if has_scene else _POOL_KEYS:
            table, key = name.split(".")
            if getattr(settings := getattr(self, table), key) != getattr(type(settings), key):
                raise ValueError(
                    f"{name} does not apply to {type(self.problem).__name__}, which trains on "
                    f"{'a pool of predictions' if has_scene else 'solved windows'}; leave it out"
                )
        if has_scene and self.training.batch > self.data.trajectories:
            raise ValueError("training.batch cannot exceed the pool's size, data.trajectories")
        if self.data.noise and period > 1 and not self.model.joint_frames:
            raise ValueError(
                "data.noise would unlink separate time offsets; set model.joint_frames"
            )
        shape = self.training_problem.shape
        if len(shape) != len(self.problem.shape):
            raise ValueError(f"data.problem.grid needs {len(self.problem.shape)} sizes")
        if shape != self.problem.shape and self.model.network in ("fno", "lordnet"):
            raise ValueError(
                f"what {self.model.network!r} learns holds for one size of domain; leave "
                "data.problem.grid out, or use a U-Net"
            )

    @property
    def training_problem(self) -> Problem:
        """The problem with the changes of ``data.problem``, such as a smaller grid."""
        changes = self.data.problem
        if changes is None:
            return self.problem
        known = getattr(self.problem, "training_may_change", ())
        if not isinstance(changes, dict):
            raise ValueError(f"data.problem must be a table of settings; got {changes!r}")
        for key in changes.keys() - set(known):
            raise schema.unknown("data.problem key", key, known)
        return from_table({**describe(self.problem), **changes})

    @property
    def predicted_frames(self) -> int:
        period = self.model.temporal_factor
        return min(self.training.predicted_frames or period, period)

    def tables(self) -> dict[str, dict[str, Any]]:
        names = ("model", "data", "training")
        settings = {name: dataclasses.asdict(getattr(self, name)) for name in names}
        return {"problem": describe(self.problem), **settings}


def presets() -> list[str]:
    return sorted(path.stem for path in _PRESETS.glob("*.toml"))


def read_config(
    source: str | os.PathLike[str] | Mapping[str, Any], overrides: Mapping[str, Any] | None = None
) -> Config:
    """From a preset, a TOML file or its tables. Overrides have keys like ``training.seed``."""
    tables = dict(source) if isinstance(source, Mapping) else read_tables(source)
    for name, value in (overrides or {}).items():
        table, _, key = name.partition(".")
        if not key or not isinstance(tables.get(table, {}), dict):
            raise ValueError(f"cannot set {name!r}; name a table and a key, as in training.steps")
        tables = _with_setting(tables, name, value)
    if "problem" in tables and not isinstance(tables["problem"], Problem):
        tables["problem"] = from_table(tables["problem"], read_files=True)
    return schema.build(Config, tables, "config")


def _with_setting(table: Any, name: str, value: Any) -> dict[str, Any]:
    """A copy with one dotted key set."""
    kept = table if isinstance(table, dict) else {}
    key, _, rest = name.partition(".")
    return {**kept, key: _with_setting(kept.get(key), rest, value) if rest else value}


def read_tables(source: str | os.PathLike[str]) -> dict[str, Any]:
    shipped = isinstance(source, str) and source in presets()
    path = _PRESETS / f"{source}.toml" if shipped else Path(source)
    if not path.is_file():
        hint = schema.unknown("preset", str(source), presets())
        raise FileNotFoundError(f"{hint}; or give a TOML file that exists")
    try:
        # Text pasted from a web page has no-break spaces where TOML wants plain ones.
        lines = re.sub(
            r"(?m)^[^'\"\n]*", lambda m: m[0].replace("\xa0", " "), read_text(path, 1 << 20)
        )
        tables = tomllib.loads(lines)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(
            f"{path} is not valid TOML: {error}. Text needs straight quotes, numbers a decimal "
            "point, and Windows paths 'single quotes'"
        ) from None
    paths = () if shipped else (("data", "file"), ("problem", "mesh"), ("training", "start_from"))
    for table, key in paths:
        if isinstance(tables.get(table), dict) and isinstance(name := tables[table].get(key), str):
            if key == "start_from" and name in shipped_solvers():
                continue
            if "\ufffd" in name:
                raise ValueError(f"{table}.{key} in {path} is not UTF-8; save the file as UTF-8")
            tables[table][key] = str((path.parent / Path(name).expanduser()).resolve())
    return tables
