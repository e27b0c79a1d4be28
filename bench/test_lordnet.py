"""The paper's obstacle solver at its Reynolds number. Each scene takes about a minute, once."""

import collections
import functools
import itertools
import math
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
PAPERS_LOSSES = {"cylinder": 1.19e-4, "pipe": 5.51e-5}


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
# A free run adds half to a scene's cost, so one scene of each of the paper's kinds shows it.
RUN_FREE = ("cylinder", 2), ("pipe", 0)


class Losses:
    """Follows a run at ``s_T`` = 2 whose odd frames are interpolated, and tries others for them.

    Even frames are the same in every kind of run, and a re-seeded span needs no earlier one.
    """

    def __init__(self, solver, runs_free):
        self.stepper, self.problem, self.runs_free = solver.stepper, solver.problem, runs_free
        self.span = 2 * solver.stepper.reseed_every
        self.found, self.recent = collections.defaultdict(list), collections.deque(maxlen=3)
        self.odd = {}

    def add(self, name, *frames):
        self.found[name] += self.problem.losses(torch.stack(frames, 1))[0].tolist()

    @torch.no_grad()
    def see(self, step, frame):
        (recent := self.recent).append(frame)
        if step % 2:
            if step % self.span == 1:
                self.odd.pop("re-seeded", None)
            if step > 2 * WARM_UP:
                self.odd.pop(FREE, None)
            self.odd = {name: self.stepper(last) for name, last in self.odd.items()}
            if step == 1 and self.runs_free:
                self.odd[FREE] = frame
            if step > WARM_UP and step % (SPANS_APART * self.span) == 1:
                self.odd["re-seeded"] = frame
        elif step > WARM_UP:
            for name, between in {"interpolated": recent[1], **self.odd}.items():
                self.add(name, recent[0], between, frame)
            self.add("frozen", frame, frame)
            if step % WINDOW_EVERY == 0:
                later = self.problem.solve(recent[0], 1)[:, 1]
                self.add("one call", later, frame, self.stepper(later))

    def summary(self):
        names = "one call", "re-seeded", FREE, "interpolated", "frozen"
        momentum, boundary = zip(*self.found["re-seeded"], strict=True)
        assert len(self.found["interpolated"]) == STEPS - WARM_UP
        means = {n: statistics.fmean(m for m, _ in self.found[n]) for n in names if self.found[n]}
        return means | {"worst step": max(momentum), "boundary": statistics.fmean(boundary)}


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
def measured(kind, number):
    """The inflow, the losses, and the wakes of the solver and of the classical method."""
    solver = nstagger.load("channel-lordnet")
    problem, losses = solver.problem, Losses(solver, (kind, number) in RUN_FREE)
    state = SCENES[kind][0](problem, number)
    ours = wake(nstagger.load("channel-lordnet", reseed_every=1), state, 1, losses.see)
    theirs = wake(problem.methods()["explicit"], state, PROBE_EVERY)
    found = losses.summary() | {"frozen, classical flow": theirs["frozen"]}
    return wakes.inflow_of(problem, state[0]), found, ours, theirs


def report(benchmark, name, cells):
    benchmark.extra_info["row"] = {"scene": name, **benchmark.pedantic(cells)}
    print(benchmark.extra_info["row"], flush=True)


def each_scene(*kinds):
    return [(kind, number) for kind in kinds for number in range(SCENES[kind][1])]


def as_text(losses):
    return {name: f"{x:.1e}" if math.isfinite(x) else "diverges" for name, x in losses.items()}


@pytest.mark.benchmark(group="the paper's LordNet")
@pytest.mark.parametrize(("kind", "number"), each_scene(*SCENES))
@pytest.mark.filterwarnings("ignore:a solid that joins a wall")
def test_losses(benchmark, cpu_only, kind, number):
    def cells():
        inflow, losses, *_ = measured(kind, number)
        return {"inflow": inflow, **as_text(losses)}

    report(benchmark, f"{kind} {number}", cells)


@pytest.mark.benchmark(group="the paper's LordNet")
@pytest.mark.parametrize("kind", PAPERS_LOSSES)
def test_means(benchmark, cpu_only, kind):
    def cells():
        rows = [measured(*scene)[1] for scene in each_scene(kind)]
        means = {n: statistics.fmean(row[n] for row in rows) for n in rows[0] if n != FREE}
        return as_text(means | {"worst step": max(row["worst step"] for row in rows)})

    report(benchmark, f"**{kind}s** (the paper: {PAPERS_LOSSES[kind]:.2e})", cells)


@pytest.mark.benchmark(group="the paper's LordNet: wakes, with the classical ones in brackets")
@pytest.mark.parametrize(("kind", "number"), each_scene("cylinder", "spinning"))
def test_wakes(benchmark, cpu_only, kind, number):
    def cells():
        *_, ours, theirs = measured(kind, number)
        titles = {
            "early": f"shedding, steps {WARM_UP + 1} to {2 * WARM_UP}",
            "late": "shedding, later",
            "drag": "drag coefficient",
            "lift": "lift coefficient",
        }
        return {title: f"{ours[key]:.2f} ({theirs[key]:.2f})" for key, title in titles.items()}

    report(benchmark, f"{kind} {number}", cells)
