"""Training on a pool of flows that the model itself advances (Wandel et al., 2021)."""

import math
from collections.abc import Callable

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..limits import require_memory
from ..runtime.exchange import ExchangeStepper
from ..runtime.executors import Step
from .config import Config
from .loss import linked_mean
from .windows import FIRST_TRAINING_SEED

# A flow this many times the usual size or steepness has gone wrong, and is drawn afresh.
_LOST = 2.0
_STARTING_ITERATIONS = 200


class Pool:
    """Each entry is the newest frame of a flow or, with separate time offsets, its newest ``s_T``.

    New scenes join at the pace that lets each live for ``data.horizon`` time steps. Once the pool
    is full, a newcomer replaces the oldest. Every rank holds the whole pool.
    """

    def __init__(
        self, config: Config, stepper: ExchangeStepper, group: dist.ProcessGroup | None
    ) -> None:
        self._config, self._stepper, self._group = config, stepper, group
        problem, period = stepper.problem, config.model.temporal_factor
        self._length = 1 if stepper.joint_frames else period
        shape = self._length, problem.channels, *problem.shape
        self._capacity, batch = config.data.trajectories, config.training.batch
        # Saving a checkpoint takes two more copies.
        size = 12 * self._capacity * math.prod(shape)
        require_memory(size, "the training pool", "lower data.trajectories")
        self._entries = torch.empty(self._capacity, *shape)
        self._first_size = min(self._capacity, max(2 * batch, 8))
        self._steps_per_scene = config.data.horizon / (batch * period)
        self._joined = 0

    def __len__(self) -> int:
        return min(self._joined, self._capacity)

    def prepare(self, progress: Callable[[int, int], None], is_new: bool) -> None:
        while self._joined < self._first_size:
            progress(self._joined, self._first_size)
            self._admit()
        progress(self._first_size, self._first_size)

    def choose(self, random: np.random.Generator, steps_done: int) -> np.ndarray:
        """Noise shows the network the disturbances that it must not amplify."""
        while self._joined < self._first_size + int(steps_done / self._steps_per_scene):
            self._admit()
        chosen = random.choice(len(self), self._config.training.batch, replace=False)
        problem = self._stepper.problem
        for index in chosen if self._config.data.noise else ():
            noise = random.standard_normal((1, problem.flow_channels, *problem.shape), np.float32)
            size = self._config.data.noise * random.random() ** 2
            self._entries[index] = problem.perturbed(
                self._entries[index], size * torch.tensor(noise)
            )
        return chosen

    def losses(self, step: Step, chosen: np.ndarray) -> Tensor:
        """One per chosen entry. The predictions are kept for :meth:`finish_step`."""
        stepper, problem = self._stepper, self._stepper.problem
        windows = self._entries[chosen].to(stepper.largest_state.device)
        predicted = stepper.predict(step, windows.flatten(0, 1))
        lanes, scenes = (x.reshape(len(chosen), -1, *x.shape[2:]) for x in predicted)
        last = stepper.model.split(windows[:, -1, : problem.flow_channels])
        squares = problem.flow_loss(torch.cat([last[:, None], lanes], 1), scenes, stepper.model)
        with torch.no_grad():
            kept = slice(-self._length, None)
            self._predictions = self._corrected(stepper.frames(lanes[:, kept], scenes[:, kept]))
        return linked_mean(squares, self._config.training.link_weight)

    def finish_step(self, chosen: np.ndarray, own: slice, steps_done: int) -> None:
        """Put the predictions in the place of their inputs."""
        stepper = self._stepper
        windows = stepper.largest_state.new_zeros(len(chosen), *self._entries.shape[1:])
        if len(chosen[own]):
            windows[own] = self._predictions
        if self._group is not None:
            dist.all_reduce(windows, group=self._group)  # exact: each entry has one non-zero term
        self._entries[chosen] = windows.cpu()
        sizes = (windows / stepper.largest_state).abs_().flatten(1).amax(1)
        sizes = torch.maximum(sizes, stepper.problem.steepness(windows[:, -1]))
        for index, size in zip(chosen.tolist(), sizes.tolist(), strict=True):
            if not size <= _LOST:
                self._entries[index] = self._fresh(1, steps_done, index)

    def tensors(self) -> dict[str, Tensor]:
        return {"entries": self._entries[: len(self)], "joined": torch.tensor(self._joined)}

    def restore(self, tensors: dict[str, Tensor]) -> None:
        self._joined = int(tensors["joined"])
        self._entries[: len(self)] = tensors["entries"]

    def _corrected(self, windows: Tensor) -> Tensor:
        """Time offsets drift apart, so the classical solver ties each frame to the one before."""
        iterations = self._config.data.correction
        for t in range(1, self._length if iterations else 0):
            windows[:, t] = self._stepper.problem.correct(
                windows[:, t - 1], windows[:, t], iterations
            )
        return windows

    def _admit(self) -> None:
        self._entries[self._joined % self._capacity] = self._fresh(0, self._joined)
        self._joined += 1

    def _fresh(self, *key: int) -> Tensor:
        problem = self._stepper.problem
        seed = np.random.default_rng([self._config.training.seed, 2, *key]).integers(2**31)
        frames = [problem.sample(1, FIRST_TRAINING_SEED + int(seed))]
        while len(frames) < self._length:  # one scene that does not converge must not end a run
            flow, scene = frames[-1].tensor_split([problem.flow_channels], 1)
            guess = torch.cat([flow, problem.next_scene(scene)], 1)
            frames.append(problem.correct(frames[-1], guess, _STARTING_ITERATIONS))
        return torch.cat(frames)
