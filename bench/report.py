"""Turn pytest-benchmark's JSON into ``report.md`` and ``report.png`` beside it.

python bench/report.py bench/results/benchmark.json
"""

import json
import statistics
import sys
from collections import defaultdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

Results = dict[str, list[dict[str, Any]]]


def milliseconds(seconds: float | None) -> str:
    return (
        ""
        if seconds is None
        else f"{1e3 * seconds:.{0 if seconds >= 0.1 else 1 if seconds >= 1e-3 else 3}f}"
    )


def cells(result: dict[str, Any]) -> dict[str, str]:
    if "row" in result:
        return {
            k: v if isinstance(v, str) else f"{v:.{0 if v >= 100 else 2}f}"
            for k, v in result["row"].items()
        }
    row = {"workload": result["label"]}
    row |= {
        f"{name}, ms": milliseconds(result["seconds"].get(name))
        for name in ("ours", "eager", "compiled")
    }
    row |= {"ratio": f"{result['ratio']:.1f}", "error": f"{result['error']:.0e}"}
    row["Mpoint/s"] = (
        f"{result['points_per_second'] / 1e6:.2f}" if "points_per_second" in result else ""
    )
    row["of SGEMM"] = f"{result['sgemm_share']:.0%}" if "sgemm_share" in result else ""
    return row


def table(results: list[dict[str, Any]]) -> list[str]:
    rows = [cells(result) for result in results]
    columns = [name for name in rows[0] if any(row[name] for row in rows)]
    body = [columns, ["---"] * len(columns), *([row[name] for name in columns] for row in rows)]
    return [f"| {' | '.join(line)} |" for line in body]


def suite_summary(results: list[dict[str, Any]]) -> str:
    parts = []
    for block in ("plain", "default"):
        if ratios := [result["ratio"] for result in results if result["label"].endswith(block)]:
            parts.append(
                f"{block} {statistics.geometric_mean(ratios):.1f}x (worst {min(ratios):.1f}x)"
            )
    return f"Geometric mean: {', '.join(parts)}."


def setting(groups: Results) -> str:
    results = [result for group in groups.values() for result in group]
    hardware = next(result["hardware"] for result in results if "hardware" in result)
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("nstagger", "torch", "neuraloperator")
    )
    backends = sorted({backend for result in results for backend in result.get("backends", ())})
    text = f"{hardware}; {packages}"
    if rates := [result["sgemm_gflops"] for result in results if "sgemm_gflops" in result]:
        text += f"; back end {', '.join(backends)}; SGEMM {statistics.median(rates):.0f} GFLOP/s"
        text += f" ({min(rates):.0f} to {max(rates):.0f})"
    return text


def markdown(groups: Results) -> str:
    lines = [setting(groups) + "."]
    for name, results in groups.items():
        lines += ["", f"### {name[0].upper()}{name[1:]}", "", *table(results)]
        if name.startswith("forward"):
            lines += ["", suite_summary(results)]
        if wrong := [result["label"] for result in results if "compiled_error" in result]:
            lines += ["", f"The compiled peer disagreed with its eager self on {', '.join(wrong)}."]
    return "\n".join(lines) + "\n"


def chart(groups: Results, path: Path) -> None:
    raced = {name: results for name, results in groups.items() if "ratio" in results[0]}
    heights = [len(results) + 1 for results in raced.values()]
    figure = Figure(figsize=(10, 0.26 * sum(heights) + 1.5), layout="constrained")
    panels = figure.subplots(len(raced), 1, height_ratios=heights, squeeze=False)[:, 0]
    for axes, (name, results) in zip(panels, raced.items(), strict=True):
        rows = [cells(result) for result in results]
        bars = axes.barh([row["workload"] for row in rows], [result["ratio"] for result in results])
        notes = [
            f"{r['ratio']}x, error {r['error']}"
            + (f", {r['of SGEMM']} of SGEMM" if r["of SGEMM"] else "")
            for r in rows
        ]
        axes.bar_label(bars, notes, padding=3, fontsize=8)
        axes.axvline(1, color="black", linewidth=0.8)
        axes.set_xlim(0, 1.45 * max(result["ratio"] for result in results))
        axes.set_title(name, fontsize=10, loc="left")
        axes.tick_params(labelsize=8)
        axes.invert_yaxis()
    figure.suptitle(f"Speed-up on the faster rival\n{setting(groups)}", fontsize=8)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    source = Path(sys.argv[1])
    if not source.is_file() or not source.stat().st_size:
        print("No benchmark ran, so there is no report.")
        sys.exit()
    found: Results = defaultdict(list)
    for entry in json.loads(source.read_bytes())["benchmarks"]:
        found[entry["group"]].append(entry["extra_info"])
    source.with_name("report.md").write_text(markdown(found), encoding="utf-8")
    chart(found, source.with_name("report.png"))
    print(markdown(found))
