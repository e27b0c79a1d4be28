"""``evaluate``: a solver's accuracy, as its problem measures it, and its cost."""

from typing import Any

from torch import Tensor

import nstagger_kernels as nk

from ..limits import require_count
from ..problems import assessment
from ..report import Report, Table
from ..runtime.solver import Solver
from . import cost, race


def evaluate(
    solver: Solver,
    *,
    count: int | None = None,
    seed: int = 0,
    steps: int | None = None,
    truth: Tensor | None = None,
    every: int | None = None,
    speed: bool = False,
    **options: Any,
) -> Report:
    """Measure a solver on unseen states. Printing the report gives what ``nstagger evaluate`` does.

    Most problems give relative L2 errors per field: ``error_k`` at the last step, ``error_1`` after
    one network call, the same for trivial ``baselines``, the whole ``trajectory``, and
    ``error_all`` over all its frames together. ``error_variation`` is the last step's error over
    the field's variation about its mean. A chaotic flow also has ``statistics``: energy, spectrum
    and correlation time. Without ``truth``, a channel gives residuals and
    shedding frequencies per kind of scene, in ``scenes``.
    Every report has ``steps``, ``backends`` and, where they can be counted, ``gmacs``.

    Args:
        count: How many unseen states to draw, with ``seed``: by default 16; 100 for the
            ``torus`` solvers; 5 per kind of scene.
        steps: By default, the horizon of training, or all of ``truth``.
        truth: Trajectories ``(N, T, C, *grid)``, ``every`` steps apart, to use in place of drawn
            states and the classical solver.
        speed: Also time the solver, in ``speed``, and race it against the cheapest classical
            method that is as accurate, in ``race``.
        options: The problem's own, such as a channel's ``inflow``.
    """
    problem = solver.problem
    if count is not None:
        require_count("count", count)
    with nk.record_backends() as calls:
        if truth is None:
            report = problem.judge.assess(solver, count, seed, steps, **options)
        else:
            options.pop("classical", None)  # the truth takes its place
            for name in (name for name, value in options.items() if value is not None):
                raise ValueError(f"{name} does not apply with truth; leave it out")
            truth = _requested(truth, every, count, steps).to(solver.device)
            report = assessment.against(solver, truth, every or 1)
    report["backends"] = sorted({backend for _, backend in calls})
    joint = solver.stepper.joint_frames
    if gmacs := cost.gmacs(solver.model, problem.shape, report["steps"], joint_frames=joint):
        report["gmacs"] = gmacs
        counts = ", ".join(f"{name} {value:.3g}" for name, value in gmacs.items())
        options = solver.stepper.options
        passes = options.get("passes", 1) + options.get("spare_passes", 0)
        scope = f", for one pass of up to {passes}" * (passes > 1)
        report.tables.append(Table(f"GMACs (1e9){scope}: {counts}"))
    if (
        speed
        and (drawn := problem.judge.yardstick.race_states(problem, report, seed, truth)) is not None
    ):
        states = drawn.to(solver.device)
        cost.add_speed_ups(report, solver, states[:1])
        _add_race(report, solver, states)
    elif speed:
        report.tables.append(Table("There is no race: this flow has no error to hold a rival to."))
    report.tables.append(Table(f"Back end: {', '.join(report['backends'])}"))
    return report


def _add_race(report: Report, solver: Solver, states: Tensor) -> None:
    """A chaotic flow is raced while it is on its trajectory: for half its correlation time."""
    steps, period = report["steps"], solver.stepper.steps
    if "statistics" in report:
        time = min(field["correlation time"] for field in report["statistics"]["solver"].values())
        report["steps"] = period * max(1, int(time / solver.problem.dt / 2 / period))
    race.add_race(report, solver, states)
    report["steps"] = steps


def _requested(truth: Tensor, every: Any, count: int | None, steps: int | None) -> Tensor:
    require_count("every", every)
    if truth.dim() < 4 or truth.shape[1] < 2 or not truth.isfinite().all():
        raise ValueError(
            f"truth needs two or more finite frames, (N, T, C, *grid); got {tuple(truth.shape)}"
        )
    last = (truth.shape[1] - 1) * every
    if steps is not None and (steps % every or not 0 < steps <= last):
        raise ValueError(
            f"the truth has frames {every} steps apart up to step {last}, and none at step "
            f"{steps}; ask for one of those"
        )
    if count is not None and count > len(truth):
        raise ValueError(f"the truth has {len(truth)} sample(s), not {count}; ask for fewer")
    return truth[:count, : None if steps is None else steps // every + 1]
