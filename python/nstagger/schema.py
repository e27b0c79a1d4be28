"""Building dataclasses from TOML or JSON tables, with every key and type checked."""

import dataclasses
import difflib
import types
import typing
from collections.abc import Iterable
from typing import Any, Literal, TypeVar

T = TypeVar("T")


def unknown(kind: str, name: object, known: Iterable[str]) -> ValueError:
    choices = sorted(known)
    close = difflib.get_close_matches(str(name).lower(), choices, n=1)
    hint = f"did you mean {close[0]!r}? " if close else ""
    return ValueError(f"unknown {kind} {name!r}; {hint}The choices are: {', '.join(choices)}")


def build(cls: type[T], table: object, where: str, check_types: bool = True) -> T:
    if not isinstance(table, dict):
        raise ValueError(f"{where} must be a table of settings; got {table!r}")
    fields = {field.name: field for field in dataclasses.fields(cls) if field.init}  # type: ignore[arg-type]
    for key in table:
        if key not in fields:
            raise unknown(f"{where} key", key, fields)
    for key, field in fields.items():
        if key not in table and field.default is field.default_factory is dataclasses.MISSING:
            raise ValueError(f"{where} needs the key {key!r}")
    hints = typing.get_type_hints(cls)

    def converted(key: str, value: Any) -> Any:
        try:
            return _convert(value, hints[key], f"{where}.{key}")
        except ValueError:
            if check_types:
                raise
            return _with_tuples(value)

    return cls(**{key: converted(key, value) for key, value in table.items()})


def _with_tuples(value: Any) -> Any:
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value


def _convert(value: Any, hint: Any, where: str) -> Any:
    origin, options = typing.get_origin(hint), typing.get_args(hint)
    if dataclasses.is_dataclass(hint):
        return build(hint, value, where)  # type: ignore[arg-type]
    if origin in (types.UnionType, typing.Union):
        failures = []
        for option in options:
            try:
                return _convert(value, option, where)
            except ValueError as failure:
                failures.append(failure)
        raise failures[0]
    if origin is Literal:
        if value not in options:
            raise unknown(where, value, map(str, options))
        return value
    if hint is tuple:
        return _with_tuples(value)
    if origin is tuple:
        if not isinstance(value, (list, tuple)):
            raise ValueError(f"{where} must be a list, such as [2, 2]; got {value!r}")
        hints = options[:1] * len(value) if options[-1] is ... else options
        if len(hints) != len(value):
            raise ValueError(f"{where} must be a list of {len(hints)}; got {value!r}")
        return tuple(_convert(item, kind, where) for item, kind in zip(value, hints, strict=True))
    if hint is float and type(value) is int:
        return float(value)
    if hint in (int, float, bool, str, type(None)) and type(value) is not hint:
        names = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}
        raise ValueError(f"{where} must be {names.get(hint, 'left out')}; got {value!r}")
    return value
