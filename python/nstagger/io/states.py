"""A data file as states of a problem, once it is seen to fit."""

import json
import math
import os
import warnings

import numpy as np
import torch
from torch import Tensor

from nstagger_kernels.shapes import format_shape

from ..problems import Problem
from ..problems.assessment import DEFAULT_COUNT
from ..problems.domain import Mesh
from ..problems.registry import describe
from .fields import FieldFile

# Across the edge of a periodic field, values step about as much as between their neighbours.
_LARGEST_SEAM = 4.0


class StateFile:
    def __init__(
        self,
        path: str | os.PathLike[str],
        key: str | None,
        layout: str | None,
        problem: Problem,
    ) -> None:
        self._file, self._problem = FieldFile(path, key, layout), problem
        self.sample_count, self.frame_count = self._file.shape[:2]
        self.chunk = self._file.chunk
        if misfits := self._misfits():
            raise ValueError(f"{self._file} does not fit {problem}: {'; '.join(misfits)}")

    def states(self, samples: slice, frame: int) -> Tensor:
        return self.checked(self.read(samples, slice(frame, frame + 1))[:, 0], frame)

    def read(self, samples: slice, times: slice) -> Tensor:
        """``(N, T, C, *grid)``, unchecked."""
        frames = self._file.read(samples, times)
        return frames.view(*frames.shape[:3], *self._problem.shape)

    def first_states(self, count: int) -> Tensor:
        self._require_samples(count)
        return self.states(slice(count), 0)

    def trajectories(
        self, count: int | None, steps: int | None, every: int, horizon: int
    ) -> Tensor:
        """``(N, T, C, *grid)``. By default the usual amounts, as far as the file has them."""
        self._require_samples(count or 1)
        last = (self.frame_count - 1) * every
        if steps is not None and steps > last:
            raise ValueError(
                f"{self._file} ends at step {last}, before step {steps}; ask for fewer"
            )
        if steps is None and last < horizon:
            warnings.warn(
                f"{self._file} ends at step {last}, before the horizon, {horizon}", stacklevel=2
            )
        wanted = max(1, min(last, horizon) // every) if steps is None else math.ceil(steps / every)
        samples = slice(count or min(DEFAULT_COUNT, self.sample_count))
        frames = self.read(samples, slice(min(wanted + 1, self.frame_count)))
        for number, states in enumerate(frames.unbind(1)):
            self.checked(states, number)
        return frames

    def steps_between_frames(self, claimed: int | None) -> int:
        """For a file that is to hold trajectories of the problem. Its times, its recorded problem
        and its first two frames must all agree with that, and with ``claimed``.
        """
        self._require_same_equation()
        if (time := self._file.axes.get("t")) is None:
            if claimed is None:
                raise ValueError(
                    f"{self._file} does not say how far apart its frames are; give --every"
                )
            self._compare_first_frames(claimed)
            return claimed
        if not time.is_even:
            gaps = np.diff(time.values)
            raise ValueError(
                f"the frames of {self._file} are from {gaps.min():g} to {gaps.max():g} apart; "
                "keep evenly spaced ones, or use the file for initial states only"
            )
        # dt has no unit. It counts seconds, unless the steps that are claimed show otherwise.
        dt = self._problem.dt
        in_seconds, in_own_unit = time.spacing / dt, time.spacing / time.unit / dt
        steps = claimed or max(1, round(in_seconds))
        if claimed and math.isclose(in_own_unit, claimed, rel_tol=1e-3):
            return claimed
        if not math.isclose(in_seconds, steps, rel_tol=1e-3):
            raise ValueError(
                f"the frames of {self._file} are {time.spacing:g}{' s' * (time.unit != 1)} apart, "
                f"not {steps} step(s) of dt={dt:g}; change dt, or use the file for initial states "
                "only" + ". If dt is in the file's own unit, give --every" * (time.unit != 1)
            )
        if not claimed and time.unit > 1 and in_own_unit > 0.999:
            raise ValueError(
                f"the frames of {self._file} are {steps} steps apart if dt is in seconds, and "
                f"{in_own_unit:g} if it is in the file's unit; give --every"
            )
        if not claimed and time.unknown_unit:
            message = f"{self._file} counts time in {time.unknown_unit!r}, taken as the unit of dt"
            warnings.warn(f"{message}; if that is right, give --every {steps}", stacklevel=2)
        return steps

    def checked(self, states: Tensor, frame: int) -> Tensor:
        try:
            self._problem.check_states(states)
        except ValueError as error:
            raise ValueError(f"{self._file}, frame {frame}: {error}") from None
        self._require_seamless(states)
        return states

    def _require_samples(self, count: int) -> None:
        if count > self.sample_count:
            raise ValueError(
                f"{self._file} has {self.sample_count} sample(s), not {count}; ask for fewer"
            )

    def _require_same_equation(self) -> None:
        recorded, problem = self._file.variable.problem, self._problem
        if recorded is None:
            return
        ours, theirs = (
            json.loads(json.dumps(describe(problem))),
            {**problem.stored_as.former_defaults, **recorded},
        )
        # Frames from a shorter time step are a better truth, and their spacing is checked apart.
        differences = [
            f"{key} {theirs[key]!r:.40}, not {value!r:.40}"
            for key, value in ours.items()
            if theirs.get(key, value) != value
            and key not in (*problem.stored_as.sampling_settings, "dt")
        ]
        if differences:
            raise ValueError(
                f"{self._file} was solved with {'; '.join(differences)}; make it again with this "
                "problem's settings, or use it for initial states only"
            )

    def _compare_first_frames(self, steps: int) -> None:
        if self.frame_count < 2:
            return
        first, second = (self.states(slice(1), frame) for frame in (0, 1))
        solved = next(self._problem.frames_at(first, [steps]))
        stored, expected = (torch.dist(later, first).item() for later in (second, solved))
        if torch.dist(second, solved) > 0.25 * expected + 1e-5 * first.norm():
            warnings.warn(
                f"the frames of {self._file} do not look {steps} step(s) of "
                f"dt={self._problem.dt:g} apart: the first changes by {stored:.3g} where the "
                f"equation gives {expected:.3g}. Check their spacing, the layout and the "
                "problem's settings",
                stacklevel=3,
            )

    def _misfits(self) -> list[str]:
        problem, space, known = self._problem, self._problem.space, self._file.variable
        channels, *grid = self._file.shape[2:]
        # An axis of one layer is no axis.
        sizes, found = {a: n for a, n in zip("xyz", grid, strict=False) if n > 1}, []
        if tuple(sizes.values()) != problem.shape:
            found.append(
                f"its grid is {format_shape(grid)}, not {format_shape(problem.shape)} (check "
                "layout, or resample)"
            )
        if channels != problem.channels:
            found.append(f"it has {channels} channels, not {problem.channels}")
        if known.periodic is not None and known.periodic != space.is_periodic:
            found.append(f"its boundaries are {'' if known.periodic else 'not '}periodic")
        for (name, n), ours in zip(sizes.items(), space.axes, strict=False):
            if (axis := self._file.axes.get(name)) is None or isinstance(space, Mesh):
                continue
            side = axis.spacing * ours._replace(points=n).cells
            # A file that declares its boundaries may count either the ends or the cells' centres.
            slack = 0.3 if known.periodic is None else 1.3
            if not axis.is_even:
                found.append(f"its {name} coordinates are not evenly spaced (resample it)")
            elif not space.in_cells and abs(side / ours.length - 1) > slack / n:
                found.append(
                    f"its domain is {side:.4g} long in {name}, not {ours.length:g} (rescale its "
                    "spacing, and check for a repeated end line)"
                )
        if (
            known.quantity
            and problem.stored_as.quantity
            and known.quantity != problem.stored_as.quantity
        ):
            found.append(f"it holds {known.quantity}, not {problem.stored_as.quantity}")
        return found

    def _require_seamless(self, states: Tensor) -> None:
        for axis, (name, ours) in enumerate(zip("xyz", self._problem.space.axes, strict=False), 2):
            if not ours.is_periodic:
                continue
            steps = (states - states.roll(1, axis)).movedim(axis, 0).flatten(1).norm(dim=1)
            if steps[0] > _LARGEST_SEAM * steps[1:].max():
                raise ValueError(
                    f"{self._file} jumps across the {name} boundary, so it is not periodic as "
                    f"{self._problem} is"
                )
            if steps[0] < 1e-4 * min(steps[1], steps[-1]):
                raise ValueError(
                    f"{self._file} repeats its first {name} line at the end; a periodic grid "
                    "holds x_i = i / N, so drop the last line"
                )
