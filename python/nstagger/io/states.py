"""A data file as states of a problem, once it is seen to fit."""

import math
import os

from torch import Tensor

from nstagger_kernels.shapes import format_shape

from ..problems import Problem
from .fields import FieldFile

# Across the edge of a periodic field, values step about as much as between their neighbours.
_LARGEST_SEAM = 4.0


class StateFile:
    """``consecutive`` demands frames one time step of the problem apart."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        key: str | None,
        layout: str | None,
        problem: Problem,
        consecutive: bool = False,
    ) -> None:
        self._file, self._problem = FieldFile(path, key, layout), problem
        self.sample_count, self.frame_count = self._file.shape[:2]
        if misfits := self._misfits():
            raise ValueError(f"{self._file} does not fit {problem}: {'; '.join(misfits)}")
        if consecutive:
            self.steps_between_frames(1)

    def states(self, samples: slice, frame: int) -> Tensor:
        states = self._file.read(samples, slice(frame, frame + 1))[:, 0]
        try:
            self._problem.check_states(states)
        except ValueError as error:
            raise ValueError(f"{self._file}, frame {frame}: {error}") from None
        if self._problem.periodic:
            self._require_seamless(states)
        return states

    def steps_between_frames(self, claimed: int | None) -> int:
        """From the file's own times if it has any; they must agree with ``claimed``."""
        stored, dt = self._file.variable.dt, self._problem.dt
        if stored is None:
            if claimed is None:
                raise ValueError(
                    f"{self._file} does not say how far apart its frames are; give --every"
                )
            return claimed
        steps = claimed or max(1, round(stored / dt))
        if not math.isclose(stored, steps * dt, rel_tol=1e-3):
            raise ValueError(
                f"the frames of {self._file} are {stored:g} apart, not {steps} step(s) of "
                f"dt={dt:g}; change dt, or use the file for initial states only"
            )
        return steps

    def _misfits(self) -> list[str]:
        problem, known = self._problem, self._file.variable
        channels, *grid = self._file.shape[2:]
        found = []
        if tuple(grid) != problem.shape:
            found.append(
                f"its grid is {format_shape(grid)}, not {format_shape(problem.shape)} (check "
                "layout, or resample)"
            )
        if channels != problem.channels:
            found.append(f"it has {channels} channels, not {problem.channels}")
        if known.periodic is not None and known.periodic != problem.periodic:
            found.append(f"its boundaries are {'' if known.periodic else 'not '}periodic")
        if known.extent and problem.unit_box and any(abs(side - 1) > 0.05 for side in known.extent):
            sides = " by ".join(f"{side:g}" for side in known.extent)
            found.append(f"its domain is {sides}, so its spacing is not that of the unit box")
        if known.quantity and problem.quantity and known.quantity != problem.quantity:
            found.append(f"it holds {known.quantity}, not {problem.quantity}")
        return found

    def _require_seamless(self, states: Tensor) -> None:
        for axis, name in zip(range(2, states.dim()), "xyz", strict=False):
            steps = (states - states.roll(1, axis)).movedim(axis, 0).flatten(1).norm(dim=1)
            if steps[0] > _LARGEST_SEAM * steps[1:].max():
                raise ValueError(
                    f"{self._file} jumps across the {name} boundary, so it is not periodic as "
                    f"{self._problem} is"
                )
            if steps[0] < 1e-5 * min(steps[1], steps[-1]) and states.select(axis, 0).any():
                raise ValueError(
                    f"{self._file} repeats its first {name} line at the end; a periodic grid "
                    "holds x_i = i / N, so drop the last line"
                )
