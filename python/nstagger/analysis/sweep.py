"""One training run per choice of factors, beside the paper's tables."""

import json
import tomllib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..atomic import write_bytes
from ..problems.registry import describe
from ..report import Table, percent
from ..runtime.solver import RolloutError, Solver
from ..training.config import Config
from .evaluation import evaluate

Train = Callable[[Path, dict[str, Any]], Solver]


class Row(NamedTuple):
    period: int
    factors: tuple[int, ...]
    extra_input: str = ""

    def settings(self, table: Mapping[str, Any]) -> dict[str, Any]:
        found = {"model.temporal_factor": self.period, "model.spatial_factors": list(self.factors)}
        if table.get("varies_inputs"):
            found["model.extra_inputs"] = [self.extra_input] if self.extra_input else []
        return found

    def folder(self, table: Mapping[str, Any]) -> str:
        factors = self.factors if table.get("varies_inputs") else self.factors[:1]
        return f"t{self.period}-s{'x'.join(map(str, factors))}-{self.extra_input}".rstrip("-")


def paper_table(config: Config) -> tuple[dict[str, Any], dict[Row, Any]]:
    """The paper's table for this config, and its figures by row. Both are empty if it has none."""
    known = describe(config.problem) | {
        "network": config.network,
        "dims": len(config.problem.shape),
    }
    for table in tomllib.loads(Path(__file__).with_name("paper_tables.toml").read_text())["table"]:
        if all(known.get(key) == value for key, value in table["where"].items()):
            figures = {}
            for period, factors, extra, *values in table["rows"]:
                named = dict(zip(table["columns"], values, strict=True))
                figures[Row(period, tuple(factors), extra)] = (
                    named if table.get("varies_inputs") else values
                )
            return table, figures
    return {}, {}


def sweep(
    config: Config, out: Path, temporal: Sequence[int], spatial: Sequence[int], train: Train
) -> list[dict[str, Any]]:
    """Run the rows with these ``s_T`` and these factors along x, or all the paper's, and write
    ``table.md``. Finished work is kept.

    ``train(folder, overrides)`` must resume a run that it finds there.
    """
    table, paper = paper_table(config)
    chosen: set[Row] = set()
    for period in temporal or {row.period for row in paper}:
        for factor in spatial or {row.factors[0] for row in paper}:
            rows = {row for row in paper if (row.period, row.factors[0]) == (period, factor)}
            if not rows and (not table.get("varies_inputs") or (temporal and spatial)):
                rows = {Row(period, (factor,) * len(config.problem.shape))}
            chosen |= rows
    if not chosen:
        raise ValueError("the paper has no such row for this config; give --temporal and --spatial")
    results = []
    for row in sorted({*paper, *chosen}):
        folder = out / row.folder(table)
        solver = train(folder, row.settings(table)) if row in chosen else None
        results.append(
            {
                "temporal_factor": row.period,
                "spatial_factors": row.factors,
                "extra_input": row.extra_input,
                "ours": _measured(folder, solver, table.get("evaluate", {})),
                "paper": paper.get(row),
            }
        )
    write_bytes(out / "table.md", _table(results, table.get("columns")).markdown().encode())
    return results


def _measured(
    folder: Path, solver: Solver | None, options: Mapping[str, Any]
) -> dict[str, Any] | None:
    """A row's stored result, measured anew if its solver has trained since."""
    path = folder / "errors.json"
    result = json.loads(path.read_bytes()) if path.is_file() else None
    if solver is not None and (result is None or result["steps_trained"] != solver.info["steps"]):
        result = {"steps_trained": solver.info["steps"], "seconds": solver.info["seconds"]}
        try:
            result |= evaluate(solver, **options).headline
        except RolloutError:
            result |= dict.fromkeys(solver.problem.judge.yardstick.headlines)
        write_bytes(path, json.dumps(result).encode())
    return result


def _table(results: list[dict[str, Any]], columns: Sequence[str] | None) -> Table:
    measured = [name for row in results for name in row["ours"] or ()]
    columns = columns or [
        n for n in dict.fromkeys(measured) if n not in ("steps_trained", "seconds")
    ]

    def cell(name: str, value: Any) -> str:
        if isinstance(value, dict):
            return ", ".join(f"{k} {percent(v)}" for k, v in sorted(value.items(), reverse=True))
        return (
            "diverged" if value is None else percent(value) if "error" in name else f"{value:.2e}"
        )

    rows = []
    for row in results:
        paper = row["paper"].values() if isinstance(row["paper"], dict) else row["paper"]
        cells = [row["temporal_factor"], row["spatial_factors"], row["extra_input"]]
        for name, published in zip(columns, paper or [None] * len(columns), strict=True):
            cells.append("not run" if row["ours"] is None else cell(name, row["ours"].get(name)))
            cells.append("" if published is None else cell(name, published))
        rows.append(cells)
    return Table(
        "", ["s_T", "factors", "extra input", *(x for n in columns for x in (n, "paper"))], rows
    )
