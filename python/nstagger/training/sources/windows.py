"""Training on windows of ``s_T`` consecutive frames, from the classical solver or from a file."""

import hashlib
import math
import warnings
from collections.abc import Iterator
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ...classical.method import quick_frames
from ...io.states import StateFile
from ...limits import memory_limit, require_memory
from ...problems.seeds import FIRST_TRAINING_SEED
from .base import Batch, Progress, Source, uploaded
from .file_frames import FileFrames, LanesOnDisk

_POINTS_PER_SOLVE = 1 << 16
# A GPU holds the windows itself up to this size. Larger sets stay on the host.
_MOST_BYTES_ON_DEVICE = 2 << 30


class SolvedWindows(Source):
    """They never change, and a resumed run makes them again.

    Attributes:
        frames: Each frame that some window needs, once, as lanes ``(F, S, C, *coarse)``. A file's
            frames stay on disk if they would take over half of the memory.
        index: Per window, the rows of ``frames`` that hold its inputs, its last frame, then its
            labels if there are any.
    """

    settings: ClassVar[tuple[str, ...]] = (
        *("data.windows", "data.shortening", "data.file", "data.key", "data.layout", "data.use"),
        *("training.predicted_frames", "training.supervised_weight"),
    )
    frames: Tensor | LanesOnDisk
    index: Tensor

    @property
    def _inputs(self) -> int:
        return 1 if self._stepper.joint_frames else self._config.predicted_frames

    @property
    def _span(self) -> int:
        """Time steps from a window's first frame to its last."""
        return self._stepper.steps - self._stepper.frames_per_call

    def prepare(self, progress: Progress, is_new: bool) -> None:
        stepper, device = self._stepper, self._stepper.largest_state.device
        rows = self._make_windows(progress)
        if isinstance(self.frames, Tensor) and self.frames.nbytes <= _MOST_BYTES_ON_DEVICE:
            self.frames, self.index = self.frames.to(device), self.index.to(device)
        if not is_new:
            return
        count = min(256, max(1, memory_limit() // (64 * self.frames[self.index[0, :1]].nbytes)))
        # Trained weights hold only at the scales that they were trained with.
        if not self._config.training.start_from:
            stride = math.ceil(len(self.index) / count)
            # A stride of whole trajectories would centre on their first frames alone.
            while self._config.model.centred and math.gcd(stride, self._config.data.windows) > 1:
                stride += 1
            some = self.index[::stride]
            # A window of one frame spans no time, but the frame after it is stored next to it.
            ends = some[:, 0], some[:, self._inputs] if self._span else some[:, 0] + 1
            first, later = self.frames[torch.stack(ends, 1)].unbind(1)
            change = (later - first) * stepper.steps / max(self._span, 1)
            self._fit_scales(first, change)
        for number, part in enumerate(
            torch.arange(rows, device=self.index.device).split(min(64, count))
        ):
            stepper.fit_range(
                stepper.model.merge(self.frames[part].to(device)), memory=min(number, 1)
            )

    def choose(self, random: np.random.Generator, steps_done: int) -> np.ndarray:
        """For ``data.noise``, a random multiple of the windows' count makes each entry a seed."""
        batch = self._config.training.batch
        windows = random.integers(len(self.index), size=batch)
        if not self._config.data.noise:
            return windows
        return windows + len(self.index) * random.integers(2**31, size=batch)

    def batch(self, chosen: np.ndarray) -> Batch:
        rows = self.index[uploaded(torch.from_numpy(chosen % len(self.index)), self.index.device)]
        frames, count, device = self.frames[rows], self._inputs, self._stepper.largest_state.device
        frames = frames if frames.device == device else uploaded(frames, device)
        model = self._stepper.model
        if self._config.data.noise:
            clean = model.merge(frames[:, :count].flatten(0, 1))
            noisy = self._disturbed(clean, *map(np.random.default_rng, chosen.tolist()))
            frames[:, :count] = model.split(noisy).unflatten(0, (-1, count))
        return frames[:, :count], frames[:, count : count + 1], frames[:, count + 1 :]

    def _make_windows(self, progress: Progress) -> int:
        """Returns how many frames they have."""
        config, stepper = self._config, self._stepper
        data, problem = config.data, stepper.problem
        offsets = [*range(self._inputs), self._span]
        if config.training.supervised_weight:
            offsets += range(
                self._span + 1, self._span + 1 + self._inputs * stepper.frames_per_call
            )
        reach = max(*offsets, 1)
        file = self._open_file(reach)
        count = data.trajectories if file is None else min(data.trajectories, file.sample_count)
        last_start = data.horizon - stepper.steps
        if file is not None and data.use == "frames":
            last_start = min(last_start, file.frame_count - 1 - reach)

        points = problem.channels * math.prod(problem.shape)
        at_once = max(1, _POINTS_PER_SOLVE // points)
        # Where a flow forgets its start, late frames are alike, and most trajectories end early.
        shares = {
            begin: (min(begin + at_once, count) / count) ** data.shortening
            for begin in range(0, count, at_once)
        }
        most = sum(
            min(at_once, count - begin)
            * min(last_start + reach + 1, math.ceil(data.windows * share) * (len(offsets) + 1))
            for begin, share in shares.items()
        )
        source = FileFrames(file, points, at_once) if file and data.use == "frames" else None
        kept = 0 if source and 8 * points * most > memory_limit() else most
        size = 4 * points * kept + 8 * count * data.windows * len(offsets)
        require_memory(size, "the training windows", "lower data.trajectories or data.windows")

        random, digest = np.random.default_rng([config.training.seed, 0]), hashlib.sha256()
        lanes = stepper.model.split(torch.zeros(1, problem.channels, *problem.shape))
        frames, used = torch.empty(kept, *lanes.shape[1:], dtype=torch.float32), 0
        index, places = [], []
        for begin, share in shares.items():
            progress(begin, count)
            members, windows = min(at_once, count - begin), math.ceil(data.windows * share)
            strata = (np.arange(windows) + random.random(windows)) / windows
            starts = (strata * share * (last_start + 1)).astype(int)
            starts[0] = 0  # every rollout begins here, at the very edge of the data
            wanted = starts[:, None] + np.array(offsets)
            numbers = np.unique(wanted) if self._span else np.union1d(wanted, starts + 1)
            block = frames[used : used + members * len(numbers)]
            samples = range(begin, begin + members)
            trajectories = self._trajectories(file, source, digest, samples, numbers.tolist())
            for position, frame in enumerate(trajectories):
                if kept:
                    block[position :: len(numbers)] = stepper.model.split(frame.float()).cpu()
            places.append(np.stack(np.meshgrid(samples, numbers, indexing="ij"), -1).reshape(-1, 2))
            firsts = used + len(numbers) * np.arange(members)[:, None, None]
            index.append(torch.from_numpy(firsts + numbers.searchsorted(wanted)).flatten(0, 1))
            used += members * len(numbers)
        progress(count, count)
        self.frames, self.index = frames[:used], torch.cat(index)
        if source and not kept:
            self.frames = LanesOnDisk(source, np.concatenate(places), stepper.model.split)
        self.fingerprint = None if file is None else digest.hexdigest()
        return used

    def _open_file(self, reach: int) -> StateFile | None:
        data = self._config.data
        if data.file is None:
            return None
        file = StateFile(data.file, data.key, data.layout, self._stepper.problem)
        if file.sample_count < data.trajectories:
            warnings.warn(
                f"data.trajectories is {data.trajectories}, but {data.file} has "
                f"{file.sample_count} sample(s), so training uses those",
                stacklevel=2,
            )
        if data.use != "frames":
            return file
        if file.frame_count <= reach:
            raise ValueError(
                f"{data.file} has {file.frame_count} frame(s) a trajectory, but a window needs "
                f'{reach + 1}; lower temporal_factor, or set data.use = "initial_states"'
            )
        file.steps_between_frames(1)
        if file.frame_count <= data.horizon - self._stepper.steps + reach:
            warnings.warn(
                f"data.horizon is {data.horizon}, but {data.file} has {file.frame_count} frames, "
                f"so the solver sees no state after step {file.frame_count - 1}; lower "
                "data.horizon",
                stacklevel=2,
            )
        return file

    def _trajectories(
        self,
        file: StateFile | None,
        source: FileFrames | None,
        digest: "hashlib._Hash",
        samples: range,
        numbers: list[int],
    ) -> Iterator[Tensor]:
        """These frames of those trajectories. What is read enters the digest."""
        problem, device = self._stepper.problem, self._stepper.largest_state.device
        if file is None:
            offset = (self._config.training.seed * 1_000_003 + samples.start) % 2**31
            states = problem.sample(len(samples), FIRST_TRAINING_SEED + offset)
            return quick_frames(problem, states.to(device), numbers)

        def read(number: int) -> Tensor:
            if source is None:
                states = file.states(slice(samples.start, samples.stop), number)
            else:
                states = file.checked(source.at([(sample, number) for sample in samples]), number)
            digest.update(states.float().numpy().data)
            return states

        return map(read, numbers) if source else quick_frames(problem, read(0).to(device), numbers)
