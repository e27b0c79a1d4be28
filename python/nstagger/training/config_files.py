"""Reading a config from a preset, a TOML file or its tables."""

import itertools
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from .. import schema
from ..problems import Problem
from ..problems.legacy import STAGE_PRESETS, current_tables
from ..problems.registry import describe, from_table
from ..runtime.loading import shipped_solvers
from ..text import read_text
from .choosing import left_out
from .config import Config
from .idle_settings import fitted_preset

_PRESETS = Path(__file__).parent.parent / "presets"

Source = str | os.PathLike[str] | Mapping[str, Any]


def presets() -> list[str]:
    return sorted(path.stem for path in _PRESETS.glob("*.toml"))


def preset_of(source: object) -> str | None:
    return source if isinstance(source, str) and source in (*presets(), *STAGE_PRESETS) else None


def read_config(source: Source, overrides: Mapping[str, Any] | None = None) -> Config:
    """The first of :func:`read_stages`."""
    return next(read_stages(source, overrides))


def read_stages(source: Source, overrides: Mapping[str, Any] | None = None) -> Iterator[Config]:
    """From a preset, a TOML file or its tables. Overrides have keys like ``training.seed``.

    Each of ``[[stages]]`` changes the tables for one run, and overrides hold for all of them.
    """
    return (config for config, _ in read_open_stages(source, overrides))


def read_open_stages(
    source: Source, overrides: Mapping[str, Any] | None = None
) -> Iterator[tuple[Config, list[str]]]:
    """Each stage, and those of its settings that are yet to be chosen from the problem."""
    for tables in _stage_tables(source):
        for name, value in (overrides or {}).items():
            table, _, key = name.partition(".")
            if not key or not isinstance(tables.get(table, {}), dict):
                raise ValueError(
                    f"cannot set {name!r}; name a table and a key, as in training.steps"
                )
            tables = _with_setting(tables, name, value)
        if "problem" in tables and not isinstance(tables["problem"], Problem):
            tables["problem"] = from_table(tables["problem"])
        if "model.temporal_factor" in (names := left_out(tables)):
            tables = _with_setting(tables, "model.temporal_factor", 1)  # which fits any horizon
        if "training.weighting" in names and tables.get("training", {}).get("supervised_weight"):
            tables = _with_setting(tables, "training.weighting", "fields")  # which allows labels
        config = schema.build(Config, current_tables(tables), "config")
        is_fitted = overrides and preset_of(source)
        yield fitted_preset(config, overrides or {}) if is_fitted else config, names


def _stage_tables(source: Source) -> list[dict[str, Any]]:
    if isinstance(source, str) and source in STAGE_PRESETS:
        name, index, start = STAGE_PRESETS[source]
        return [_with_setting(_stage_tables(name)[index], "training.start_from", start)]
    if isinstance(source, Problem):
        raise TypeError('put it in a config: {"problem": problem, "data": {"horizon": 100}}')
    tables = dict(source) if isinstance(source, Mapping) else read_tables(source)
    stages = tables.pop("stages", [{}])
    if not (stages and isinstance(stages, list) and all(isinstance(s, dict) for s in stages)):
        raise ValueError("stages must be a list of tables; write each under [[stages]]")
    return [_merged(tables, stage) for stage in stages]


def _merged(table: Any, changes: Any) -> Any:
    if isinstance(table, Problem) and isinstance(changes, dict):
        return from_table(describe(table) | changes)
    if not (isinstance(table, dict) and isinstance(changes, dict)):
        return changes
    return table | {key: _merged(table.get(key), value) for key, value in changes.items()}


def _with_setting(table: Any, name: str, value: Any) -> dict[str, Any]:
    """A copy with one dotted key set."""
    kept = table if isinstance(table, dict) else {}
    key, _, rest = name.partition(".")
    return {**kept, key: _with_setting(kept.get(key), rest, value) if rest else value}


def read_tables(source: str | os.PathLike[str]) -> dict[str, Any]:
    shipped = preset_of(source)
    path = _PRESETS / f"{source}.toml" if shipped else Path(source)
    if not path.is_file():
        hint = schema.unknown("preset", str(source), presets())
        raise FileNotFoundError(f"{hint}; or give a TOML file that exists")
    try:
        # Text pasted from a web page has no-break spaces where TOML wants plain ones.
        text = read_text(path, 1 << 20)
        tables = tomllib.loads(re.sub(r"(?m)^[^'\"\n]*", lambda m: m[0].replace("\xa0", " "), text))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(
            f"{path} is not valid TOML: {error}. Text needs straight quotes, numbers a decimal "
            "point, and Windows paths 'single quotes'"
        ) from None
    paths = () if shipped else (("data", "file"), ("problem", "mesh"), ("training", "start_from"))
    stages = tables["stages"] if isinstance(tables.get("stages"), list) else []
    for part, (table, key) in itertools.product([tables, *stages], paths):
        settings = part.get(table) if isinstance(part, dict) else None
        if isinstance(settings, dict) and isinstance(name := settings.get(key), str):
            if key == "start_from" and name in shipped_solvers():
                continue
            if "\ufffd" in name:
                raise ValueError(f"{table}.{key} in {path} is not UTF-8; save the file as UTF-8")
            settings[key] = str((path.parent / Path(name).expanduser()).resolve())
    return tables
