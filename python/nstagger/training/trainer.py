"""The state of a training run, and one step of it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from .. import schema
from ..runtime.exchange import ExchangeStepper
from ..runtime.executors import make_executor
from ..runtime.loading import load, section
from .config import Config, ModelSettings, TrainingSettings
from .networks import new_stepper
from .pool import Pool
from .soap import Soap, convolution_kernels
from .windows import SolvedWindows


def learning_rate(settings: TrainingSettings, step: int) -> float:
    if settings.schedule == "step":
        return settings.learning_rate * 0.9 ** (step // settings.decay_every)
    warm_up = min(1.0, (step + 1) / min(100, settings.steps / 10))
    return settings.learning_rate * warm_up * (1 + math.cos(math.pi * step / settings.steps)) / 2


class Trainer:
    """Each step depends on the seed and its own number alone, so a resumed run repeats it exactly.

    With a process group, the ranks share out each batch and sum their gradients.
    """

    def __init__(
        self,
        config: Config,
        device: torch.device,
        executor: str = "batched",
        group: dist.ProcessGroup | None = None,
    ) -> None:
        self.config, self.device, self.group, self.steps_done = config, device, group, 0
        self.stepper = new_stepper(config).to(device)
        self._step = make_executor(executor, self.stepper)
        self.data = (
            Pool(config, self.stepper, group)
            if isinstance(self.stepper, ExchangeStepper)
            else SolvedWindows(config, self.stepper)
        )
        self._parameters = list(self.stepper.parameters())
        rate = config.training.learning_rate
        self.optimizer = (
            Soap(self._parameters, rate, convolution_kernels(self.stepper))
            if config.training.optimizer == "soap"
            else torch.optim.Adam(self._parameters, rate, fused=True)
        )

    def start_from(self, source: str) -> dict[str, Any]:
        """Take a trained solver's weights and scales. Returns how that solver was trained."""
        solver = load(source)
        if type(solver.problem) is not type(self.config.problem):
            raise ValueError(
                f"training.start_from: {source} solves {type(solver.problem).__name__}, and this "
                f"run {type(self.config.problem).__name__}; start from a solver of the same problem"
            )
        theirs = schema.build(ModelSettings, solver.info["config"]["model"], "model")
        for key, value in dataclasses.asdict(theirs).items():
            if value != getattr(self.config.model, key):
                raise ValueError(
                    f"training.start_from: {source} has model.{key} = {value!r}; use the same"
                )
        try:
            self.stepper.load_state_dict(solver._stepper.state_dict())
        except RuntimeError:
            raise ValueError(
                f"training.start_from: the weights of {source} do not fit this grid; use its grid"
            ) from None
        return solver.info

    def prepare_data(self, progress: Callable[[int, int], None] = lambda done, total: None) -> None:
        self.data.prepare(progress, is_new=self.steps_done == 0)

    def step(self) -> Tensor:
        """Update the weights once. Returns the batch's mean loss before that, on the device."""
        settings = self.config.training
        random = np.random.default_rng([settings.seed, 1, self.steps_done])
        chosen, own = self.data.choose(random, self.steps_done), slice(None)
        if self.group is not None:
            own = slice(dist.get_rank(self.group), None, dist.get_world_size(self.group))
        self.optimizer.zero_grad()
        loss = torch.zeros((), device=self.device)
        if len(chosen[own]):
            losses = self.data.losses(self._step, chosen[own])
            objective = (losses + 1e-30).log() if settings.log_loss else losses
            (objective.sum() / settings.batch).backward()
            loss = losses.detach().sum() / settings.batch
        if self.group is not None:
            loss = self._sum_over_ranks(loss)
        self.optimizer.param_groups[0]["lr"] = learning_rate(settings, self.steps_done)
        self.optimizer.step()
        self.data.finish_step(chosen, own, self.steps_done)
        self.steps_done += 1
        return loss

    def is_finite(self) -> bool:
        return all(parameter.isfinite().all() for parameter in self._parameters)

    def resume_tensors(self) -> dict[str, Tensor]:
        """What a resumed run needs besides the solver."""
        state = self.optimizer.state_dict()["state"]
        moments = {f"optimizer.{i}.{key}": value for i in state for key, value in state[i].items()}
        return moments | {f"pool.{key}": value for key, value in self.data.tensors().items()}

    def restore(self, tensors: dict[str, Tensor], steps_done: int) -> None:
        self.stepper.load_state_dict(section(tensors, "solver"))
        state = {i: section(tensors, f"optimizer.{i}") for i in range(len(self._parameters))}
        saved = {i: values for i, values in state.items() if values}
        self.optimizer.load_state_dict({**self.optimizer.state_dict(), "state": saved})
        self.data.restore(section(tensors, "pool"))
        self.steps_done = steps_done

    def _sum_over_ranks(self, loss: Tensor) -> Tensor:
        grads = [torch.zeros_like(p) if p.grad is None else p.grad for p in self._parameters]
        total = torch.cat([part.flatten() for part in (*grads, loss)])
        dist.all_reduce(total, group=self.group)
        parts = total[:-1].split([parameter.numel() for parameter in self._parameters])
        for parameter, part in zip(self._parameters, parts, strict=True):
            parameter.grad = part.view_as(parameter)
        return total[-1]
