"""Reading a config from a preset, a TOML file or its tables."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .. import schema
from ..problems import Problem
from ..problems.registry import from_table
from ..runtime.loading import shipped_solvers
from ..text import read_text
from .config import Config
from .idle_settings import fitted_preset

_PRESETS = Path(__file__).parent.parent / "presets"


def presets() -> list[str]:
    return sorted(path.stem for path in _PRESETS.glob("*.toml"))


def preset_of(source: object) -> str | None:
    return source if isinstance(source, str) and source in presets() else None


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
        tables["problem"] = from_table(tables["problem"])
    config = schema.build(Config, tables, "config")
    return fitted_preset(config, overrides) if overrides and preset_of(source) else config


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
    for table, key in paths:
        if isinstance(tables.get(table), dict) and isinstance(name := tables[table].get(key), str):
            if key == "start_from" and name in shipped_solvers():
                continue
            if "\ufffd" in name:
                raise ValueError(f"{table}.{key} in {path} is not UTF-8; save the file as UTF-8")
            tables[table][key] = str((path.parent / Path(name).expanduser()).resolve())
    return tables
