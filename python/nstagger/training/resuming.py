"""Which settings a resumed run goes on with, and whether it is still the same run."""

import dataclasses
import json
import warnings
from collections.abc import Mapping
from pathlib import Path, PureWindowsPath
from typing import Any

from ..io.checkpoint import RUN_CHECKPOINT, read_checkpoint
from ..problems import Problem
from ..problems.legacy import current_tables
from ..problems.marks import was_edited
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
            if table == "problem" and all(isinstance(value, dict) for value in values):
                # Its order may be that of the channels.
                values = [[*dict(value or {}).items()] for value in values]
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


def require_same_residual(folder: Path, problem: Problem, stored: Any) -> None:
    if was_edited(problem, stored):
        raise ValueError(
            f"cannot resume {folder}: the problem's residual gives other values than the run began "
            "with. Restore its code, or start a new run with training.start_from"
        )
