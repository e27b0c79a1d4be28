"""A run folder: ``config.json``, ``metrics.jsonl`` and ``checkpoint.safetensors``."""

import contextlib
import errno
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..atomic import write_bytes
from ..io.checkpoint import RUN_CHECKPOINT

_LOCK, _CONFIG, _METRICS = ".lock", "config.json", "metrics.jsonl"
# A resumed run may go on for longer and save at another pace; anything else is another run.
_MAY_CHANGE = {("training", "steps"), ("training", "checkpoint_every")}


@contextlib.contextmanager
def claim(folder: Path, tables: dict[str, Any], resume: bool) -> Iterator[None]:
    """Hold the folder for one run. The system drops the lock however the process ends."""
    if folder.exists() and not folder.is_dir():
        raise FileExistsError(f"{folder} is a file; give a folder for the run")
    created = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    is_run = (folder / _CONFIG).is_file()
    if not is_run and any(not entry.name.startswith(".") for entry in folder.iterdir()):
        raise FileExistsError(f"{folder} is not empty and holds no run; choose another folder")
    with (folder / _LOCK).open("ab") as lock:
        _acquire(lock.fileno(), folder)
        if (folder / _CONFIG).is_file():
            if not resume:
                raise FileExistsError(
                    f"{folder} already holds a run; continue it with --resume, or choose "
                    "another folder"
                )
            _require_same_run(folder, json.loads(json.dumps(tables)))
        for name in (_CONFIG, _METRICS, RUN_CHECKPOINT):
            for leftover in folder.glob(f".{name}.*.partial"):
                leftover.unlink()
        try:
            yield
        finally:
            if created and not (folder / _CONFIG).exists():
                (folder / _LOCK).unlink()
                with contextlib.suppress(OSError):
                    folder.rmdir()


def begin(folder: Path, tables: dict[str, Any], step: int) -> None:
    """Record the config, and drop the metrics past the checkpoint, since those steps run again.

    Until this is called, a run that fails leaves its folder as it was.
    """
    write_bytes(folder / _CONFIG, json.dumps(tables, indent=2).encode() + b"\n")
    kept = [json.dumps(row) + "\n" for row in read_metrics(folder) if row["step"] <= step]
    write_bytes(folder / _METRICS, "".join(kept).encode())


def _acquire(descriptor: int, folder: Path) -> None:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno not in (errno.EAGAIN, errno.EACCES):
            raise OSError(f"the file system of {folder} cannot lock files; use another") from error
        raise BlockingIOError(
            f"another run is writing to {folder}; stop it, or choose another folder"
        ) from None


def _require_same_run(folder: Path, tables: dict[str, Any]) -> None:
    try:
        stored = json.loads((folder / _CONFIG).read_bytes())
        changes = [
            f"{table}.{key} was {value!r:.60} and is now {tables[table].get(key)!r:.60}"
            for table, values in stored.items()
            for key, value in values.items()
            if tables[table].get(key) != value and (table, key) not in _MAY_CHANGE
        ]
    except (ValueError, KeyError, AttributeError):
        raise ValueError(
            f"{folder / _CONFIG} is not an nstagger run's config; choose another folder"
        ) from None
    if changes:
        raise ValueError(
            f"cannot resume {folder}: {'; '.join(changes)}. Undo that, or choose another folder"
        )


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
