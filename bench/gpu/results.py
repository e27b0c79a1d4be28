"""The files in a folder of GPU results, beside each stage's log."""

import json
from pathlib import Path
from typing import Any

TRIALS, TABLE, BENCHMARKS = "trials.jsonl", "settings.csv", "benchmarks.json"


def _read(path: Path) -> dict[str, Any] | None:
    """A run that crashed left its file empty."""
    return json.loads(path.read_bytes()) if path.exists() and path.stat().st_size else None


def _entries(whole: Path, setup: str) -> list[dict[str, Any]]:
    run = _read(whole) or {}
    return run["benchmarks"] if run.get("setup") == setup else []


def add(whole: Path, part: Path, setup: str, group: str, is_finished: bool) -> None:
    """Puts one of pytest-benchmark's files into another, in place of that group's earlier run.

    Earlier runs with another setup go.
    """
    if not (new := _read(part)):
        return
    entries = [entry for entry in _entries(whole, setup) if entry["selection"] != group]
    entries += [
        entry | {"selection": group, "finished": is_finished} for entry in new["benchmarks"]
    ]
    whole.write_text(json.dumps(new | {"setup": setup, "benchmarks": entries}, indent=1))


def finished_groups(whole: Path, setup: str) -> set[str]:
    return {entry["selection"] for entry in _entries(whole, setup) if entry["finished"]}
