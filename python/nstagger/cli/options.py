"""Options that the commands have in common."""

import dataclasses
import functools
import inspect
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

from typer import Argument, Option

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


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """A parameter that is a dataclass stands for its fields, each as a flag."""
    own = inspect.signature(command).parameters
    groups = {
        name: p.annotation for name, p in own.items() if dataclasses.is_dataclass(p.annotation)
    }

    @functools.wraps(command)
    def run(**values: Any) -> None:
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
    run.__annotations__ = {flag.name: flag.annotation for flag in flags}
    vars(run)["__signature__"] = inspect.Signature(flags)
    return run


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
