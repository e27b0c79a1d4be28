"""Equations trained with no setting but the horizon, on states that training never saw."""

import contextlib
import math
import time

import pytest
import torch

import nstagger
from nstagger.problems.statistics import gaps_of_variation
from nstagger.report import percent

STATES = 32
# The rules for long rollouts were chosen with Kolmogorov's states of seeds 0 and 1000 in view.
CHAOTIC_SEED = 1
pytestmark = pytest.mark.benchmark(group="own equations, with no setting but the horizon")


def random(length, low, high):
    return {"random_field": length, "within": [low, high]}


BURGERS = nstagger.Equation(
    {"u": "nu * laplacian(u) - u * dx(u)"},
    domain={"x": [0, 1, 128]},
    given={"nu": {"log_uniform": [0.003, 0.02]}},
    initial={"u": random(0.2, -1, 1)},
    dt=0.01,
)
SHALLOW_WATER = nstagger.Equation(
    {
        "h": "-dx(h * u) - dy(h * v)",
        "u": "nu * laplacian(u) - u * dx(u) - v * dy(u) - dx(h)",
        "v": "nu * laplacian(v) - u * dx(v) - v * dy(v) - dy(h)",
    },
    domain={"x": [0, 1, 32], "y": [0, 1, 32]},
    given={"nu": 1e-3},
    initial={"h": random(0.2, 0.9, 1.1), "u": 0, "v": 0},
    dt=0.01,
)
# PDEBench's constants, from fields as rough as its white noise is at t = 0.5.
FITZHUGH_NAGUMO = nstagger.Equation(
    {"u": "1e-3 * laplacian(u) + u - u**3 - 5e-3 - v", "v": "5e-3 * laplacian(v) + u - v"},
    domain={"x": [-1, 1, 64], "y": [-1, 1, 64]},
    boundary={"x": ["flux 0", "flux 0"], "y": ["flux 0", "flux 0"]},
    initial={"u": random(0.063, -0.8, 0.8), "v": random(0.14, -0.25, 0.25)},
    dt=0.05,
)
KOLMOGOROV = nstagger.Equation(
    {"w": "0.01 * laplacian(w) - dot(curl(psi), grad(w)) - 4 * cos(4 * y) - 0.1 * w"},
    domain={"x": [0, 2 * math.pi, 48], "y": [0, 2 * math.pi, 48]},
    given={"psi": "-inverse_laplacian(w)"},
    initial={"w": random(0.7, -8, 8)},
    dt=0.025,
    scheme="dealiased",
)
JOBS = {
    "Burgers": (BURGERS, 100),
    "shallow water": (SHALLOW_WATER, 100),
    "FitzHugh-Nagumo": (FITZHUGH_NAGUMO, 90),
    "Kolmogorov": (KOLMOGOROV, 4000),
}


def trained(benchmark, name, folder):
    problem, horizon = JOBS[name]
    config, began = {"problem": problem, "data": {"horizon": horizon}}, time.process_time()
    solver = benchmark.pedantic(nstagger.train, (config, folder))
    model = solver.info["config"]["model"]
    title = (
        f"To step {horizon}, after {time.process_time() - began:.0f} CPU seconds of training, "
        f"with its data. It chose `{model['network']}`, `s_T` = {model['temporal_factor']} and "
        f"spatial factors {list(model['spatial_factors'])}."
    )
    return solver, title


def error_table(solver, title, seed=0):
    problem, steps = solver.problem, solver.horizon
    start = problem.initial_states(STATES, seed)
    truth = problem.solve(start.double(), steps, steps)[:, 1]
    level = truth.mean(tuple(range(2, truth.dim())), keepdim=True).expand_as(truth)
    answers = {
        "solver": solver.rollout(start, steps, steps)[:, 1],
        "keep the initial state": start,
        "the true mean everywhere": level,
    }
    rows = [
        [f"{field}, {answer}", percent(gap.mean().item()), percent(gap.max().item())]
        for answer, last in answers.items()
        for field, gap in gaps_of_variation(problem, last, truth).items()
    ]
    title += f" The last frame's error over the field's variation, on {STATES} states:"
    return title, ["", "mean", "worst"], sorted(rows, key=lambda row: row[0].split(",")[0])


def viscosity_table(solver, seed=0):
    """Gradient descent through the network, on the classical solver's frames."""
    problem, period = solver.problem, solver.stepper.steps
    start = problem.initial_states(STATES, seed)
    frames, guess = problem.solve(start, solver.horizon, period), math.sqrt(0.003 * 0.02)
    log = torch.full((STATES, 1, 1), math.log(guess), requires_grad=True)
    optimizer = torch.optim.Adam([log], 0.1, betas=(0.7, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 80)
    for _ in range(schedule.T_max):
        state, misfit = torch.cat([start[:, :1], log.exp().expand(-1, 1, *problem.shape)], 1), 0
        for frame in frames.unbind(1)[1:]:
            state = solver.stepper(state)
            misfit = misfit + (state - frame)[:, 0].square().sum()
        (log.grad,) = torch.autograd.grad(misfit, log)
        optimizer.step()
        schedule.step()
    answers = {"recovered": log.detach().exp().flatten(), "the middle of the range": guess}
    gaps = {name: (value / start[:, 1, 0] - 1).abs() for name, value in answers.items()}
    rows = [[k, percent(gap.mean().item()), percent(gap.max().item())] for k, gap in gaps.items()]
    return "The error of a viscosity that is fitted to one trajectory:", ["", "mean", "worst"], rows


def energy_table(solver, title, seed=0):
    problem, steps = solver.problem, solver.horizon
    start, every = problem.initial_states(STATES // 2, seed), steps // 20
    k = torch.fft.fftfreq(problem.shape[0], 1 / problem.shape[0])

    def energy(frames):
        power = torch.fft.fft2(frames[:, 10:, 0], norm="forward").abs().square()
        return (power / (k[:, None] ** 2 + k**2)).flatten(2)[..., 1:].sum(2).mean(1) / 2

    sound = []
    for state in start.split(1):
        with contextlib.suppress(nstagger.RolloutError):
            sound.append(solver.rollout(state, steps, every))
    answers = {
        "classical": problem.solve(start, steps, every),
        f"solver, on the {len(sound)} that do not diverge": torch.cat(sound),
        **problem.judge.baselines(start, steps, every),
    }
    rows = [
        [name, *(f"{value:.3f}" for value in (e.mean(), e.std() / len(e) ** 0.5, *e.aminmax()))]
        for name, e in ((name, energy(frames)) for name, frames in answers.items())
    ]
    title += f" The kinetic energy from t = 50 to 100, on {len(start)} states:"
    return title, ["", "mean", "its standard error", "least", "most"], rows


@pytest.mark.parametrize("name", JOBS)
def test_job(benchmark, cpu_only, tmp_path, name):
    solver, title = trained(benchmark, name, tmp_path)
    if name == "Kolmogorov":
        tables = [energy_table(solver, title, CHAOTIC_SEED)]
        with contextlib.suppress(nstagger.RolloutError):  # the first table counts those
            tables.append(tuple(nstagger.evaluate(solver, count=4, seed=CHAOTIC_SEED).tables[0]))
    else:
        tables = [error_table(solver, title)]
    tables += [viscosity_table(solver)] if name == "Burgers" else []
    benchmark.extra_info.update(label=name, tables=tables)
