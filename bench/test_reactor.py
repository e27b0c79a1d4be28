"""The shipped ``reactor`` at equal error against compiled solvers of order 2, 4 and 6 in space."""

import ctypes
import itertools
import math
import subprocess
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

import nstagger
from nstagger.analysis.timing import sample
from nstagger.report import percent

DIFFUSIVITY, GROWTH, TIME, WAVES = 2.5e-4, 0.1, 20.0, (4, 5)
# Central differences by order: the first and second derivatives' weights at distance 1, 2, ...
FIRST = {2: [1 / 2], 4: [2 / 3, -1 / 12], 6: [3 / 4, -3 / 20, 1 / 60]}
SECOND = {2: [1], 4: [4 / 3, -1 / 12], 6: [3 / 2, -3 / 20, 1 / 90]}


def build(folder):
    source, library = Path(__file__).with_name("reactor.c"), Path(folder, "reactor.so")
    flags = "-O3 -march=native -mprefer-vector-width=512 -ffast-math -shared -fPIC"
    subprocess.run(["cc", *flags.split(), source, "-o", library], check=True)
    solve = ctypes.CDLL(str(library)).solve
    pointer, real = ctypes.c_void_p, ctypes.c_float
    solve.argtypes = [*[ctypes.c_int] * 3, pointer, pointer, real, pointer, real]
    return solve


def resampling(new, old):
    """From cell centres to others, through the cosines that both grids hold."""
    k = np.arange(min(new, old))
    ours, theirs = (np.cos(math.pi * np.outer((np.arange(n) + 0.5) / n, k)) for n in (new, old))
    return torch.tensor(ours * np.where(k, 2, 1) / old @ theirs.T).float()


def stencil(order, side, waves=None):
    """Of diffusion, or of advection by the stream function ``sin(waves π x) sin(waves π y) / 4π``.

    Advection is skew-symmetric, and so stable. Past a wall lies the mirror image.
    """
    reach, centres = order // 2, (np.arange(side) + 0.5) / side
    x, y = np.meshgrid(centres, centres, indexing="ij")
    weights, index = np.zeros((4 * reach + 1, side, side)), np.indices((side, side))

    def stream(x, y):
        return np.sin(waves * math.pi * x) * np.sin(waves * math.pi * y) / (4 * math.pi)

    def speed(axis, offset):
        """The stream function's own differences, so that no flow is lost."""
        steps = [(d * (0.5 if order == 2 else 1) / side, w) for d, w in enumerate(FIRST[order], 1)]
        scale = side * (2 if order == 2 else 1)
        if axis == 0:
            return scale * sum(
                w * (stream(x + offset, y + h) - stream(x + offset, y - h)) for h, w in steps
            )
        return scale * sum(
            w * (stream(x - h, y + offset) - stream(x + h, y + offset)) for h, w in steps
        )

    for axis, distance, sign in np.ndindex(2, reach, 2):
        shift = (distance + 1) * (1 - 2 * sign)
        if waves is None:
            weight = np.full(x.shape, DIFFUSIVITY * side**2 * SECOND[order][distance])
            weights[0] -= weight
        else:
            ends = [shift / 2] * 2 if order == 2 else [0, shift]
            mean = sum(speed(axis, end / side) for end in ends) / 2
            weight = -np.sign(shift) * FIRST[order][distance] * side * mean
        target = index[axis] + shift
        target = np.where(target < 0, -1 - target, np.minimum(target, 2 * side - 1 - target))
        apart = target - index[axis]
        slot = np.where(apart == 0, 0, 4 * abs(apart) - 3 + 2 * axis + (apart < 0))
        np.add.at(weights, (slot, *index), weight)
    return weights


class Scheme:
    """Maps ``u`` ``(B, n, n)`` and the two strengths of stirring ``(B, 2)`` to the last ``u``.

    Args:
        share: Of the step that is surely stable. Each state takes its own.
    """

    def __init__(self, solve, order, side, points, share=1.0):
        self.solve, self.order, self.side = solve, order, side
        self.down, self.up = resampling(side, points), resampling(points, side)
        parts = [stencil(order, side, waves) for waves in (None, *WAVES)]
        self.weights = torch.tensor(np.array(parts)).float().flatten(1)
        angles = np.linspace(0, math.pi, 100)
        fastest = sum(2 * w * np.sin(d * angles) for d, w in enumerate(FIRST[order], 1)).max()
        decay = 8 * DIFFUSIVITY * side**2 * sum(SECOND[order][::2])
        rates = [decay / 2, *(fastest * side * waves / 4 for waves in WAVES)]
        self.steps = torch.tensor(rates).float() * TIME / (2.8 * share)

    def __call__(self, u, strengths):
        amounts = torch.nn.functional.pad(strengths, (1, 0), value=1.0)
        weights, steps = amounts @ self.weights, (amounts @ self.steps).ceil().int()
        u = (self.down @ u @ self.down.T).contiguous()
        sizes = self.order // 2, self.side, len(u)
        self.solve(*sizes, weights.data_ptr(), u.data_ptr(), TIME, steps.data_ptr(), GROWTH)
        return self.up @ u @ self.up.T


class Extrapolated:
    """Richardson's, from two grids."""

    def __init__(self, coarse, fine):
        self.coarse, self.fine = coarse, fine
        self.weight = 1 + 1 / ((fine.side / coarse.side) ** fine.order - 1)

    def __call__(self, u, strengths):
        return self.coarse(u, strengths).lerp(self.fine(u, strengths), self.weight)


def families(solve, points):
    """By kind: its settings, from the coarsest grid up, each with the longest steps first."""

    def grid(order, side):
        return lambda share: Scheme(solve, order, side, points, share)

    def pair(coarse, side):
        return lambda share: Extrapolated(grid(2, coarse)(share), grid(2, side)(share))

    sides = range(24, 113, 2)
    for order in FIRST:
        yield f"order {order}", [(f"{side}²", grid(order, side)) for side in sides]
    for ratio in (0.5, 0.67):
        pairs = [(round(ratio * side), side) for side in sides]
        yield "order 2, extrapolated", [(f"{a}² and {b}²", pair(a, b)) for a, b in pairs]


@pytest.mark.benchmark(group="shipped `reactor` against compiled code")
@torch.no_grad()
def test_reactor(benchmark, race, cpu_only, one_thread, tmp_path):
    solver, solve = nstagger.load("reactor"), build(tmp_path)
    problem, steps = solver.problem, solver.horizon
    states, points = problem.initial_states(16), problem.shape[0]
    u, strengths = states[:, 0].contiguous(), states[:, 1:, 0, 0].contiguous()
    truth = Scheme(solve, 6, 160, points, 0.9)(u, strengths)
    mean = truth.mean((1, 2), keepdim=True)

    def gaps(found, level=0):
        return (found - truth).norm(dim=(1, 2)) / (truth - level).norm(dim=(1, 2))

    def errors(found):
        figures = gaps(found).mean(), gaps(found).max(), gaps(found, mean).mean()
        return [percent(figure.item()) for figure in figures]

    stated = problem.solve(states, steps, steps)[:, 1, 0]
    assert (Scheme(solve, 2, points, points)(u, strengths) - stated).norm() < 2e-3 * stated.norm()
    found = solver.rollout(states, steps, steps)[:, 1, 0]
    assert gaps(Scheme(solve, 6, 128, points, 0.9)(u, strengths)).mean() < 0.1 * gaps(found).mean()

    best = {}
    for kind, settings in families(solve, points):
        tries = itertools.product(settings, (1.6, 1.45, 1.3, 1.15, 1.0))
        schemes = ((label, make(share)) for (label, make), share in tries)
        label, scheme = next(
            x for x in schemes if gaps(x[1](u, strengths)).mean() <= gaps(found).mean()
        )
        entry = sample(partial(scheme, u, strengths)), f"{kind}, {label}", scheme
        best[kind] = min(best.get(kind, entry), entry, key=lambda entry: entry[0])

    def singly(run, *batches):
        return lambda: [run(*one) for one in zip(*(x.split(1) for x in batches), strict=True)]

    rollout = partial(solver.rollout, steps=steps, every=steps)
    runs = {"`rollout`": (rollout, states), "`stepper` alone": (solver.stepper, states)}
    runs |= {label: (scheme, u, strengths) for _, label, scheme in best.values()}
    timed = {f"{name}, singly": singly(*run) for name, run in runs.items()}
    timed |= {name: partial(*run) for name, run in runs.items()}
    seconds = race(timed.pop("`rollout`"), rounds=5, **timed)
    seconds["`rollout`"] = seconds["ours"]
    times = {name: (seconds[f"{name}, singly"] / len(u), seconds[name]) for name in runs}
    rivals = np.min([times[label] for _, label, _ in best.values()], 0)
    last = {label: scheme(u, strengths) for _, label, scheme in best.values()}
    rows = [
        [name, *errors(last.get(name, found)), *(f"{1e3 * t:.2f}" for t in pair)]
        + [f"{ratio:.2f}x" for ratio in rivals / pair]
        for name, pair in times.items()
    ]
    trivial = {"keep the initial state": u, "the true mean everywhere": mean.expand_as(u)}
    for name, answer in {f"the equation's own solver, {points}²": stated, **trivial}.items():
        rows.append([name, *errors(answer), *[""] * 4])
    title = (
        "The frame at t = 20 of 16 unseen states, against order 6 on 160². Each rival is "
        "Runge-Kutta in C for this machine's vectors, on the coarsest grid and the longest steps "
        "that are as accurate as the network. All run on one thread."
    )
    header = ["", "error", "worst", "over the variation", "1 state, ms", "16 states, ms"]
    header += ["speed-up, 1", "speed-up, 16"]
    benchmark.extra_info.update(label="reactor", tables=[(title, header, rows)])
