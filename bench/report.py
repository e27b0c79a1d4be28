"""Turn a folder of raw results into a page, with a chart beside it in ``images``.

python -m bench.report bench/results docs/results.md
python -m bench.report --gpu FOLDER    # that section alone, as FOLDER/results.md
"""

import json
import re
import statistics
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any

from bench import codebases
from nstagger.report import Table

Results = dict[str, list[dict[str, Any]]]
OPENING, _, _LISTED = re.split(
    "(<!--.*-->)", Path(__file__).with_name("method.md").read_text("utf-8")
)
# By how a section's name begins, in the order of the page.
METHODS = dict(re.findall(r"@ (.*)\n([^@]*)", _LISTED))
# These guard against a slowdown or a leak, and a user chooses nothing by them.
GUARDS = (
    "whole jobs",
    "two threads",
    "ten times the job",
    "beside a busy",
    "the explicit method on",
    "the live page's memory",
)
ROUTES = "StaggerFNO", "accelerate"
USERS_SUITE = "users' suite, forward + backward"
GPU_METHOD = (
    "The peer has cuDNN's TF32 on, as its users do. Its FFT takes no bfloat16, so our bfloat16 "
    "races its TF32. Errors, the peer's too, are against the peer in float32 on a CPU. Without a "
    "graph the host's launches bound both sides, so those times say little of the card."
)


def beginning(name: str) -> str:
    """The longest by which method.md lists this section, if any."""
    return max(filter(name.lower().startswith, METHODS), key=len, default="")


def milliseconds(seconds: float | None) -> str:
    return (
        ""
        if seconds is None
        else f"{1e3 * seconds:.{0 if seconds >= 0.1 else 1 if seconds >= 1e-3 else 3}f}"
    )


def cells(result: dict[str, Any]) -> dict[str, str]:
    if "row" in result:
        return {
            k: v if isinstance(v, str) else f"{v:.{0 if v >= 100 else 2}f}" + "x" * (k in ROUTES)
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
    row["ceiling"] = f"{result['ceiling']:.1f}" if "ceiling" in result else ""
    return row


def table(results: list[dict[str, Any]]) -> str:
    rows = [cells(result) for result in results]
    columns = [name for name in max(rows, key=len) if any(row.get(name) for row in rows)]
    return Table("", columns, [[row.get(name, "") for name in columns] for row in rows]).markdown()


def means(results: list[dict[str, Any]]) -> str:
    series = defaultdict(list)
    for result in results:
        if "sgemm_gflops" in result:
            series[f"the {result['label'].split()[-1]} block"].append(result["ratio"])
        for route in ROUTES:
            if "modes" in result.get("row", {}).get("workload", ""):
                series[f"`{route}` on neuraloperator"].append(result["row"][route])
    return ", ".join(
        f"{name} {statistics.geometric_mean(ratios):.1f}x (worst {min(ratios):.1f}x)"
        for name, ratios in series.items()
    )


def solver_section(result: dict[str, Any]) -> list[str]:
    parts = [f"### `{result['label']}`\n"]
    for title, header, rows in result["tables"]:
        parts += [f"{title}\n" * bool(title), Table("", header, rows).markdown() * bool(header)]
    return parts


def sections(groups: Results, level: str, usual: str, methods: dict[str, str]) -> list[str]:
    """A method stands once, in the first section that it is for."""
    parts, unsaid = [], dict(methods)
    for name, results in groups.items():
        parts.append(f"{level} {name[0].upper()}{name[1:]}\n")
        parts.append(unsaid.pop(beginning(name), ""))
        if (setting := results[0]["setting"]) != usual:
            parts.append(f"From an {setting.removesuffix(usual[usual.index(',') :])}.\n")
        if "tables" in results[0]:
            parts += [part for result in results for part in solver_section(result)]
        else:
            mean = means(results)
            parts += [table(results), f"Geometric mean: {mean}.\n" * bool(mean)]
    return parts


def gpu_section(folder: Path) -> list[str]:
    """From the results of ``make test-gpu``."""
    if not any(folder.glob("*.json")):
        return [
            "## On a GPU\n",
            "**Nothing has run on a GPU.** `make test-gpu` fills this section.\n",
        ]
    setting, groups = read(folder)
    if setting.startswith("emulator"):
        heading = (
            "## A rehearsal\n",
            f"**These times mean nothing.** They are from the {setting}.\n",
        )
    else:
        heading = (
            "## On a GPU\n",
            f"These are the benchmarks of `make test-gpu`, on one {setting}, unless a table "
            f"names another card. {GPU_METHOD}\n",
        )
    return [*heading, *sections(groups, "###", setting, {})]


def read(folder: Path) -> tuple[str, Results]:
    """The machine that most results are from, and the results by group."""
    groups: Results = defaultdict(list)
    for path in sorted(folder.glob("*.json"), reverse=True):
        run = json.loads(path.read_bytes() or b"{}")
        for entry in run.get("benchmarks", ()):
            machine = run["machine_info"]
            packages = " and ".join(" ".join(each) for each in machine["packages"].items())
            if table := machine.get("launch_settings"):
                packages += f", and the {table} launch settings"
            setting = f"{machine['hardware'].split(',')[0]}, with {packages}"
            is_timed = "seconds" in entry["extra_info"] and "tables" not in entry["extra_info"]
            tuned = ", tuned allocator" * (is_timed and machine["allocator"] == "tuned")
            groups[entry["group"] + tuned].append(entry["extra_info"] | {"setting": setting})
    if not groups:
        sys.exit(f"{folder} holds no results")
    for name, results in groups.items():
        if len(settings := {result["setting"] for result in results}) > 1:
            sys.exit(f"'{name}' must be measured on one machine, and has {sorted(settings)}")
    usual = statistics.mode(results[0]["setting"] for results in groups.values())
    order = sorted(groups, key=lambda name: [*METHODS, ""].index(beginning(name)))
    return usual, {name: groups[name] for name in order}


def markdown(folder: Path) -> str:
    setting, groups = read(folder)
    figures = {
        "codebases": codebases.headline(folder),
        "suite": means(groups[f"{USERS_SUITE}, tuned allocator"]),
        "untuned": means(groups.pop(USERS_SUITE)),
    }
    groups = {name: results for name, results in groups.items() if not name.startswith(GUARDS)}
    parts = [OPENING.format(setting=setting, **figures).removesuffix("\n")]
    parts += codebases.section(folder)
    parts += [*sections(groups, "##", setting, METHODS), *gpu_section(folder / "gpu")]
    return "\n".join(filter(None, parts))


if __name__ == "__main__":
    if sys.argv[1] == "--gpu":
        page = Path(sys.argv[2], "results.md")
        page.write_text("\n".join(filter(None, gpu_section(page.parent))), encoding="utf-8")
    else:
        source, page = map(Path, sys.argv[1:])
        page.write_text(markdown(source), encoding="utf-8")
        page.with_name("images").mkdir(exist_ok=True)
        codebases.chart(source, page.with_name("images") / "codebases.png")
    print(f"Wrote {page}")
