"""``Experiment``: one tab's simulations, led by its wishes."""

import collections
import math
import time
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..runtime.simulation import Simulation
from ..runtime.solver import RolloutError, Solver
from .messages import Wishes
from .stage import Stage

_KEPT_ROWS = 6000
# A gauge keeps all that it sees, so after this many steps the run goes on with a new one.
_STEPS_A_GAUGE = 240
_TIMED_FRAMES = 60
# The residual and the figures are renewed this often, or so seldom that they take this share.
_REVIEW_SECONDS, _REVIEW_SHARE = 0.25, 0.1
_FAILURES = ValueError, FloatingPointError, NotImplementedError


class _Run:
    """One engine's simulation, with its recent rows and timings."""

    states: Tensor
    _simulation: Simulation

    def __init__(self, stage: Stage, name: str, states: Tensor, step: int) -> None:
        self.stage, self.name, self.step = stage, name, step
        self._rows, self._row_count = np.empty((_KEPT_ROWS, 2 + len(stage.columns))), 0
        # A network makes several frames in one call, so whole calls are timed.
        together = max(1, stage.period // stage.stride)
        self._seconds: Any = collections.deque(maxlen=-(-_TIMED_FRAMES // together) * together)
        self.change(states)

    def change(self, states: Tensor) -> None:
        self._begin(states)
        self.first, self.changed_at = states, self.step
        self._before: Tensor | None = None
        self._review: dict[str, Any] = {}
        self._review_due = 0.0

    def advance(self) -> None:
        stage, began = self.stage, time.perf_counter()
        states = next(self._simulation)
        self._seconds.append(time.perf_counter() - began)
        if not states.isfinite().all():
            raise FloatingPointError("its values are no longer finite")
        self._before, self.states, self.step = self.states, states, self.step + stage.stride
        readings = self._simulation.readings()
        if self._row_count == _KEPT_ROWS:
            self._rows[:-1] = self._rows[1:]
        self._row_count = min(self._row_count + 1, _KEPT_ROWS)
        moment = readings.columns["time"][-1:] if "time" in readings.columns else None
        lag = 0 if moment is None else self._simulation.step * stage.problem.dt - moment[0]
        row = self.step, self.step * stage.problem.dt - lag, *stage.row(states, readings)
        self._rows[self._row_count - 1] = row
        if readings and self._simulation.step >= _STEPS_A_GAUGE:
            self._begin(states)

    def shown(self, wishes: Wishes) -> dict[str, Any]:
        stage, names = self.stage, ("step", "time", *self.stage.columns)
        columns = dict(zip(names, self._rows[: self._row_count].T, strict=True))
        if wishes.paused or time.perf_counter() >= self._review_due:
            began, is_since = time.perf_counter(), columns["step"] > self.changed_at
            self._review = self._reviewed({name: x[is_since] for name, x in columns.items()})
            spent = time.perf_counter() - began
            self._review_due = began + max(_REVIEW_SECONDS, spent / _REVIEW_SHARE)
        velocity = None
        if (psi := stage.stream_function(self.states)) is not None:
            along, across = np.gradient(psi.numpy())
            velocity = [across, -along]
        return self._review | {
            "engine": self.name,
            "picture": stage.picture(self.states, wishes.field),
            "velocity": velocity,
            "columns": columns,
        }

    def _begin(self, states: Tensor) -> None:
        simulation = Simulation(self.stage.engines[self.name], states, every=self.stage.stride)
        self.states, self._simulation = next(simulation), simulation

    def _reviewed(self, columns: dict[str, np.ndarray]) -> dict[str, Any]:
        stage, seconds, steps = self.stage, self._seconds, self.step - self.changed_at
        return {
            "seconds": sum(seconds) / len(seconds) / stage.stride if seconds else None,
            "residual": self._residual(),
            "figures": stage.figures(self.states, columns, steps, self._review.get("figures", {})),
            "doubts": stage.doubts(self.first, self.states, steps)
            if self.name == "network"
            else [],
        }

    def _residual(self) -> float | None:
        """Its root mean square, between two frames of this engine that are one step apart."""
        stage, before, after = self.stage, self._before, self.states
        if before is None:
            return None
        if stage.stride > 1:
            try:
                before, after = self._neighbours(before if self.name == "network" else after)
            except _FAILURES:  # the run itself will soon say why
                return None
        residual = stage.problem.residual(torch.stack([before, after], 1))
        size = stage.problem.space.on_free_points(residual).square().mean().sqrt().item()
        return size if math.isfinite(size) else None

    @torch.no_grad()
    def _neighbours(self, states: Tensor) -> tuple[Tensor, ...]:
        """The last two frames of one more step or call. Staggered runs begin a step apart."""
        engine = self.stage.engines[self.name]
        if isinstance(engine, Solver) and engine.stepper.frames_per_call == engine.stepper.steps:
            return torch.cat([states[:, None], engine.stepper.frames(states)], 1).unbind(1)[-2:]
        pair = tuple(Simulation(self.stage.engines["classical"], states, 1))
        return engine.stepper(torch.cat(pair)).split(1) if isinstance(engine, Solver) else pair


class Experiment:
    """A refused scene or a failed step halts it, until the wishes change.

    Attributes:
        trouble: Why it has halted: its ``kind``, ``refused`` or ``failed``, and a ``text``.
    """

    wishes: Wishes

    def __init__(self, stage: Stage) -> None:
        self.stage = stage
        self.trouble: dict[str, str] | None = None
        self._runs: list[_Run] = []
        self._running: Wishes | None = None  # the last wishes that were not refused
        self._failure: dict[str, str] | None = None
        self._about: dict[str, Any] = {}
        self._limits: dict[str, tuple[float, float]] = {}

    def heed(self, wishes: Wishes) -> None:
        self.wishes = wishes
        try:
            self._take_up(wishes, self._running)
        except _FAILURES as error:
            self.trouble = {"kind": "refused", "text": str(error)}
        else:
            self._running = wishes
            if self.stage.leaps and self.may_go_on and not wishes.paused:
                self.advance()  # or the start would flash up at each move of a slider

    @property
    def may_go_on(self) -> bool:
        return not self.trouble and not (self.stage.leaps and self._runs[0].step)

    def advance(self) -> None:
        for run in self._runs:
            try:
                run.advance()
            except _FAILURES as error:
                # A rollout's own advice is for scripts, and its doubts are shown already.
                is_lost = isinstance(error, RolloutError)
                text = f"it diverged after step {run.step}" if is_lost else str(error)
                self.trouble = self._failure = {"kind": "failed", "engine": run.name, "text": text}
                return

    def frame(self) -> dict[str, Any]:
        wishes = self.wishes
        steps = max((run.step - run.changed_at for run in self._runs), default=0)
        runs: list[dict[str, Any]] = [
            run.shown(wishes) | {"command": self.stage.command(run.name, wishes, steps)}
            for run in self._runs
        ]
        return {
            "serial": wishes.serial,
            "trouble": self.trouble,
            "runs": runs,
            "step": self._runs[0].step if runs else 0,
            "changedAt": self._runs[0].changed_at if runs else 0,
            "field": wishes.field,
            "limits": self._colour_limits([run["picture"] for run in runs]),
            "about": self._about,
        }

    def _take_up(self, wishes: Wishes, before: Wishes | None) -> None:
        stage = self.stage
        is_changed = before is None or wishes.scene != before.scene
        has_ended = self._failure or stage.leaps
        if (
            before is None
            or (wishes.resets, wishes.seed) != (before.resets, before.seed)
            or (has_ended and (is_changed or wishes.engines != before.engines))
        ):
            states = stage.start(wishes)
            self._runs = [_Run(stage, name, states, 0) for name in wishes.engines]
            self._limits, self._failure, is_changed = {}, None, True
        else:
            known, lead = {run.name: run for run in self._runs}, self._runs[0]
            starts = {name: known.get(name, lead).states for name in wishes.engines}
            if is_changed:
                starts = {name: stage.changed(states, wishes) for name, states in starts.items()}
                for name in filter(known.get, starts):
                    known[name].change(starts[name])
            self._runs = [
                known.get(name) or _Run(stage, name, states, lead.step)
                for name, states in starts.items()
            ]
        if is_changed:
            self._about = stage.about(self._runs[0].states, wishes)
        self.trouble = self._failure

    def _colour_limits(self, pictures: list[np.ndarray]) -> tuple[float, float]:
        """Unless the stage fixes them, they glide after the values, but for the outermost 1%."""
        field = self.wishes.field
        if fixed := self.stage.limits(field, self.wishes):
            return fixed
        values = np.concatenate([[], *(each[::2, ::2].ravel() for each in pictures)])
        values = values[np.isfinite(values)]
        low, high = np.percentile(values, (1, 99)).tolist() if len(values) else (0.0, 1.0)
        earlier, size = self._limits.get(field), max(-low, high)
        is_signed = low < -0.1 * size < high or (earlier and earlier[0] == -earlier[1] != 0)
        if is_signed:
            low, high = -1.2 * size, 1.2 * size
        if earlier and (earlier[0] == -earlier[1]) == (low == -high):
            low, high = (
                0.9 * old + 0.1 * new for old, new in zip(earlier, (low, high), strict=True)
            )
        self._limits[field] = low, high
        return low, high
