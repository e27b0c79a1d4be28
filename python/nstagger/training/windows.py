"""The inputs of training: windows of ``s_T`` consecutive frames."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..limits import require_memory
from ..nn import Stagger
from ..nn.stepper import Stepper
from ..runtime.executors import Step
from .config import Config
from .loss import linked_mean

# Training samples with seeds from here up; evaluation keeps below, so their states never meet.
FIRST_TRAINING_SEED = 2**31
_POINTS_PER_SOLVE = 1 << 16


@dataclass
class Windows:
    """
    Attributes:
        frames: Each frame that some window needs, once, as lanes ``(F, S, C, *coarse)``.
        index: Per window, the rows of ``frames`` that hold its inputs, its last frame, then its
            labels if there are any.
    """

    frames: Tensor
    index: Tensor
    predicted: int

    def __len__(self) -> int:
        return len(self.index)

    def batch(self, chosen: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        """Inputs, last frames and labels, each ``(B, frames, S, C, *coarse)``."""
        frames, count = self.frames[self.index[torch.from_numpy(chosen)]], self.predicted
        return frames[:, :count], frames[:, count : count + 1], frames[:, count + 1 :]

    def scales(self, period: int) -> tuple[Tensor, Tensor, Tensor]:
        """Per channel: a state's rms, the rms of its change over ``period``, its largest value."""

        def per_channel(lanes: Tensor) -> Tensor:
            return lanes.transpose(0, 2).flatten(1)

        some = self.index[:: math.ceil(len(self) / 256)]
        first = self.frames[some[:, 0]]
        # A window of one frame spans no time, but the frame after it is stored next to it.
        later = self.frames[some[:, self.predicted] if period > 1 else some[:, 0] + 1]
        change = (later - first) * period / max(period - 1, 1)
        largest = torch.stack([per_channel(part).abs().amax(1) for part in self.frames.split(256)])
        found = [per_channel(x).double().square().mean(1).sqrt().float() for x in (first, change)]
        state, increment, peak = (torch.where(x > 0, x, 1.0) for x in (*found, largest.amax(0)))
        return state, increment, peak


class SolvedWindows:
    """Training on windows that the classical solver or a file supplies, and that never change."""

    def __init__(self, config: Config, stepper: Stepper) -> None:
        self._config, self._stepper = config, stepper

    def prepare(self, progress: Callable[[int, int], None], is_new: bool) -> None:
        stepper = self._stepper
        self.windows = make_windows(self._config, stepper.model, progress)
        if is_new:
            buffers = stepper.state_scale, stepper.increment_scale, stepper.largest_state
            scales = self.windows.scales(self._config.model.temporal_factor)
            # Trained weights hold only at the scales that they were trained with.
            first = 2 if self._config.training.start_from else 0
            for buffer, scale in zip(buffers[first:], scales[first:], strict=True):
                buffer.copy_(scale.view(buffer.shape))
            pieces = (stepper.model.merge(part) for part in self.windows.frames.split(64))
            stepper.steepest_state.copy_(max(map(stepper.steepness, pieces)))

    def choose(self, random: np.random.Generator, steps_done: int) -> np.ndarray:
        return random.integers(len(self.windows), size=self._config.training.batch)

    def losses(self, step: Step, chosen: np.ndarray) -> Tensor:
        """One per window. Each input frame advances by ``s_T``, so the first follows the last."""
        problem, settings = self._config.problem, self._config.training
        device = self._stepper.largest_state.device
        inputs, last, labels = (x.to(device, non_blocking=True) for x in self.windows.batch(chosen))
        predicted = step(inputs.flatten(0, 1), None).unflatten(0, inputs.shape[:2])
        lanes = torch.cat([last, predicted], 1)
        squares = problem.lane_loss(lanes, self._stepper.model, settings.smoothing)
        losses = linked_mean(squares, settings.link_weight)
        if settings.supervised_weight:
            misfit = (predicted - labels) / problem.dt  # in the residual's units
            losses = losses + settings.supervised_weight * misfit.square().flatten(1).mean(1)
        return losses

    def finish_step(self, chosen: np.ndarray, own: slice, steps_done: int) -> None:
        """Predictions are not kept."""

    def tensors(self) -> dict[str, Tensor]:
        """None: a resumed run makes the same windows again."""
        return {}

    def restore(self, tensors: dict[str, Tensor]) -> None:
        """See :meth:`tensors`."""


def make_windows(config: Config, model: Stagger, progress: Callable[[int, int], None]) -> Windows:
    data, period, predicted = config.data, config.model.temporal_factor, config.predicted_frames
    offsets = [*range(predicted), period - 1]
    if config.training.supervised_weight:
        offsets += range(period, period + predicted)
    span = max(*offsets, 1)
    count, frames_available, source = _trajectories(config)
    last_start = min(data.horizon - period, frames_available - 1 - span)
    if last_start < 0:
        raise ValueError(
            f"{data.file} has {frames_available} frame(s) a trajectory, but a window needs "
            f'{span + 1}; lower temporal_factor, or set data.use = "initial_states"'
        )

    points = config.problem.channels * math.prod(config.problem.shape)
    at_once = max(1, _POINTS_PER_SOLVE // points)
    # Where a flow forgets its start, late frames are alike, and most trajectories can end early.
    shares = {
        begin: (min(begin + at_once, count) / count) ** data.shortening
        for begin in range(0, count, at_once)
    }
    most = sum(
        min(at_once, count - begin)
        * min(last_start + span + 1, math.ceil(data.windows * share) * (len(offsets) + 1))
        for begin, share in shares.items()
    )
    size = 4 * points * most + 8 * count * data.windows * len(offsets)
    require_memory(size, "the training windows", "lower data.trajectories or data.windows")

    random = np.random.default_rng([config.training.seed, 0])
    lane_shape = model.split(torch.zeros(1, config.problem.channels, *config.problem.shape)).shape[
        1:
    ]
    frames, index, used = torch.empty(most, *lane_shape), [], 0
    for begin, share in shares.items():
        progress(begin, count)
        members, windows = min(at_once, count - begin), math.ceil(data.windows * share)
        strata = (np.arange(windows) + random.random(windows)) / windows
        starts = (strata * share * (last_start + 1)).astype(int)
        starts[0] = 0  # every rollout begins here, at the very edge of the data
        wanted = starts[:, None] + np.array(offsets)
        numbers = np.union1d(wanted, starts + 1) if period == 1 else np.unique(wanted)
        block = frames[used : used + members * len(numbers)].unflatten(0, (members, len(numbers)))
        for position, frame in enumerate(source(begin, members, numbers.tolist())):
            block[:, position] = model.split(frame.float())
        rows = (
            used + len(numbers) * np.arange(members)[:, None, None] + numbers.searchsorted(wanted)
        )
        index.append(torch.from_numpy(rows).flatten(0, 1))
        used += members * len(numbers)
    progress(count, count)
    return Windows(frames[:used], torch.cat(index), predicted)


def _trajectories(
    config: Config,
) -> tuple[int, int, Callable[[int, int, list[int]], Iterator[Tensor]]]:
    """How many there are, how long they are, and a way to get some frames of some of them."""
    problem, data, endless = config.problem, config.data, 2**62
    if data.file is None:

        def sampled(begin: int, members: int, numbers: list[int]) -> Iterator[Tensor]:
            seed = FIRST_TRAINING_SEED + (config.training.seed * 1_000_003 + begin) % 2**31
            return problem.frames_at(problem.sample(members, seed), numbers)

        return data.trajectories, endless, sampled

    from ..io.states import StateFile

    file = StateFile(data.file, data.key, data.layout, problem, consecutive=data.use == "frames")

    def stored(begin: int, members: int, numbers: list[int]) -> Iterator[Tensor]:
        samples = slice(begin, begin + members)
        if data.use == "frames":
            return (file.states(samples, number) for number in numbers)
        return problem.frames_at(file.states(samples, 0), numbers)

    length = file.frame_count if data.use == "frames" else endless
    return min(data.trajectories, file.sample_count), length, stored
