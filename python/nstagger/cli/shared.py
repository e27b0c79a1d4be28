"""Options and output that the commands have in common."""

import contextlib
import datetime
import itertools
import json
import os
import tomllib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import torch
import torch.distributed as dist
from rich.console import Console
from rich.table import Table
from typer import Argument, Option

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
    Option(help="A channel's inflow speed. By default random, or 0.5 in a fixed scene."),
]
Seed = Annotated[int, Option(help="Chooses the random initial states.")]

_RANK_TIMEOUT = datetime.timedelta(minutes=30)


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


def whole_numbers(option: str, text: str | None) -> list[int]:
    try:
        return [int(part) for part in text.strip("()[]").split(",")] if text else []
    except ValueError:
        raise ValueError(
            f"{option} takes whole numbers with commas, such as 1,2; got {text!r}"
        ) from None


def checked_device(name: str) -> torch.device:
    kind, _, index = name.partition(":")
    if kind not in ("cpu", "cuda") or (index and not index.isdecimal()):
        raise ValueError(f"unknown device {name!r}; use cpu, cuda or cuda:N")
    if kind == "cpu":
        return torch.device("cpu")
    number = int(index or os.environ.get("LOCAL_RANK", "0"))
    if number >= torch.cuda.device_count():
        raise ValueError(
            f"there is no {name}: torch sees {torch.cuda.device_count()} GPU(s); use --device cpu"
        )
    torch.cuda.set_device(number)
    return torch.device("cuda", number)


@contextlib.contextmanager
def launched_group(device: torch.device) -> Iterator[dist.ProcessGroup | None]:
    """The ranks that torchrun started, if it did."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield None
        return
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=_RANK_TIMEOUT)
    try:
        yield dist.group.WORLD
    except RuntimeError as error:
        if "gloo" not in str(error).lower():  # Gloo reports a lost peer as a plain RuntimeError
            raise
        raise ConnectionError(
            f"another rank died or failed; see its message ({str(error)[:120]})"
        ) from None
    dist.destroy_process_group()


def is_first_rank() -> bool:
    return int(os.environ.get("RANK", 0)) == 0


def fresh_folder(stem: str) -> Path:
    names = itertools.chain([stem], (f"{stem}-{n}" for n in itertools.count(2)))
    return next(path for name in names if not (path := Path("runs", name)).exists())


def results_folder(out: Path | None, stem: str, names: Iterable[str], overwrite: bool) -> Path:
    """Checked before the work starts; made by the caller when there is something to write."""
    if out is None:
        return fresh_folder(stem)
    if out.exists() and not out.is_dir():
        raise FileExistsError(f"{out} is a file; --out takes a folder")
    if not overwrite and (taken := [name for name in names if (out / name).exists()]):
        raise FileExistsError(
            f"{out} already holds {', '.join(taken)}; pass --overwrite, or choose another folder"
        )
    return out


def print_json(report: object) -> None:
    """Strict JSON: what is not finite becomes null."""
    print(json.dumps(json.loads(json.dumps(report), parse_constant=lambda _: None), indent=2))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(*header, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*map(str, row))
    Console(markup=False, highlight=False, emoji=False).print(table, "")


def percent(value: float) -> str:
    return f"{100 * value:.3g}%" if value < 10 else f"{100 * value:.0f}%"
