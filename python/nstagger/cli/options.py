"""Options that the commands have in common."""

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
Inflow = Annotated[
    float | None,
    Option(
        help="The inflow speed, where there is one. By default random, or 0.5 in a fixed scene."
    ),
]
Seed = Annotated[int, Option(help="Chooses the random initial states.")]
CudaGraph = Annotated[bool, Option("--cuda-graph", help="Replay each step as a CUDA graph.")]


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
