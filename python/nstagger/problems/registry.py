"""Problems by name, and as the tables that configs and checkpoints hold."""

import dataclasses
import functools
import inspect
import json
import numbers
from typing import Any

import numpy as np
from torch import Tensor

from .. import schema
from .parts import is_ours

_CLASSES: dict[str, Any] = {}


def register(cls: type) -> None:
    name = cls.__name__.lower()
    if name in _CLASSES and is_ours(_CLASSES[name]):
        raise TypeError(f"checkpoints know {name!r} as nstagger's own problem; rename the class")
    _CLASSES[name] = cls


def describe(problem: Any) -> dict[str, Any]:
    """The table that :func:`from_table` reads."""
    return {"name": type(problem).__name__.lower(), **_settings(problem)}


def from_table(table: object, stored: bool = False) -> Any:
    """Only classes that the program has already defined can be named: no file imports code.

    Args:
        stored: The table is a checkpoint's. It may name no file, and may predate a setting.
    """
    if not isinstance(table, dict) or not isinstance(table.get("name"), str):
        raise ValueError('the [problem] table needs a name, such as name = "periodic"')
    settings = dict(table)
    name = settings.pop("name")
    if name.lower() not in _CLASSES:
        error = schema.unknown("problem", name, _CLASSES)
        raise ValueError(
            f"{error}. For an equation of your own, import its class first, or give a command "
            "--import file.py"
        )
    cls = _CLASSES[name.lower()]
    if (file_setting := cls.stored_as.file_setting) in settings:
        if stored:
            raise ValueError(f"a checkpoint holds its {file_setting}, and may not name a file")
        known = inspect.signature(cls.from_file).parameters
        for key in settings.keys() - known.keys():
            raise schema.unknown("problem key", key, known)
        return cls.from_file(**settings)
    return _build(
        cls, {**cls.stored_as.former_defaults, **settings} if stored else settings, stored
    )


def with_settings(problem: Any, changes: dict[str, Any] | None) -> Any:
    if not changes:
        return problem
    return _build(type(problem), _settings(problem) | changes, stored=True)


def require_storable(problem: Any) -> None:
    """Raise unless a checkpoint would open as this very problem."""
    kind = type(problem).__name__
    way_out = "Make it a frozen dataclass, whose fields are numbers, text, booleans or tuples"
    try:
        reopened = _build(type(problem), json.loads(json.dumps(_settings(problem))), stored=True)
    except (TypeError, ValueError, NameError) as error:
        raise ValueError(f"a checkpoint could not hold this {kind}: {error}. {way_out}") from None
    for name, value in vars(problem).items():
        is_cache = isinstance(getattr(type(problem), name, None), functools.cached_property)
        if name[0] == "_" and name not in vars(reopened):
            continue  # made on first use
        if not (is_cache or _same(value, other := getattr(reopened, name, None))):
            raise ValueError(
                f"a checkpoint would open this {kind} with {name} = {other!r:.40}, and not "
                f"{value!r:.40}. {way_out}"
            )


def _same(ours: Any, theirs: Any) -> bool:
    """As far as can be told: other objects than numbers, text and arrays pass."""
    if isinstance(ours, list | tuple) and isinstance(theirs, list | tuple):
        return len(ours) == len(theirs) and all(map(_same, ours, theirs))
    if isinstance(ours, Tensor | np.ndarray):
        return type(ours) is type(theirs) and np.array_equal(ours.tolist(), theirs.tolist())
    return ours == theirs if isinstance(ours, numbers.Number | str | None) else theirs is not None


def _settings(problem: Any) -> dict[str, Any]:
    fields: Any = dataclasses.fields(problem) if dataclasses.is_dataclass(problem) else ()
    return {field.name: getattr(problem, field.name) for field in fields if field.init}


def _build(cls: Any, settings: dict[str, Any], stored: bool) -> Any:
    if not dataclasses.is_dataclass(cls):
        return cls()
    # Python lets a program ignore its own annotations, as with a tuple for ``grid: int``.
    return schema.build(cls, settings, "problem", check_types=is_ours(cls) or not stored)  # type: ignore[arg-type]
