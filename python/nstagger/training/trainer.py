"""The state of a training run, and one step of it."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from .. import schema
from ..problems.legacy import current_tables
from ..runtime.executors import GraphReplay, gpu_for, make_executor
from ..runtime.loading import earlier_solvers, load, section
from ..runtime.solver import Solver
from .adam import Adam
from .config import Config, ModelSettings, TrainingSettings
from .idle_settings import idle_settings
from .networks import new_stepper, require_room_for_a_step
from .soap import Soap, convolution_kernels
from .sources import SOURCES
from .sources.base import physics_losses
from .weighting import Weighting


def learning_rate(settings: TrainingSettings, step: int) -> float:
    if settings.schedule == "step":
        return settings.learning_rate * 0.9 ** (step // settings.decay_every)
    warm_up = min(1.0, (step + 1) / min(100, settings.steps / 10))
    return settings.learning_rate * warm_up * (1 + math.cos(math.pi * step / settings.steps)) / 2


def misfit_of(theirs: ModelSettings, config: Config) -> str | None:
    """The setting of a trained model that keeps this run from starting with its weights."""
    idle = dict(idle_settings(config))
    for key, value in dataclasses.asdict(theirs).items():
        is_free = key in ("passes", "tolerance") and min(theirs.passes, config.model.passes) > 1
        if value != getattr(config.model, key) and not (is_free or f"model.{key}" in idle):
            return f"model.{key} = {value!r}"
    return None


def _as_real(values: Tensor) -> Tensor:
    return torch.view_as_real(values.resolve_conj())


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
        cuda_graph: bool = False,
    ) -> None:
        self.config, self.device, self.group, self.steps_done = config, device, group, 0
        self.stepper = new_stepper(config).to(device)
        if device.type == "cpu":
            require_room_for_a_step(config, self.stepper)
        self._run = make_executor(executor, self.stepper)
        self.data = SOURCES[config.source](config, self.stepper, group)
        self._weighting: Weighting | None = None
        self._weights = list(self.stepper.parameters())
        # The optimisers see a complex weight as pairs of real numbers.
        self._parameters = [_as_real(w.detach()) if w.is_complex() else w for w in self._weights]
        self._flat_gradients: Callable[..., tuple[Tensor, Tensor | None]] = self._flattened
        self._usual_descent: Callable[[Tensor], None] = self._descend
        if cuda_graph:  # two graphs, since ranks sum their gradients in between
            cuda = gpu_for("cuda_graph", self.stepper)
            self._flat_gradients = GraphReplay(self._flattened, cuda)
            self._usual_descent = GraphReplay(self._descend, cuda)
        self._flattens = cuda_graph or group is not None
        rate = config.training.learning_rate
        self.optimizer: Soap | Adam = (
            Soap(self._parameters, rate, convolution_kernels(self.stepper))
            if config.training.optimizer == "soap"
            else Adam(self._parameters, rate)
        )

    def start_from(self, source: str) -> dict[str, Any]:
        """Take a trained solver's weights and scales. Returns how that solver was trained."""
        solver = load(source)
        if type(solver.problem) is not type(self.config.problem):
            raise ValueError(
                f"training.start_from: {source} solves {type(solver.problem).__name__}, and this "
                f"run {type(self.config.problem).__name__}; start from a solver of the same problem"
            )
        if misfit := self._misfit(solver):
            fitting = [path for path in earlier_solvers(source) if not self._misfit(load(path))]
            if not fitting:
                raise ValueError(f"training.start_from: {source} has {misfit}; use the same")
            warnings.warn(
                f"training.start_from: this [model] is that of the {source} of release "
                f"{fitting[-1].parent.name}, so the run starts from its weights",
                stacklevel=2,
            )
            solver = load(fitting[-1])
        try:
            self.stepper.load_state_dict(solver.stepper.state_dict())
        except RuntimeError:
            raise ValueError(
                f"training.start_from: the weights of {source} do not fit this grid; use its grid"
            ) from None
        return solver.info

    def _misfit(self, solver: Solver) -> str | None:
        theirs = current_tables(solver.info["config"])["model"]
        return misfit_of(schema.build(ModelSettings, theirs, "model"), self.config)

    def prepare_data(self, progress: Callable[[int, int], None] = lambda done, total: None) -> None:
        self.data.prepare(progress, is_new=self.steps_done == 0)
        if (kind := self.config.training.weighting) != "none":
            self._weighting = Weighting(self.stepper, kind)

    def step(self) -> Tensor:
        """Update the weights once. Returns the batch's mean loss before that, on the device."""
        settings = self.config.training
        random = np.random.default_rng([settings.seed, 1, self.steps_done])
        chosen, own = self.data.choose(random, self.steps_done), slice(None)
        if self.group is not None:
            own = slice(dist.get_rank(self.group), None, dist.get_world_size(self.group))
        with self._seeded(own.start or 0):
            batch = self.data.batch(chosen[own]) if len(chosen[own]) else ()
            loss, predicted = self._update(*batch)
            self.data.take(chosen, own, predicted, self.steps_done)
        self.steps_done += 1
        return loss

    @contextlib.contextmanager
    def _seeded(self, rank: int) -> Iterator[None]:
        """For dropout and its like. The caller's random state is left alone."""
        key = [self.config.training.seed, 3, self.steps_done, rank]
        seed = int(np.random.SeedSequence(key).generate_state(1)[0])
        gpus = [self.stepper.largest_state.device.index] if self.device.type == "cuda" else []
        with torch.random.fork_rng(devices=gpus):
            torch.default_generator.manual_seed(seed)
            for index in gpus:
                torch.cuda.default_generators[index].manual_seed(seed)
            yield

    def _update(self, *batch: Tensor) -> tuple[Tensor, Tensor | None]:
        usual = self.optimizer.begin_step(learning_rate(self.config.training, self.steps_done))
        if not self._flattens:
            loss, predicted, _ = self._gradients(*batch)
            self.optimizer.update()
            return loss, predicted
        total, predicted = (self._flat_gradients if batch else self._flattened)(*batch)
        if self.group is not None:
            dist.all_reduce(total, group=self.group)
        (self._usual_descent if usual else self._descend)(total)
        return total[-1], predicted

    def _descend(self, total: Tensor) -> None:
        parts = total[:-1].split([parameter.numel() for parameter in self._parameters])
        for parameter, part in zip(self._parameters, parts, strict=True):
            parameter.grad = part.view_as(parameter)
        self.optimizer.update()

    def _gradients(self, *batch: Any) -> tuple[Tensor, Tensor | None, list[Any]]:
        settings = self.config.training

        def learn(losses: Tensor) -> Tensor:
            """No gradient runs between passes, so only one's graph is ever kept."""
            objective = (losses + 1e-30).log() if settings.log_loss else losses
            (objective.sum() / settings.batch).backward()
            return losses.detach()

        for weight in self._weights:
            weight.grad = None
        loss, predicted = self.stepper.largest_state.new_zeros(()), None
        if batch:
            losses, predicted = physics_losses(
                self.config, self.stepper, self._run, batch, learn, self._weighting
            )
            loss, predicted = losses[-1].sum() / settings.batch, predicted.detach()
        for weight, parameter in zip(self._weights, self._parameters, strict=True):
            if parameter is not weight:
                parameter.grad = None if weight.grad is None else _as_real(weight.grad)
        return loss, predicted, [parameter.grad for parameter in self._parameters]

    def _flattened(self, *batch: Tensor) -> tuple[Tensor, Tensor | None]:
        """The gradients and then the loss in one vector, which is cheap to sum or to copy."""
        loss, predicted, grads = self._gradients(*batch)
        pairs = zip(self._parameters, grads, strict=True)
        parts = [torch.zeros_like(p) if grad is None else grad for p, grad in pairs]
        return torch.cat([part.flatten() for part in (*parts, loss)]), predicted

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
