"""The chief figures of ``nstagger evaluate``, for each shipped solver of a predictable flow."""

import functools

import pytest

import nstagger
from nstagger.analysis import cost
from nstagger.report import percent

TORUS = ["torus-1e-3", "torus-1e-4", "torus-label-free", "torus-1e-5"]
# All the cavity's flows approach one steady flow, so it is also judged early.
RUNS = [("periodic", None), ("periodic256", None), ("cavity", 540), ("cavity", None)]
RUNS += [(name, None) for name in TORUS]
KEPT = "keep the initial state"


@functools.cache
def evaluated(name, device, steps=None):
    return nstagger.evaluate(nstagger.load(name, device), steps=steps)


@pytest.mark.benchmark(group="shipped solvers")
@pytest.mark.parametrize("field", ["omega", "psi"])
@pytest.mark.parametrize(("name", "steps"), RUNS)
def test_errors(benchmark, device, name, steps, field):
    report = benchmark.pedantic(evaluated, (name, device, steps))
    trivial = {answer: errors[field] for answer, errors in report["baselines"].items()}
    best, overall = min(trivial, key=trivial.get), report["error_all"]["solver"][field]
    benchmark.extra_info["row"] = {
        "solver": f"`{name}`",
        "field": field,
        "step": str(report["steps"]),
        "error there": percent(report["error_k"][field]),
        KEPT: percent(trivial[KEPT]),
        "the best trivial answer": f"{percent(trivial[best])}, {best}",
        "error of all frames (worst)": f"{percent(overall['mean'])} ({percent(overall['worst'])})",
    }


@pytest.mark.benchmark(group="shipped solvers on the FNO paper's flow")
@pytest.mark.parametrize("name", TORUS)
def test_beside_published_errors(benchmark, device, name):
    table = benchmark.pedantic(evaluated, (name, device, None)).tables[0]
    errors = {who: f"{mean} ({worst})" if worst else mean for who, mean, worst in table.rows}
    del errors[KEPT]
    benchmark.extra_info["row"] = {"solver": f"`{name}`", "ours": errors.pop("solver"), **errors}


@pytest.mark.benchmark(group="shipped solvers by the paper's measures")
@pytest.mark.parametrize("name", ["periodic", "cavity", "torus-1e-3", "torus-1e-4"])
def test_staggering(benchmark, device, processor_time, name):
    solver, report = nstagger.load(name, device), evaluated(name, device, None)
    state = solver.problem.initial_states(1).to(device)
    benchmark.pedantic(cost.add_speed_ups, (report, solver, state))
    gains = {work: f"{x:.3g}x" for work, x in report["speed"]["against unstaggered"].items()}
    filled = {
        f"filling in {axis} (interpolation)": "{} ({})".format(
            *(percent(errors["omega"]) for errors in pair.values())
        )
        for axis, pair in report["interpolation"].items()
    }
    benchmark.extra_info["row"] = {"solver": f"`{name}`", **gains, **filled}
