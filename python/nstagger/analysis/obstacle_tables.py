"""The paper's tables of flows around obstacles, run row by row."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..atomic import write_bytes
from ..runtime.solver import RolloutError, Solver
from ..training.config import Config
from .sweep import Train, measured
from .wakes import PAPERS_SCENES, evaluate_scenes

_Row = tuple[int, tuple[int, ...], str]
_FLAT: list[_Row] = [(1, factors, "") for factors in ((1, 1), (3, 1), (6, 2))]
_FLAT += [(period, (3, 1), "") for period in (2, 8, 16)]
_WITH_INPUTS: list[_Row] = [
    (1, factors, extra)
    for factors in ((3, 1), (6, 2))
    for extra in ("vorticity", "positional_encoding")
]
_SOLID: list[_Row] = [(1, factors, "") for factors in ((1, 1, 1), (2, 2, 2), (4, 2, 2))]

# Huang, Shi et al. (2023), in units of 1e-4: on the cylinder and in the pipe, or on the cube.
_PAPER: dict[tuple[int, str], tuple[list[_Row], list[list[float]]]] = {
    (2, "unet"): (
        _FLAT + _WITH_INPUTS,
        [
            [1.24, 2.84, 10.9, 9.12, 20.2, 37.0, 2.56, 1.46, 6.21, 7.46],
            [0.632, 1.94, 4.35, 6.76, 6.43, 11.1, 1.79, 0.806, 2.28, 2.93],
        ],
    ),
    (2, "fno"): (
        _FLAT,
        [[4.54, 10.1, 32.7, 6.74, 21.9, 34.9], [4.01, 6.01, 18.1, 3.88, 5.23, 5.77]],
    ),
    (2, "lordnet"): (
        [*_FLAT, (2, (1, 1), "")],
        [
            [0.411, 0.897, 29.8, 1.19, 6.6, 8.55, 0.768],
            [0.105, 0.221, 5.0, 0.551, 3.93, 3.47, 0.359],
        ],
    ),
    (3, "unet"): (_SOLID, [[1.05, 2.85, 4.34]]),
    (3, "fno"): (_SOLID, [[1.15, 2.17, 4.07]]),
    (3, "lordnet"): (_SOLID, [[1.01, 4.54, 4.67]]),
}


def paper_rows(config: Config) -> dict[_Row, dict[str, float]]:
    """By ``s_T``, factors and extra input: the paper's residual per scene."""
    dims = len(config.problem.shape)
    if (dims, config.model.network) not in _PAPER:
        raise ValueError(
            f"the paper has no table for {config.model.network!r}; set model.network to unet, fno "
            "or lordnet"
        )
    rows, columns = _PAPER[dims, config.model.network]
    return {
        row: {scene: 1e-4 * value for scene, value in zip(PAPERS_SCENES[dims], values, strict=True)}
        for row, *values in zip(rows, *columns, strict=True)
    }


def row_settings(row: _Row) -> dict[str, Any]:
    period, factors, extra = row
    return {
        "model.temporal_factor": period,
        "model.spatial_factors": list(factors),
        "model.extra_inputs": [extra] if extra else [],
    }


def sweep(
    config: Config,
    out: Path,
    overrides: Mapping[str, Any],
    temporal: Sequence[int],
    spatial: Sequence[int],
    train: Train,
) -> list[dict[str, Any]]:
    """Run the rows with these ``s_T`` and these factors along x, or all, and write ``table.md``."""
    paper = paper_rows(config)
    chosen = [
        row
        for row in paper
        if (not temporal or row[0] in temporal) and (not spatial or row[1][0] in spatial)
    ]
    if not chosen:
        known = ", ".join(sorted({f"{period} with {factors[0]}" for period, factors, _ in paper}))
        raise ValueError(f"the paper has no such row; its --temporal and --spatial are {known}")
    rows = []
    for row, published in paper.items():
        period, factors, extra = row
        folder = out / f"t{period}-s{'x'.join(map(str, factors))}-{extra}".rstrip("-")
        solver = train(folder, {**overrides, **row_settings(row)}) if row in chosen else None
        rows.append(
            {
                "temporal_factor": period,
                "spatial_factors": factors,
                "extra_input": extra,
                "ours": measured(folder, solver, _residuals),
                "paper": published,
            }
        )
    write_bytes(out / "table.md", markdown(rows).encode())
    return rows


def _residuals(solver: Solver) -> dict[str, Any]:
    try:
        report = evaluate_scenes(solver, classical=False)
    except RolloutError:
        return {}
    return {name: found["momentum"] for name, found in report["scenes"].items()}


def markdown(rows: list[dict[str, Any]]) -> str:
    scenes = list(rows[0]["paper"])
    lines = [["s_T", "factors", "extra input", *(x for scene in scenes for x in (scene, "paper"))]]
    lines.append(["---"] * len(lines[0]))
    for row in rows:
        cells = [row["temporal_factor"], tuple(row["spatial_factors"]), row["extra_input"]]
        for scene in scenes:
            if row["ours"] is None or scene not in row["ours"]:
                cells.append("not run" if row["ours"] is None else "diverged")
            else:
                cells.append(f"{row['ours'][scene]:.2e}")
            cells.append(f"{row['paper'][scene]:.2e}")
        lines.append(cells)
    return "".join(f"| {' | '.join(map(str, cells))} |\n" for cells in lines)
