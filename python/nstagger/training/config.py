"""What a training run is told."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, Literal

from .. import schema
from ..limits import require_count, require_positive
from ..problems import Problem
from ..problems.registry import describe, with_settings
from ..run_settings import RunSettings, chosen


@dataclass(frozen=True)
class ModelSettings:
    network: str = "fno"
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
    options: dict[str, Any] | None = None
    learned_filter: bool = False
    centred: bool = False
    conserved: tuple[int, ...] = ()
    passes: int = 1
    tolerance: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.options, dict | None):
            raise ValueError(f"model.options must be a table of settings; got {self.options!r}")
        require_count("model.lifting_ratio", self.lifting_ratio, least=0)
        require_count("model.learned_channels", self.learned_channels, least=0, most=1024)


@dataclass(frozen=True)
class DataSettings:
    source: Literal["windows", "pool", None] = None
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
    denoise: bool = False
    stride: int = 1

    def __post_init__(self) -> None:
        for name in ("trajectories", "horizon", "windows", "stride"):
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
    weighting: Literal["none", "fields", "preconditioned"] = "none"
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
    run: RunSettings = field(default_factory=RunSettings)

    def __post_init__(self) -> None:
        require_count("model.temporal_factor", period := self.model.temporal_factor)
        if self.data.horizon < period:
            raise ValueError(f"data.horizon must be at least model.temporal_factor, {period}")
        if self.data.horizon < period * self.data.stride:
            most = self.data.horizon // period
            raise ValueError(f"data.stride would pass data.horizon in one step; use at most {most}")
        if self.data.use == "frames" and self.data.file is None:
            raise ValueError('data.use = "frames" needs data.file')
        is_labelled = self.data.use == "frames" or self.training.weighting != "none"
        if self.training.supervised_weight and not is_labelled:
            raise ValueError(
                'a supervised loss needs labels: set data.file and data.use = "frames", or set '
                "training.weighting to have the classical solver's"
            )
        if len(self.training_problem.shape) != len(self.problem.shape):
            raise ValueError(f"data.problem.grid needs {len(self.problem.shape)} sizes")

    @property
    def source(self) -> str:
        return self.data.source or self.problem.adapter.default_source

    @property
    def network(self) -> str:
        return self.problem.adapter.network_substitutes.get(self.model.network, self.model.network)

    @property
    def training_problem(self) -> Problem:
        """The problem with the changes of ``data.problem``, such as a smaller grid."""
        changes = self.data.problem
        if changes is None:
            return self.problem
        known = (
            *self.problem.stored_as.training_may_change,
            *self.problem.stored_as.sampling_settings,
        )
        if not isinstance(changes, dict):
            raise ValueError(f"data.problem must be a table of settings; got {changes!r}")
        for key in changes.keys() - set(known):
            raise schema.unknown("data.problem key", key, known)
        return with_settings(self.problem, changes)

    @property
    def predicted_frames(self) -> int:
        period = self.model.temporal_factor
        return min(self.training.predicted_frames or period, period)

    def tables(self) -> dict[str, dict[str, Any]]:
        names = ("model", "data", "training")
        settings = {name: dataclasses.asdict(getattr(self, name)) for name in names}
        run = {"run": chosen(self.run)} if chosen(self.run) else {}
        return {"problem": describe(self.problem), **settings, **run}
