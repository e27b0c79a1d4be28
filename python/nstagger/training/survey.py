"""A few trajectories of a problem, and what they say of how to train on it."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..classical.frames import collect, divisors
from ..classical.method import quick_frames
from ..io.states import StateFile
from ..problems import Problem
from ..problems.seeds import FIRST_TRAINING_SEED
from . import factors
from .config import DataSettings
from .weighting import preconditioner

_TIMES, _FEWEST_STATES, _MOST_POINTS = 16, 2, 1 << 22
_TIMED_STATES, _TIMED_STEPS = 4, 8
# A solver that leaves torch shows no work, and is taken to write each value this often in a step.
_LEAST_WRITES = 20
_FEWEST_CALLS, _ABRUPT = 4, 10
# Of a field's change in a step.
_NO_DRIFT = 1e-3
# In cells, and the share of the response to it that a local equation may have far away.
_BUMP, _FAR = 3, 0.03


class _Work(TorchFunctionMode):
    """Counts the bytes that torch writes. Unlike a clock, it gives the same on every machine."""

    written = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and result._base is None and not result.is_sparse:
            self.written += result.nbytes
        return result


class Survey:
    """
    Args:
        budget: The bytes that the classical solver may write for it.

    Attributes:
        pairs: ``(states, times, 2, C, *shape)``: consecutive frames, spread over the horizon.
        work: The bytes written for one trajectory up to the horizon.
        available: How many trajectories there are, if a file holds them.
    """

    @torch.no_grad()
    def __init__(self, problem: Problem, data: DataSettings, budget: float) -> None:
        self.problem, self._data = problem, data
        self._file = file = data.file and StateFile(data.file, data.key, data.layout, problem)
        self._reads_frames = bool(file) and data.use == "frames"
        self.available = file.sample_count if file else math.inf
        self.horizon = data.horizon
        if file and self._reads_frames:
            self.horizon = min(self.horizon, max(1, file.frame_count - 1))
        values = problem.channels * math.prod(problem.shape)
        a_step = max(self._work_of_a_step(), 4 * _LEAST_WRITES * values)
        self.work = a_step * self.horizon
        most = min(factors.MOST_SNAPSHOTS // _TIMES, _MOST_POINTS // (_TIMES * values))
        count = int(min(self.available, max(_FEWEST_STATES, min(most, budget / self.work))))
        span = int(min(self.horizon, max(_TIMES, budget / (count * a_step))))
        starts = np.unique(np.linspace(0, span - 1, _TIMES).astype(int))
        numbers = np.union1d(starts, starts + 1)
        frames = collect(self._frames(count, numbers.tolist()), len(numbers)).float()
        if not frames.isfinite().all():
            raise ValueError(
                f"the classical solution is not finite by step {span}; lower data.horizon or dt, "
                "or check the equation"
            )
        self.pairs = frames[:, numbers.searchsorted(np.stack([starts, starts + 1], 1))]
        flow = self.pairs[:, :, :, : problem.flow_channels].double()
        grid = tuple(range(4, flow.dim()))
        spread, mean = torch.std_mean(flow, (0, 1, 2, *grid), keepdim=True)
        self._flow = (flow - mean) / spread.where(spread > 0, 1)

    def temporal_factor(self, largest_change: float = 0.6) -> int:
        """The most steps in which fields move and change little. If it can, it divides the horizon.

        The fastest fifth of the times is left out, since a rough start soon passes.

        Args:
            largest_change: In one call, as a share of a field's spread.
        """
        speed = np.quantile([factors.cells_a_frame(pair) for pair in self._flow.unbind(1)], 0.8)
        change = np.quantile(self._changes(), 0.8)
        cells = factors.LARGEST_REACH * min(self.problem.shape)
        most = min(cells / (speed + 1e-30), largest_change / (change + 1e-30))
        most = max(1, int(min(most, self.horizon / _FEWEST_CALLS)))
        fitting = max(d for d in divisors(self._data.horizon) if d <= most)
        return fitting if 3 * fitting >= most else most

    def starts_abruptly(self) -> bool:
        """Whether the first step changes a state far more than later ones do."""
        changes = self._changes()
        return bool(changes[0] > _ABRUPT * np.median(changes))

    def _changes(self) -> list[float]:
        """At each time: in one step, as a share of the spread, in the field that changes most."""
        return [_rms(pair.diff(dim=1)[:, 0]).max().item() for pair in self._flow.unbind(1)]

    def spatial_factors(self) -> tuple[int, ...]:
        """2 where the rank test would allow 4, since it speaks only for a linear model."""
        given = self.pairs[:, :, 0, self.problem.flow_channels :].flatten(0, 1).double()
        size = given.square().mean((0, *range(2, given.dim())), keepdim=True).sqrt()
        snapshots = torch.cat([self._flow[:, :, 0].flatten(0, 1), given / (size + 1e-30)], 1)
        shape = self.problem.shape
        if snapshots.any() and all(n % 4 == 0 and n >= 32 for n in shape):
            rank, kept = factors.rank_kept(snapshots)
            if factors.shows_the_rank(rank, len(snapshots)) and kept[(4,) * len(shape)] == rank:
                return (2,) * len(shape)
        return (1,) * len(shape)

    def change_beyond(self, modes: Sequence[int]) -> float:
        """The share of a step's change, in L2, that lies outside so many Fourier modes."""
        dims = tuple(range(-len(modes), 0))
        power = torch.fft.fftn(self._flow.diff(dim=2), dim=dims).abs().square()
        power = (power / power.sum((2, 3, *dims), keepdim=True)).nan_to_num().flatten(0, 3).sum(0)
        kept = power
        for dim, count in zip(dims, modes, strict=True):
            kept = kept.roll(count // 2, dim).narrow(dim, 0, min(count, kept.shape[dim]))
        return (1 - kept.sum() / power.sum()).nan_to_num().clamp(min=0).sqrt().item()

    @torch.no_grad()
    def is_local(self) -> bool:
        """Whether a smooth bump changes the residual only near itself, as no pressure would."""
        problem, state = self.problem, self.pairs[:1, -1, :1].double()
        cells = torch.stack(
            torch.meshgrid(*(torch.arange(n) - n // 2 for n in problem.shape), indexing="ij")
        )
        distance, bumped = cells.double().norm(dim=0), state.clone()
        flow = bumped[0, 0, : problem.flow_channels]
        size = flow.std(tuple(range(1, flow.dim())), keepdim=True)
        flow += 1e-3 * size * (-((distance / _BUMP) ** 2)).exp()
        before, after = (problem.residual(torch.cat([x, x], 1)) for x in (state, bumped))
        if before.shape[-distance.dim() :] != distance.shape:
            return False
        response = after - before
        return bool((response * (distance > 3 * _BUMP)).norm() <= _FAR * response.norm())

    def conserved(self) -> tuple[int, ...]:
        """The predicted channels whose sum no step changes."""
        change = self._flow.diff(dim=2).flatten(0, 2)
        drift = change.flatten(2).mean(2).abs().amax(0)
        return tuple((drift <= _NO_DRIFT * _rms(change)).nonzero()[:, 0].tolist())

    @torch.no_grad()
    def misfit_of_the_residual(self) -> float:
        """The error of a step that zeroes the residual, over the change in the classical one."""
        problem, pairs = self.problem, self.pairs[:_TIMED_STATES, -_TIMES // 2 :].flatten(0, 1)
        residual = problem.adapter.free_residual(pairs.double())[:, 0]
        error = problem.dt * preconditioner(problem, pairs[:, 0].double())(residual)
        change = pairs.diff(dim=1)[:, 0, : problem.flow_channels]
        return (_rms(error) / _rms(change)).nan_to_num(0, 0).max().item()

    def _work_of_a_step(self) -> float:
        if self._reads_frames:
            return 0
        states = next(self._frames(int(min(_TIMED_STATES, self.available)), [0]))
        steps = min(_TIMED_STEPS, self.horizon)
        frames = quick_frames(self.problem, states, [steps, 2 * steps])
        next(frames)  # the first steps also plan and check
        with _Work() as work:
            next(frames)
        return work.written / (steps * len(states))

    def _frames(self, count: int, numbers: Sequence[int]) -> Iterator[Tensor]:
        if not (file := self._file):
            return quick_frames(
                self.problem, self.problem.sample(count, FIRST_TRAINING_SEED), numbers
            )
        if self._reads_frames:
            return (file.states(slice(count), min(n, file.frame_count - 1)) for n in numbers)
        return quick_frames(self.problem, file.first_states(count), numbers)


def _rms(fields: Tensor) -> Tensor:
    """Per channel of ``(B, C, *shape)``."""
    return fields.transpose(0, 1).flatten(1).square().mean(1).sqrt()
