"""The flow of the FNO paper (Li et al., 2021), and the errors that others have published for it."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from ...classical.frames import frame_numbers
from ...classical.method import true_frames
from ...report import Report, Table, percent
from .. import assessment
from ..judge import Judge

_FLOW = {"grid": 64, "scheme": "spectral", "forcing": "default", "field_tau": 7, "field_alpha": 2.5}
_SIGMA = math.sqrt(2 * 7**3)
_END_TIME, _FLOWS = 10, 100
# In percent, by viscosity. From Zhang et al., "Monte Carlo Neural PDE Solver".
_PUBLISHED = {
    "MCNP, without labels": {1e-3: 1.77, 1e-4: 4.44, 1e-5: 6.54},
    "PINO, without labels": {1e-3: 1.19, 1e-4: 5.73, 1e-5: 8.95},
    "FNO, supervised": {1e-3: 1.42, 1e-4: 5.16, 1e-5: 7.59},
    "a spectral solver at 64x64": {1e-3: 0.10, 1e-4: 0.14, 1e-5: 1.52},
}


class TorusJudge(Judge):
    @functools.cached_property
    def is_benchmark(self) -> bool:  # type: ignore[override]
        return self.is_as_shipped and _is_theirs(self.problem)

    def assess(
        self,
        solver: assessment.Candidate,
        count: int | None,
        seed: int,
        steps: int | None,
        **options: Any,
    ) -> Report:
        if not self.is_benchmark or steps not in (None, _step_count(self.problem)):
            return super().assess(solver, count, seed, steps, **options)
        self.refuse(options | {"classical": None})
        return _benchmark(solver, count, seed)

    def baselines(self, states: Tensor, steps: int, every: int) -> dict[str, Tensor]:
        problem, trivial = self.problem, super().baselines(states, steps, every)
        if not self.is_as_shipped:
            return trivial
        start = torch.fft.rfft2(states.double())[:, None]
        decay = problem.decay(start)
        counts = torch.tensor(frame_numbers(steps, every), device=states.device).view(-1, 1, 1, 1)
        kept = ((1 - problem.dt / 2 * decay) / (1 + problem.dt / 2 * decay)) ** counts
        forced = torch.where(decay > 0, (1 - kept) / decay, counts * problem.dt)
        linear = start * kept + torch.fft.rfft2(problem._forcing(start)) * forced
        frames = torch.fft.irfft2(linear, s=problem.shape).to(states.dtype)
        return {**trivial, "drop advection": frames}


def _is_theirs(problem: Any) -> bool:
    return (
        all(getattr(problem, name) == value for name, value in _FLOW.items())
        and all(problem.viscosity in marks for marks in _PUBLISHED.values())
        and math.isclose(problem.field_sigma, _SIGMA, rel_tol=1e-4)
        and math.isclose(_step_count(problem) * problem.dt, _END_TIME)
    )


def _step_count(problem: Any) -> int:
    return _END_TIME * round(1 / problem.dt)


def _benchmark(solver: assessment.Candidate, count: int | None, seed: int) -> Report:
    problem, steps = solver.problem, _step_count(solver.problem)
    states = problem.initial_states(_FLOWS if count is None else count, seed).to(solver.device)
    every = steps // _END_TIME
    report = assessment.against(solver, true_frames(problem, states, steps, every), every)
    rows = [
        (name, percent(errors["omega"]["mean"]), percent(errors["omega"]["worst"]))
        for name, errors in report["error_all"].items()
    ]
    rows += [
        (f"published: {name}", f"{marks[problem.viscosity]:.2f}%", "")
        for name, marks in _PUBLISHED.items()
    ]
    title = (
        f"Error in omega over t = 1 to {_END_TIME} at viscosity {problem.viscosity:g}, on "
        f"{len(states)} flows, against a converged spectral solution:"
    )
    report.tables.insert(0, Table(title, ["", "mean", "worst flow"], rows))
    return report
