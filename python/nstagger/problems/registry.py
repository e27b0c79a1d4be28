"""Problems by name, and as the tables that configs and checkpoints hold."""

import dataclasses
import inspect
from typing import Any

from .. import schema

_CLASSES: dict[str, Any] = {}


def register(cls: type) -> None:
    name = cls.__name__.lower()
    if name in _CLASSES and _CLASSES[name].__module__.startswith("nstagger."):
        raise TypeError(f"checkpoints know {name!r} as nstagger's own problem; rename the class")
    _CLASSES[name] = cls


def describe(problem: Any) -> dict[str, Any]:
    """The table that :func:`from_table` reads."""
    fields: Any = dataclasses.fields(problem) if dataclasses.is_dataclass(problem) else ()
    settings = {field.name: getattr(problem, field.name) for field in fields if field.init}
    return {"name": type(problem).__name__.lower(), **settings}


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
        raise ValueError(f"{error}. For an equation of your own, import its class first")
    cls = _CLASSES[name.lower()]
    if cls.file_setting in settings:
        if stored:
            raise ValueError(f"a checkpoint holds its {cls.file_setting}, and may not name a file")
        known = inspect.signature(cls.from_file).parameters
        for key in settings.keys() - known.keys():
            raise schema.unknown("problem key", key, known)
        return cls.from_file(**settings)
    settings = {**cls.former_defaults, **settings} if stored else settings
    has_settings = dataclasses.is_dataclass(cls)
    return schema.build(_CLASSES[name.lower()], settings, "problem") if has_settings else cls()
