"""A run folder: ``config.json``, ``metrics.jsonl`` and ``checkpoint.safetensors``."""

import contextlib
import dataclasses
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..atomic import write_bytes
from ..io.checkpoint import RUN_CHECKPOINT
from ..io.locking import locked_folder
from .config import Config

_CONFIG, _METRICS, _STAGE = "config.json", "metrics.jsonl", "stage-"


def stage_folder(folder: Path, number: int) -> Path:
    """For a stage before the last."""
    return folder / f"{_STAGE}{number}"


def require_own(folder: Path) -> None:
    entries = folder.iterdir() if folder.is_dir() and not (folder / _CONFIG).is_file() else ()
    if any(not entry.name.startswith((".", _STAGE)) for entry in entries):
        raise FileExistsError(f"{folder} is not empty and holds no run; choose another folder")


@contextlib.contextmanager
def claim(folder: Path, resume: bool) -> Iterator[None]:
    """Hold the folder for one run."""
    require_own(folder)
    with locked_folder(folder):
        if stored_tables(folder) is not None and not resume:
            raise FileExistsError(
                f"{folder} already holds a run; continue it with --resume, or choose another folder"
            )
        for name in (_CONFIG, _METRICS, RUN_CHECKPOINT):
            for leftover in folder.glob(f".{name}.*.partial"):
                leftover.unlink()
        yield


def stored_tables(folder: Path) -> dict[str, dict[str, Any]] | None:
    if not (folder / _CONFIG).is_file():
        return None
    with contextlib.suppress(ValueError, AttributeError):
        tables = json.loads((folder / _CONFIG).read_bytes())
        names = {field.name for field in dataclasses.fields(Config)}
        if tables.keys() | {"run"} == names and all(
            isinstance(table, dict) for table in tables.values()
        ):
            return tables
    raise ValueError(f"{folder / _CONFIG} is not an nstagger run's config; choose another folder")


def begin(folder: Path, tables: dict[str, Any], step: int) -> None:
    """Record the config, and drop the metrics past the checkpoint, since those steps run again.

    Until this is called, a run that fails leaves its folder as it was.
    """
    write_bytes(folder / _CONFIG, json.dumps(tables, indent=2).encode() + b"\n")
    kept = [json.dumps(row) + "\n" for row in read_metrics(folder) if row["step"] <= step]
    write_bytes(folder / _METRICS, "".join(kept).encode())


def read_metrics(folder: Path) -> list[dict[str, float]]:
    """The rows that were written whole; a kill can cut the last one short."""
    path = folder / _METRICS
    rows = []
    for line in path.read_bytes().splitlines() if path.is_file() else ():
        with contextlib.suppress(ValueError):
            rows.append(json.loads(line))
    return rows


def append_metrics(folder: Path, row: dict[str, float]) -> None:
    with (folder / _METRICS).open("a") as file:
        file.write(json.dumps(row) + "\n")
