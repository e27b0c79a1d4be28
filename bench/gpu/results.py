"""The files in a folder of GPU results, beside each stage's log."""

import json
from pathlib import Path
from typing import Any

TRIALS, TABLE, BENCHMARKS = "trials.jsonl", "settings.csv", "benchmarks.json"


def _read(path: Path) -> dict[str, Any] | None:
    """A run that crashed left its file empty."""
    return json.loads(path.read_bytes()) if path.exists() and path.stat().st_size else None


def add(whole: Path, part: Path, group: str, is_finished: bool) -> None:
    """Puts one of pytest-benchmark's files into another, in place of that group's earlier run.

    Earlier runs on another machine, or with other launch settings, go.
    """
    if not (new := _read(part)):
        return
    old = _read(whole)
    kept = old["benchmarks"] if old and old["machine_info"] == new["machine_info"] else []
    entries = [entry for entry in kept if entry["selection"] != group]
    entries += [
        entry | {"selection": group, "finished": is_finished} for entry in new["benchmarks"]
    ]
    whole.write_text(json.dumps(new | {"benchmarks": entries}, indent=1))


def finished_groups(whole: Path) -> set[str]:
    entries = (_read(whole) or {}).get("benchmarks", ())
    return {entry["selection"] for entry in entries if entry.get("finished")}
