"""One training run per pair of factors, beside the paper's tables."""

import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..atomic import write_bytes
from ..problems import Cavity, Periodic, Problem
from ..runtime.solver import RolloutError, Solver
from ..training.config import read_config
from .accuracy import evaluate

Train = Callable[[Path, dict[str, Any]], Solver]

# Huang, Shi et al. (2023), appendix: s_T -> (Error-1, Error-k) at spatial factors 1, 2 and 4.
_PAPER: dict[Problem, dict[int, list[tuple[float, float]]]] = {
    Periodic(): {
        1: [(5.8e-6, 0.0011939), (7.4e-6, 0.0016352)],
        5: [(2.97e-5, 0.0012140), (3.08e-5, 0.0016848)],
        10: [(6.26e-5, 0.0013126), (6.54e-5, 0.0016719)],
        20: [(1.074e-4, 0.0011042), (1.321e-4, 0.0017580)],
        25: [(1.623e-4, 0.0013976), (1.833e-4, 0.0017831)],
        40: [(2.501e-4, 0.0012091), (2.545e-4, 0.0012931)],
    },
    Cavity(): {
        1: [(1.82e-5, 0.00228), (1.78e-5, 0.00283)],
        27: [(3.76e-4, 0.00255), (5.38e-4, 0.00390)],
        54: [(8.78e-4, 0.00404), (1.18e-3, 0.00420)],
        108: [(1.86e-3, 0.00461), (2.30e-3, 0.00478)],
    },
    Periodic(256, 1e-4): {
        1: [(2.46e-4, 5.01e-2), (1.93e-4, 4.77e-2), (2.38e-4, 4.93e-2)],
        5: [(9.91e-4, 4.67e-2), (9.89e-4, 4.66e-2), (1.36e-3, 5.00e-2)],
        10: [(2.87e-3, 5.04e-2), (2.67e-3, 4.84e-2), (3.03e-3, 5.09e-2)],
    },
}


def paper_rows(problem: Problem) -> dict[tuple[int, int], tuple[float, float]]:
    """By (s_T, spatial factor); empty for a problem that the paper did not run."""
    table = next((rows for known, rows in _PAPER.items() if known == problem), {})
    return {(period, 2**i): errors for period, row in table.items() for i, errors in enumerate(row)}


def sweep(
    config: str,
    out: Path,
    overrides: Mapping[str, Any],
    temporal: Sequence[int],
    spatial: Sequence[int],
    train: Train,
) -> list[dict[str, Any]]:
    """Run the chosen rows, or all the paper's, and write ``table.md``. Finished work is kept.

    ``train(folder, overrides)`` must resume a run that it finds there.
    """
    problem = read_config(config, overrides).problem
    paper = paper_rows(problem)
    chosen = [
        (period, factor)
        for period in temporal or sorted({row[0] for row in paper})
        for factor in spatial or sorted({row[1] for row in paper})
    ]
    if not chosen:
        raise ValueError("the paper has no table for this problem; give --temporal and --spatial")
    rows = []
    for period, factor in sorted({*paper, *chosen}):
        folder, factors = out / f"t{period}-s{factor}", [factor] * len(problem.shape)
        settings = {**overrides, "model.temporal_factor": period, "model.spatial_factors": factors}
        solver = train(folder, settings) if (period, factor) in chosen else None
        result = measured(folder, solver, _errors)
        rows.append(
            {
                "temporal_factor": period,
                "spatial_factors": factors,
                "ours": result,
                "paper": paper.get((period, factor)),
            }
        )
    write_bytes(out / "table.md", markdown(rows).encode())
    return rows


def measured(
    folder: Path, solver: Solver | None, measure: Callable[[Solver], dict[str, Any]]
) -> dict[str, Any] | None:
    """A row's stored result, measured anew if its solver has trained since."""
    path = folder / "errors.json"
    result = json.loads(path.read_bytes()) if path.is_file() else None
    if solver is not None and (result is None or result["steps_trained"] != solver.info["steps"]):
        result = {"steps_trained": solver.info["steps"], "seconds": solver.info["seconds"]}
        result |= measure(solver)
        write_bytes(path, json.dumps(result).encode())
    return result


def _errors(solver: Solver) -> dict[str, Any]:
    try:
        report = evaluate(solver)
    except RolloutError:
        return {"error_1": None, "error_k": None}
    return {name: report[name] for name in ("error_1", "error_k")}


def markdown(rows: list[dict[str, Any]]) -> str:
    def ours(result: dict[str, Any] | None, name: str) -> str:
        if result is None or result[name] is None:
            return "not run" if result is None else "diverged"
        return ", ".join(
            f"{field} {100 * value:.3g}%"
            for field, value in sorted(result[name].items(), reverse=True)
        )

    lines = ["| s_T | factors | Error-1 | paper | Error-k | paper |", "|---|---|---|---|---|---|"]
    for row in rows:
        first, last = (
            (f"{100 * value:.3g}%" for value in row["paper"]) if row["paper"] else ("", "")
        )
        cells = (
            row["temporal_factor"],
            tuple(row["spatial_factors"]),
            ours(row["ours"], "error_1"),
            first,
            ours(row["ours"], "error_k"),
            last,
        )
        lines.append(f"| {' | '.join(map(str, cells))} |")
    return "\n".join(lines) + "\n"
