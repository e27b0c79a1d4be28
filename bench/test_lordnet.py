"""The paper's obstacle solver at its Reynolds number. Each scene takes about a minute."""

import collections
import functools
import itertools
import statistics

import pytest
import torch

import nstagger
from nstagger.problems.channel import wakes

STEPS, WARM_UP, REYNOLDS = 2000, 500, 517
WINDOW_EVERY, SPANS_APART, PROBE_EVERY = 100, 5, 4
FREE = f"free, to step {2 * WARM_UP}"
# The pipe has no body, so its Reynolds number is that of its 28-cell passages.
PIPES_INFLOW = 0.46
# Losses are compared with the paper's as means over a kind of scene.
PAPERS_LOSSES = {"channel-lordnet": {"cylinder": 1.19e-4, "pipe": 5.51e-5}}


def cylinder(problem, number):
    """Of the unseen ones that are large enough to reach this Reynolds number within range."""
    states = (
        problem.initial_states(1, seed, obstacle="cylinder", reynolds=REYNOLDS)
        for seed in itertools.count()
    )
    return next(
        itertools.islice((x for x in states if not problem.judge.unfamiliar(x)), number, None)
    )


def pipe(problem, number):
    """There are two: one the mirror image of the other."""
    states = (problem.start("pipe", PIPES_INFLOW, seed=seed) for seed in itertools.count())
    first = next(states)
    return next(x for x in states if not torch.equal(x, first)) if number else first


def spinning(problem, number):
    """The surface is as fast as the inflow: the largest cylinder, and one in the fastest flow."""
    radius, inflow, sense = [(19, 0.35, 1), (12, 0.55, -1)][number]
    x, y = torch.meshgrid(*map(torch.arange, problem.grid), indexing="ij")
    mask = (x - 75) ** 2 + (y - 50) ** 2 < radius**2
    return problem.start(mask, inflow, spin=sense * inflow / radius)


SCENES = {"cylinder": (cylinder, 5), "pipe": (pipe, 2), "spinning": (spinning, 2)}
TITLES = {"cylinder": "cylinders", "pipe": "pipes", "spinning": "at the fastest spin"}
# A free run adds half to a scene's cost, so one scene of each of the paper's kinds shows it.
RUN_FREE = ("cylinder", 2), ("pipe", 0)


class Losses:
    """Follows a run whose later offsets are interpolated, and tries other frames for them.

    The first offset is the same in every kind of run, and a re-seeded span needs no earlier one.
    """

    def __init__(self, solver, runs_free):
        self.stepper, self.problem, self.runs_free = solver.stepper, solver.problem, runs_free
        self.period = solver.stepper.steps
        self.span = self.period * solver.stepper.reseed_every
        self.found = collections.defaultdict(list)
        self.recent, self.later = collections.deque(maxlen=self.period + 1), {}

    def add(self, name, *frames):
        self.found[name] += self.problem.losses(torch.cat(frames)[None])[0].tolist()

    @torch.no_grad()
    def see(self, step, frame):
        self.recent.append(frame)
        if step % self.period or (start := step - self.period) < 0:
            return
        first, *between, _ = self.recent
        if start % self.span == 0:
            self.later.pop("re-seeded", None)
        if start >= 2 * WARM_UP:
            self.later.pop(FREE, None)
        self.later = {name: self.stepper(last) for name, last in self.later.items()}
        if start == 0 and self.runs_free:
            self.later[FREE] = torch.cat(between)
        if start < WARM_UP:
            return
        if start % (SPANS_APART * self.span) == 0:
            self.later["re-seeded"] = torch.cat(between)
        for name, frames in {"interpolated": torch.cat(between), **self.later}.items():
            self.add(name, first, frames, frame)
        self.add("frozen", frame, frame)
        if step % WINDOW_EVERY == 0:
            window = self.problem.solve(first, self.period - 1)[0, 1:]
            self.add("one call", window[-1:], frame, self.stepper(window))

    def summary(self):
        names = "one call", "re-seeded", FREE, "interpolated", "frozen"
        assert len(self.found["interpolated"]) == STEPS - WARM_UP
        means = {n: statistics.fmean(m for m, _ in self.found[n]) for n in names if self.found[n]}
        return means | {"boundary": statistics.fmean(b for _, b in self.found["re-seeded"])}


def wake(engine, state, every, see=lambda step, frame: None):
    """Shedding in the second quarter and the second half, forces in the latter, and liveliness."""
    problem, signal, frozen = engine.problem, [], []
    inflow, probe = wakes.inflow_of(problem, state[0]), wakes.wake_probe(problem, state[0])
    simulation = nstagger.Simulation(engine, state, STEPS, every)
    for frame in simulation:
        see(simulation.step, frame)
        if simulation.step > WARM_UP and simulation.step % PROBE_EVERY == 0:
            frozen.append(problem.losses(torch.stack([frame, frame], 1))[0, 0, 0].item())
            signal.append(wakes.cross_flow(problem, frame, probe).item() if probe else 0.0)
    parts = signal[: WARM_UP // PROBE_EVERY], signal[WARM_UP // PROBE_EVERY :]
    early, late = (
        200 / PROBE_EVERY * (wakes.shedding_frequency(part, inflow) or 0) for part in parts
    )
    found = {"early": early, "late": late, "frozen": statistics.fmean(frozen)}
    return found | simulation.readings().get("forces", {})


@functools.cache
def measured(name, kind, number):
    """The losses, and the wakes of the solver and of the classical method; None if it diverges."""
    solver = nstagger.load(name)
    problem, losses = solver.problem, Losses(solver, (kind, number) in RUN_FREE)
    state = SCENES[kind][0](problem, number)
    try:
        ours = wake(nstagger.load(name, reseed_every=1), state, 1, losses.see)
    except nstagger.RolloutError:
        return None
    theirs = wake(problem.methods()["explicit"], state, PROBE_EVERY)
    found = losses.summary() | {"frozen, classical flow": theirs["frozen"]}, ours, theirs
    print(name, kind, number, *found, flush=True)
    return found


def report(benchmark, name, kind, cells):
    scenes = [measured(name, kind, number) for number in range(SCENES[kind][1])]
    finished, title = list(filter(None, scenes)), f"{len(scenes)} {TITLES[kind]}"
    if lost := len(scenes) - len(finished):
        title += f", **less {lost} that diverged**"
    found = benchmark.pedantic(lambda: cells(*zip(*finished, strict=True)) if finished else {})
    benchmark.extra_info["row"] = {"solver": f"`{name}`", "scenes": title} | found


@pytest.mark.benchmark(group="the paper's LordNet")
@pytest.mark.parametrize("kind", SCENES)
@pytest.mark.parametrize("name", PAPERS_LOSSES)
@pytest.mark.filterwarnings("ignore:a solid that joins a wall")
def test_losses(benchmark, cpu_only, name, kind):
    def cells(rows, *_):
        papers = PAPERS_LOSSES[name].get(kind)
        found = {"the paper": f"{papers:.2e}" if papers else ""}
        for title in (
            "one call",
            "re-seeded",
            FREE,
            "interpolated",
            "frozen",
            "frozen, classical flow",
            "boundary",
        ):
            known = [row[title] for row in rows if title in row]
            found[title] = f"{statistics.fmean(known):.1e}" if known else ""
        found["re-seeded"] += f" ({max(row['re-seeded'] for row in rows):.1e})"
        share = max(row["re-seeded"] / row["frozen"] for row in rows)
        return found | {"of frozen, at worst": f"{share:.0%}"}

    report(benchmark, name, kind, cells)


@pytest.mark.benchmark(
    group="the paper's LordNet: its wakes' errors, from the lowest to the highest"
)
@pytest.mark.parametrize("kind", ["cylinder", "spinning"])
@pytest.mark.parametrize("name", PAPERS_LOSSES)
def test_wakes(benchmark, cpu_only, name, kind):
    def cells(_, ours, theirs):
        def errors(key):
            pairs = [(a[key], b[key]) for a, b in zip(ours, theirs, strict=True)]
            found = sorted(a / b - 1 for a, b in pairs if b)
            return f"{found[0]:+z.0%} to {found[-1]:+z.0%}" if found else ""

        titles = {
            "early": f"shedding, steps {WARM_UP + 1} to {2 * WARM_UP}",
            "late": "shedding, later",
            "drag": "drag",
        }
        return {title: errors(key) for key, title in titles.items()}

    report(benchmark, name, kind, cells)
