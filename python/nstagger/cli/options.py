"""Options that the commands have in common."""

import dataclasses
import functools
import importlib.util
import inspect
import sys
import tomllib
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

from typer import Argument, Option
from typer.models import ArgumentInfo

_Number = TypeVar("_Number", int, float)

ConfigName = Annotated[
    str, Argument(metavar="PRESET_OR_TOML", help="A preset's name or a TOML file.")
]
SolverName = Annotated[
    str, Argument(metavar="SOLVER", help="A shipped name, a run folder or a checkpoint.")
]
Device = Annotated[str, Option(help="cpu, cuda or cuda:N.")]
Executor = Annotated[str, Option(help="batched, or streams for a CUDA stream per sub-grid.")]
AsJson = Annotated[bool, Option("--json", help="Print the figures as JSON.")]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="TABLE.KEY=VALUE", help="Change one setting; may be repeated."),
]
Key = Annotated[str | None, Option(help="The array in the data file.")]
Layout = Annotated[str | None, Option(help="The data file's axes, such as nxyt.")]
Out = Annotated[
    Path | None, Option(help="Folder for the results. By default a new one under runs/.")
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier results in --out.")]
Seed = Annotated[int, Option(help="Chooses the random initial states.")]
CudaGraph = Annotated[bool, Option("--cuda-graph", help="Replay each step as a CUDA graph.")]


_Imports = Annotated[
    list[Path] | None,
    Option("--import", metavar="FILE.py", help="First run this file, which defines your problem."),
]


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """A parameter that is a dataclass stands for its fields, each as a flag.

    A command that takes a config or a solver also gets ``--import``.
    """
    own = inspect.signature(command).parameters
    groups = {
        name: p.annotation for name, p in own.items() if dataclasses.is_dataclass(p.annotation)
    }

    @functools.wraps(command)
    def run(**values: Any) -> None:
        for path in values.pop("imports", None) or ():
            _import(path)
        for name, group in groups.items():
            values[name] = group(*(values.pop(field.name) for field in dataclasses.fields(group)))  # type: ignore[operator]
        command(**values)

    flags = [p for name, p in own.items() if name not in groups] + [
        inspect.Parameter(
            field.name,
            inspect.Parameter.KEYWORD_ONLY,
            default=field.default,
            annotation=Annotated[field.type, Option(help=field.metadata["help"])],
        )
        for group in groups.values()
        for field in dataclasses.fields(group)
    ]
    if any(isinstance(a, ArgumentInfo) for flag in flags for a in get_args(flag.annotation)):
        kind = inspect.Parameter.KEYWORD_ONLY
        flags.append(inspect.Parameter("imports", kind, default=None, annotation=_Imports))
    run.__annotations__ = {flag.name: flag.annotation for flag in flags}
    vars(run)["__signature__"] = inspect.Signature(flags)
    return run


def _import(path: Path) -> None:
    """As a module, so that its ``if __name__ == "__main__"`` does not run."""
    name = f"_imported_{path.stem}" if path.stem in sys.modules else path.stem
    spec = importlib.util.spec_from_file_location(name, path) if path.is_file() else None
    if spec is None or spec.loader is None:
        raise FileNotFoundError(f"--import takes a Python file that exists; got {path}")
    sys.path.append(str(path.resolve().parent))  # it may import its neighbours
    sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(sys.modules[name])
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == spec.origin]
        where = f"{path}{''.join(lines[-1:])}"
        raise ImportError(f"{where}: {type(error).__name__}: {error}") from error


def overrides(settings: list[str] | None) -> dict[str, Any]:
    found = {}
    for setting in settings or ():
        name, separator, text = setting.partition("=")
        if not separator:
            raise ValueError(
                f"--set takes table.key=value, as in training.batch=4; got {setting!r}"
            )
        try:
            found[name.strip()] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            found[name.strip()] = text  # text whose quotes the shell has taken
    return found


def numbers(option: str, text: str | None, kind: Callable[[str], _Number]) -> list[_Number]:
    try:
        return [kind(part) for part in text.strip("()[]").split(",")] if text else []
    except ValueError:
        raise ValueError(f"{option} takes numbers with commas, such as 1,2; got {text!r}") from None
