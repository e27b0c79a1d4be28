"""Steering a channel's inflow to a shedding frequency, by differentiating through the solver.

The experiment is that of Wandel et al. (2021): the flow past a block starts afresh, settles, and
is then watched for 200 steps. Its frequency is the centroid of the cross-flow's power spectrum.
"""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

import nstagger_kernels as nk

from ..classical.method import method_of, preferred
from ..limits import require_count, require_positive
from ..problems import Channel
from ..problems.channel.wakes import cross_flow, wake_probe
from ..report import Chart, Report, Table, percent
from ..runtime.solver import Solver

WATCHED_STEPS = 200
_HIGHEST_FREQUENCY = 14
_LARGEST_CHANGE = 0.5  # as a share of the inflow
_SLOPE_RANGE = 2.0
# Over this share of the tolerance, a frequency that follows the inflow cannot skip the target.
_NARROW = 0.25


def spectral_centroid(signal: Tensor) -> Tensor:
    """In cycles per length of the signal, under a Gaussian window."""
    time = torch.arange(len(signal), device=signal.device) / len(signal)
    spectrum = torch.fft.rfft(signal * (-(4 * time - 2).square()).exp())[: _HIGHEST_FREQUENCY + 1]
    power = torch.view_as_real(spectrum).square().sum(1)
    return (power * torch.arange(len(power), device=signal.device)).sum() / power.sum()


def _channel_of(solver: Solver) -> Channel:
    if not isinstance(problem := solver.problem, Channel):
        raise ValueError(
            f"control steers a channel's inflow, but this solver is for {type(problem).__name__}; "
            "use the `channel` solver"
        )
    if problem.dims != 2:
        raise ValueError("control is for 2D channels; use the `channel` solver")
    return problem


def frequency_and_slope(
    solver: Solver,
    inflow: float,
    settling: int = 500,
    watched: int = WATCHED_STEPS,
    method: str | None = None,
) -> tuple[float, float]:
    """The frequency in cycles per ``watched`` steps, and its derivative by the inflow.

    The derivative is that of speeding up the settled flow together with its inflow. Only one state
    per network call is kept for the backward pass. A classical ``method`` replaces the network.
    """
    if method is not None:
        return _by_method(solver, method, inflow, settling, watched)
    problem, stepper = _channel_of(solver), solver.stepper
    period, kept = stepper.steps, stepper.steps // stepper.frames_per_call
    state = problem.start("block", inflow).to(next(stepper.parameters()))
    probe = wake_probe(problem, state[0])
    assert probe is not None
    if kept == 1:
        window = solver.rollout(state, settling, max(settling, 1))[0, -1:]
    else:
        frames = enumerate(solver.stream(state, settling + kept - 1))
        window = torch.cat([frame for step, frame in frames if step >= settling])

    def call(given: Tensor) -> tuple[Tensor, Tensor]:
        later = stepper.frames(given).flatten(0, 1)
        return later[-kept:].clone(), cross_flow(problem, later, probe)

    factor = window.new_ones((), requires_grad=True)
    with torch.enable_grad():
        window, signal = problem.sped_up(window, factor), []
        for _ in range(0, watched, period):
            window, values = checkpoint(call, window, use_reentrant=False)
            signal.append(values)
        frequency = spectral_centroid(torch.cat(signal)[:watched])
        (slope,) = torch.autograd.grad(frequency, factor)
    return frequency.item(), slope.item() / inflow


def _by_method(
    solver: Solver, name: str, inflow: float, settling: int, watched: int
) -> tuple[float, float]:
    problem = _channel_of(solver)
    if not (method := method_of(problem, name)).is_differentiable:
        raise ValueError(f"the {name} method has no gradient; use explicit")
    (state,) = method.frames_at(_stirred(problem, inflow).to(solver.device), [settling])
    factor = state.new_ones((), requires_grad=True)
    with torch.enable_grad():
        frequency = _frequency(method, problem.sped_up(state, factor), 0, watched)
        (slope,) = torch.autograd.grad(frequency, factor)
    return frequency.item(), slope.item() / inflow


def _stirred(problem: Channel, inflow: float) -> Tensor:
    """With a weak eddy behind the block. A classical method would keep the flow symmetric."""
    state = problem.start("block", inflow)
    eddy = state[0, 0][wake_probe(problem, state[0])]
    x, y = (torch.hann_window(n + 2, periodic=False)[1:-1] for n in eddy.shape)
    eddy += 0.1 * inflow * len(y) * x[:, None] * y
    return state


def _frequency(engine: Any, state: Tensor, settling: int, watched: int) -> Tensor:
    problem = getattr(engine, "problem", engine)
    probe = wake_probe(problem, state[0])
    assert probe is not None
    frames = engine.frames_at(state, range(settling + 1, settling + watched + 1))
    return spectral_centroid(torch.cat([cross_flow(problem, x, probe) for x in frames]))


def classical_frequency(problem: Channel, inflow: float, settling: int) -> float:
    return _frequency(preferred(problem), _stirred(problem, inflow), settling, WATCHED_STEPS).item()


def steer(
    measure: Callable[[float], tuple[float, float]],
    target: float,
    inflow: float,
    limits: tuple[float, float],
    tolerance: float,
    iterations: int,
) -> Iterator[dict[str, Any]]:
    """Newton's method on ``measure(inflow) = (frequency, slope)``; yields each iteration.

    A wake is sensitive, so its slope can be far off. Frequencies are nearly proportional to the
    inflow, so the slope is held near that ratio, and each step stays inside the interval known to
    hold the target.
    """
    require_positive("the target", target)
    require_positive("the tolerance", tolerance)
    require_count("iterations", iterations)
    low, high = limits
    if not low <= inflow <= high:
        raise ValueError(f"start from an inflow between {low:g} and {high:g}; got {inflow:g}")
    tried: dict[float, float] = {}
    for _ in range(iterations):
        frequency, slope = measure(inflow)
        reached = abs(frequency - target) <= tolerance * target
        yield {"inflow": inflow, "frequency": frequency, "slope": slope, "reached": reached}
        if reached:
            return
        tried[inflow] = frequency
        low, high = (inflow, high) if frequency < target else (low, inflow)
        if low == high:
            raise ValueError(
                f"the target {target:g} is out of reach: an inflow of {inflow:g}, the solver's "
                f"limit, gives {frequency:.3g}"
            )
        if {low, high} <= tried.keys() and high - low < _NARROW * tolerance * inflow:
            raise ValueError(
                f"the target {target:g} lies in a gap: between inflows {low:.4f} and {high:.4f} "
                f"the frequency jumps from {tried[low]:.3g} to {tried[high]:.3g}; aim outside "
                "it, or allow a wider tolerance"
            )
        usual = frequency / inflow
        slope = max(usual / _SLOPE_RANGE, min(slope, usual * _SLOPE_RANGE)) if slope > 0 else usual
        change = (target - frequency) / slope
        change = max(-_LARGEST_CHANGE * inflow, min(change, _LARGEST_CHANGE * inflow))
        inflow = max(low, min(inflow + change, high))
        inflow = (low + high) / 2 if inflow in tried else inflow


def inflow_limits(solver: Solver) -> tuple[float, float]:
    """The positive speeds that the solver is meant for."""
    slowest, fastest = sorted(_channel_of(solver).inflow)
    if fastest <= 0:
        raise ValueError("control needs a solver that was trained on positive inflows")
    return max(slowest, fastest / 10), fastest


def control(
    solver: Solver,
    target: float,
    inflow: float,
    tolerance: float,
    iterations: int,
    settling: int,
    say: Callable[[str], None],
    classical: bool = True,
    method: str | None = None,
) -> Report:
    """The whole experiment. ``say`` gets a line for each iteration.

    With ``classical``, that solver then measures the frequency at the inflow that was reached.
    """
    limits, history = inflow_limits(solver), []

    def measure(speed: float) -> tuple[float, float]:
        return frequency_and_slope(solver, speed, settling=settling, method=method)

    with nk.record_backends() as calls:
        for row in steer(measure, target, inflow, limits, tolerance, iterations):
            history.append(row)
            say(
                f"iteration {len(history)}: inflow {row['inflow']:.4f} gives frequency "
                f"{row['frequency']:.3f}"
            )
    last, backends = history[-1], sorted({backend for _, backend in calls})
    report = Report(
        target=target, **last, iterations=len(history), history=history, backends=backends
    )
    report.tables.append(
        Table(
            f"An inflow of {last['inflow']:.4f} sheds {last['frequency']:.3f} times in 200 steps, "
            f"{percent(abs(last['frequency'] / target - 1))} from the target, after "
            f"{len(history)} iteration(s) (back end: {', '.join(backends)})."
        )
    )
    if classical and last["reached"] and method is None:
        say("checking with the classical solver")
        true = classical_frequency(_channel_of(solver), last["inflow"], settling)
        missed = abs(true / target - 1)
        report.update(classical_frequency=true, confirmed=missed <= tolerance)
        verdict = "confirms it" if report["confirmed"] else "does NOT confirm it"
        line = f"The classical solver {verdict}: {true:.3f}, {percent(missed)} from the target."
        report.tables.append(Table(line))
    for name, unit, levels in (
        ("frequency", "cycles per 200 steps", [target]),
        ("inflow", "speed", []),
    ):
        curve = range(1, len(history) + 1), [row[name] for row in history]
        report.charts.append(Chart(name, "iteration", unit, {name: curve}, "", levels))
    return report
