"""Which settings a resumed run goes on with, and whether it is still the same run."""

import contextlib
import dataclasses
import json
import math
import warnings
from collections.abc import Mapping
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
import torch

from ..io.checkpoint import RUN_CHECKPOINT, read_checkpoint
from ..problems import Problem
from ..problems.legacy import current_tables
from ..problems.parts import is_ours
from ..run_settings import chosen
from .config import Config
from .config_files import read_config
from .folder import stored_tables
from .idle_settings import idle_settings, without_idle_settings

# A resumed run may go on for longer and save at another pace; anything else is another run.
_MAY_CHANGE = {"training.steps", "training.checkpoint_every"}
# These follow a project that has moved. The checkpoint knows the data by its values.
_PATHS = {"data.file", "training.start_from"}
# A run that does not record its preset is known by these, which no release has changed in one.
_MARKS_OF_A_PRESET = {
    *("problem.name", "problem.grid"),
    *("model.network", "model.spatial_factors", "model.temporal_factor"),
}


def as_resumed(
    config: Config, folder: Path, preset: str | None, overrides: Mapping[str, Any]
) -> Config:
    """The run in the folder goes on as it began, whatever its preset or a default has become."""
    if (stored := stored_tables(folder)) is None:
        return config
    problem: Any = config.problem
    if former := {
        key: value
        for key, value in problem.stored_as.former_defaults.items()
        if stored["problem"].get(key, value) == value and f"problem.{key}" not in overrides
    }:
        config = dataclasses.replace(config, problem=dataclasses.replace(problem, **former))
    if preset and (changes := _changes(stored, config)) and _began_as(folder, preset, changes):
        config = without_idle_settings(read_config(stored, overrides))
        if kept := sorted(changes.keys() - _changes(stored, config).keys()):
            message = f"{folder} goes on with its own {', '.join(kept)}, not those of {preset!r}"
            warnings.warn(message, stacklevel=3)
    require_same_run(folder, stored, config)
    if preset and chosen(config.run) != current_tables(stored)["run"]:
        return dataclasses.replace(config, run=read_config(stored, overrides).run)
    return config


def require_same_run(folder: Path, stored: Mapping[str, Any], config: Config) -> None:
    if changes := _changes(stored, config):
        raise ValueError(
            f"cannot resume {folder}: {'; '.join(changes.values())}. Undo that, or choose another "
            "folder"
        )


def _began_as(folder: Path, preset: str, changes: Mapping[str, str]) -> bool:
    path = folder / RUN_CHECKPOINT
    recorded = read_checkpoint(path)[0]["info"].get("preset") if path.is_file() else None
    return recorded == preset if recorded else _MARKS_OF_A_PRESET.isdisjoint(changes)


def _changes(stored: Mapping[str, Any], config: Config) -> dict[str, str]:
    """By setting, what differs. One that is newer than the run had its default."""
    changes, ignored = {}, _MAY_CHANGE | dict(idle_settings(config)).keys()
    tables, stored = json.loads(json.dumps(config.tables())), current_tables(stored)
    tables.pop("run", None)  # it plays no part in training
    for table, now in tables.items():
        before = _defaults(getattr(config, table)) | stored[table]
        is_other_kind = before.get("name") != now.get("name")
        for key in ["name"] if is_other_kind else before | now:
            name, values = f"{table}.{key}", [before.get(key), now.get(key)]
            if name in _PATHS:  # PureWindowsPath knows both separators
                values = [value and PureWindowsPath(value).name for value in values]
            if values[0] != values[1] and name not in ignored:
                changes[name] = f"{name} was {values[0]!r:.60} and is now {values[1]!r:.60}"
    return changes


def _defaults(settings: Any) -> dict[str, Any]:
    found = {
        f.name: f.default if f.default_factory is dataclasses.MISSING else f.default_factory()
        for f in (dataclasses.fields(settings) if dataclasses.is_dataclass(settings) else ())
        if f.init and not f.default is f.default_factory is dataclasses.MISSING
    }
    former = settings.stored_as.former_defaults if isinstance(settings, Problem) else {}
    return json.loads(json.dumps({**found, **former}, default=str))


def residual_marks(problem: Problem) -> list[list[float]] | None:
    """For a user's own equation, the size and a few projections of its residual on fixed frames.

    They tell a changed equation from changed comments or names, wherever its code lies.
    """
    if is_ours(type(problem)):
        return None
    random, shape = np.random.RandomState(0), (problem.channels, *problem.shape)
    waves = 2 * math.pi * (np.indices(shape).T @ (np.arange(1, len(shape) + 1) / shape)).T
    smooth, rough = 0.5 + 0.4 * np.sin(waves), random.uniform(0.1, 0.9, shape)
    # Standing still on a smooth field shows the terms that a rate of change or noise would drown.
    pairs = torch.tensor(np.array([[smooth, smooth], [-2 * smooth, -2 * smooth], [smooth, rough]]))
    for dtype in (torch.float64, torch.float32):
        # A residual may refuse such frames. It is then known by its settings alone.
        with contextlib.suppress(Exception), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            frames, count = pairs.to(dtype), problem.flow_channels
            # Its fixed points, and how its given channels move, are part of the equation too.
            frames[-1, 1, count:] = problem.given_after(frames[-1:, 1, count:].clone(), 1)[0]
            found = problem.space.on_free_points(problem.residual(frames))
            rows = found.detach().double().flatten(1).nan_to_num(0, 0, 0).numpy()
            projections = rows @ random.standard_normal((rows.shape[1], 4))
            return np.column_stack([np.linalg.norm(rows, axis=1), projections]).tolist()
    return None


def require_same_residual(folder: Path, stored: Any, marks: Any) -> None:
    if stored is not None and (
        marks is None or (abs(np.subtract(marks, stored)) > 1e-5 * np.array(stored)[:, :1]).any()
    ):
        raise ValueError(
            f"cannot resume {folder}: the problem's residual gives other values than the run began "
            "with. Restore its code, or start a new run with training.start_from"
        )
