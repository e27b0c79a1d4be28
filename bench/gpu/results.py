"""The files in a folder of GPU results, beside each stage's log."""

import json
from pathlib import Path

TRIALS, TABLE, BENCHMARKS = "trials.jsonl", "settings.csv", "benchmarks.json"


def add(whole: Path, part: Path) -> None:
    """Appends one of pytest-benchmark's files to another. A run that crashed left it empty."""
    runs = [json.loads(p.read_bytes()) for p in (whole, part) if p.exists() and p.stat().st_size]
    if runs:
        entries = [entry for run in runs for entry in run["benchmarks"]]
        whole.write_text(json.dumps(runs[0] | {"benchmarks": entries}, indent=1))
