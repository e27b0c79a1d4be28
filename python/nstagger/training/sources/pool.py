"""Training on a pool of flows that the model itself advances (Wandel et al., 2021)."""

import math
from typing import ClassVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ...classical.method import method_of
from ...limits import require_memory
from ...problems.seeds import FIRST_TRAINING_SEED
from ...stepping import Stepper
from ..config import Config
from .base import Batch, Progress, Source, uploaded

# A flow this many times the usual size or steepness has gone wrong, and is drawn afresh.
_LOST = 2.0
# Finding the lost flows makes the host wait for a GPU, so there they sit out a few steps.
_LOOK_FOR_LOST_EVERY = 10
_STARTING_ITERATIONS = 200
_RANGE_MEMORY = 0.999


class Pool(Source):
    """Each entry is the newest frame of a flow on each of the time offsets that are predicted.

    New flows join at the pace that lets each live for ``data.horizon`` time steps. Once the pool
    is full, a newcomer replaces the oldest. Every rank holds the whole pool, on its device.
    """

    settings: ClassVar[tuple[str, ...]] = (
        "data.correction",
        "data.denoise",
        "data.stride",
        "training.predicted_frames",
    )

    def __init__(self, config: Config, stepper: Stepper, group: dist.ProcessGroup | None) -> None:
        super().__init__(config, stepper, group)
        self._capacity, batch = config.data.trajectories, config.training.batch
        self._length = 1 if stepper.joint_frames else config.predicted_frames
        self._unpredicted = stepper.steps // stepper.frames_per_call - self._length
        if batch > self._capacity:
            raise ValueError("training.batch cannot exceed the pool's size, data.trajectories")
        if config.data.noise and self._length > 1 and not config.data.denoise:
            raise ValueError(
                "data.noise would unlink separate time offsets; set data.denoise, "
                "model.joint_frames or training.predicted_frames = 1"
            )
        if self._unpredicted and not config.data.correction:
            raise ValueError(
                "the offsets that training.predicted_frames leaves out come from the correction; "
                "raise data.correction above 0"
            )
        shape = self._capacity, self._length, stepper.problem.channels, *stepper.problem.shape
        # Saving a checkpoint takes two more copies.
        require_memory(12 * math.prod(shape), "the training pool", "lower data.trajectories")
        self._entries = stepper.largest_state.new_empty(shape)
        self._lost = self._entries.new_zeros(self._capacity, dtype=torch.bool)
        self._first_size = min(self._capacity, max(2 * batch, 8))
        self._steps_per_flow = config.data.horizon / (batch * stepper.steps * config.data.stride)
        self._joined = 0
        self._noisy: dict[int, Tensor] = {}  # this step's inputs, where they are not the entries

    def __len__(self) -> int:
        return min(self._joined, self._capacity)

    @torch.no_grad()
    def prepare(self, progress: Progress, is_new: bool) -> None:
        stepper, problem = self._stepper, self._stepper.problem
        while self._joined < self._first_size:
            progress(self._joined, self._first_size)
            self._admit()
        progress(self._first_size, self._first_size)
        if not is_new:
            return
        states = self._entries[: len(self), -1]
        if not self._config.training.start_from:
            change = stepper.steps * problem.adapter.first_change(states)
            self._fit_scales(stepper.model.split(states), stepper.model.split(change))
            # The first predictions enter the pool, so they should hardly change a flow.
            for network in stepper.model.subsolvers:
                for parameter in getattr(network, "head", torch.nn.Module()).parameters():
                    parameter.mul_(0.01)
        stepper.fit_range(states, memory=float(bool(self._config.training.start_from)))

    def choose(self, random: np.random.Generator, steps_done: int) -> np.ndarray:
        while self._joined < self._first_size + int(steps_done / self._steps_per_flow):
            self._admit()
        chosen = random.choice(len(self), self._config.training.batch, replace=False)
        self._noisy = {}
        holder = self._noisy if self._config.data.denoise else self._entries
        for index in chosen.tolist() if self._config.data.noise else ():
            holder[index] = self._disturbed(self._entries[index], random)
        return chosen

    @torch.no_grad()
    def batch(self, chosen: np.ndarray) -> Batch:
        windows, split = self._entries[self._rows(chosen)], self._stepper.training_lanes
        inputs = torch.stack([self._noisy[i] for i in chosen.tolist()]) if self._noisy else windows
        lanes, last = split(inputs.flatten(0, 1)).unflatten(0, inputs.shape[:2]), windows[:, -1]
        problem, iterations = self._stepper.problem, self._config.data.correction
        for _ in range(self._unpredicted):
            last = method_of(problem).correct(last, problem.adapter.unchanged(last), iterations)
        return lanes, split(last)[:, None], lanes[:, :0]

    @torch.no_grad()
    def take(
        self, chosen: np.ndarray, own: slice, predicted: Tensor | None, steps_done: int
    ) -> None:
        """Put the predictions in the place of their inputs."""
        stepper, rows = self._stepper, self._rows(chosen)
        windows = self._entries.new_zeros(len(chosen), *self._entries.shape[1:])
        if predicted is not None:
            kept = predicted[:, -self._length :]
            states = self._aged(stepper.states_of(kept.flatten(0, 1)))
            windows[own] = self._corrected(states.unflatten(0, kept.shape[:2]))
        if self._group is not None:
            dist.all_reduce(windows, group=self._group)  # exact: each entry has one non-zero term
        sound = torch.maximum(stepper.size(windows), stepper.steepness(windows[:, -1])) <= _LOST
        per_entry = sound.view(-1, *[1] * (windows.dim() - 1))
        self._entries[rows] = windows = torch.where(per_entry, windows, self._entries[rows])
        self._lost[rows] |= ~sound
        stepper.fit_range(windows[:, -1], _RANGE_MEMORY)
        if self._entries.is_cpu or (steps_done + 1) % _LOOK_FOR_LOST_EVERY == 0:
            for index in self._lost.nonzero()[:, 0].tolist():
                self._renew(index, 1, steps_done, index)

    def tensors(self) -> dict[str, Tensor]:
        joined = torch.tensor(self._joined)
        return {"entries": self._entries[: len(self)], "joined": joined, "lost": self._lost}

    def restore(self, tensors: dict[str, Tensor]) -> None:
        self._joined = int(tensors["joined"])
        # Older runs stored every offset, whatever training.predicted_frames said.
        self._entries[: len(self)] = tensors["entries"][:, : self._length].to(self._entries)
        self._lost.copy_(tensors.get("lost", self._lost))

    def _rows(self, chosen: np.ndarray) -> Tensor:
        return uploaded(torch.from_numpy(chosen.copy()), self._entries.device)

    def _aged(self, states: Tensor) -> Tensor:
        """The stride's further calls. They cost no gradient, and let slow errors grow."""
        stepper = self._stepper
        for _ in range(self._config.data.stride - 1):
            *_, lanes = stepper.predictions(stepper.on_lanes, stepper.training_lanes(states))
            states = stepper.states_of(lanes[:, -1])
        return states

    def _corrected(self, windows: Tensor) -> Tensor:
        """Time offsets drift apart, so a few iterations tie each frame to the one before."""
        iterations, problem = self._config.data.correction, self._stepper.problem
        windows = windows.clone() if self._length > 1 else windows
        for t in range(1, self._length if iterations else 0):
            windows[:, t] = method_of(problem).correct(windows[:, t - 1], windows[:, t], iterations)
        return windows

    def _admit(self) -> None:
        self._renew(self._joined % self._capacity, 0, self._joined)
        self._joined += 1

    def _renew(self, index: int, *key: int) -> None:
        problem = self._stepper.problem
        random = np.random.default_rng([self._config.training.seed, 2, *key])
        start = problem.sample(1, FIRST_TRAINING_SEED + int(random.integers(2**31))).float()
        frames = [uploaded(start, self._entries.device)]
        while len(frames) < self._length:  # one flow that does not converge must not end a run
            guess = problem.adapter.unchanged(frames[-1])
            frames.append(method_of(problem).correct(frames[-1], guess, _STARTING_ITERATIONS))
        self._entries[index] = torch.cat(frames)
        self._lost[index].zero_()
