"""What the trainer asks of a source of data, and the loss that all share."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ...stepping import LocalStepper, Stepper
from ...stepping.stepper import Executor
from ..config import Config
from ..weighting import Weighting

# Inputs, last frames and labels, each in lanes: (B, frames, S, C, *coarse).
Batch = tuple[Tensor, Tensor, Tensor]
Progress = Callable[[int, int], None]


class Source:
    """
    Attributes:
        settings: The settings that this source alone reads.
        fingerprint: Of the data that came from a file, if any did.
    """

    settings: ClassVar[tuple[str, ...]]
    fingerprint: str | None = None

    def __init__(self, config: Config, stepper: Stepper, group: dist.ProcessGroup | None) -> None:
        self._config, self._stepper, self._group = config, stepper, group

    def prepare(self, progress: Progress, is_new: bool) -> None:
        """Make the data. For a new run, also fit the stepper's scales to it."""
        raise NotImplementedError

    def choose(self, random: np.random.Generator, steps_done: int) -> np.ndarray:
        """The entries of one step, for all ranks."""
        raise NotImplementedError

    def batch(self, chosen: np.ndarray) -> Batch:
        """Those entries, on the stepper's device."""
        raise NotImplementedError

    def take(
        self, chosen: np.ndarray, own: slice, predicted: Tensor | None, steps_done: int
    ) -> None:
        """Is offered the predictions for ``chosen[own]``, if this rank made any."""

    def tensors(self) -> dict[str, Tensor]:
        """What a resumed run cannot make again."""
        return {}

    def restore(self, tensors: dict[str, Tensor]) -> None:
        """Takes back :meth:`tensors`."""

    def _fit_scales(self, states: Tensor, change: Tensor) -> None:
        """To lanes ``(B, S, C, ...)``, and to their change over one call."""
        stepper = self._stepper
        stepper.fit_scales(channel_rms(states), channel_rms(change))
        if isinstance(stepper, LocalStepper):
            stepper.fit_inputs(stepper.model.merge(states).to(stepper.largest_state))

    def _disturbed(self, frames: Tensor, *randoms: np.random.Generator) -> Tensor:
        """Noise shows the network the disturbances that it must not amplify.

        Each generator serves an equal share of the frames.
        """
        problem, most = self._stepper.problem, self._config.data.noise
        shape = problem.flow_channels, *problem.shape
        noise = [r.standard_normal(shape, np.float32) * (most * r.random() ** 2) for r in randoms]
        scaled = uploaded(torch.from_numpy(np.stack(noise)), frames.device)
        if len(randoms) > 1:
            scaled = scaled.repeat_interleave(len(frames) // len(randoms), 0)
        if not self._config.model.centred:
            return problem.adapter.perturbed(frames, scaled)
        level = frames.mean(tuple(range(2, frames.dim())), keepdim=True)
        level[:, problem.flow_channels :] = 0
        return problem.adapter.perturbed(frames - level, scaled) + level


def physics_losses(
    config: Config,
    stepper: Stepper,
    run: Executor,
    batch: Batch,
    use: Callable[[Tensor], Tensor] = lambda losses: losses,
    weighting: Weighting | None = None,
) -> tuple[Tensor, Tensor]:
    """Losses ``(passes, B)``, and the last pass's lanes ``(B, frames, S, C, *coarse)``.

    Each input frame advances by ``s_T``, so the first prediction follows the last frame. That pair,
    the link, alone ties the predictions to the inputs, and ``link_weight`` scales it. ``use`` gets
    each pass's losses before the next pass runs.
    """
    (inputs, last, labels), settings, problem = batch, config.training, stepper.problem
    passes, extra = [], settings.link_weight - 1
    for predicted in stepper.predictions(run, inputs.flatten(0, 1)):
        predicted = predicted.reshape(len(inputs), -1, *predicted.shape[2:])
        frames = torch.cat([last, predicted], 1)
        layout = stepper.layout_of(last[:, 0])
        if weighting is None:
            squares = problem.adapter.loss(frames, layout, settings.smoothing)
        else:
            whole = layout.merge(frames.flatten(0, 1)).unflatten(0, frames.shape[:2])
            squares = weighting.loss(whole)
        losses = (squares.sum(1) + extra * squares[:, 0]) / (squares.shape[1] + extra)
        if settings.supervised_weight:
            misfit = (predicted - labels) / problem.dt  # in the residual's units
            if weighting is not None:
                misfit = misfit[:, :, :, : problem.flow_channels] * weighting.weights
            losses = losses + settings.supervised_weight * misfit.square().flatten(1).mean(1)
        passes.append(use(losses))
    return torch.stack(passes), predicted


def uploaded(values: Tensor, device: torch.device) -> Tensor:
    """From pageable memory a copy would make the host wait."""
    return (values.pin_memory() if device.type == "cuda" else values).to(device, non_blocking=True)


def channel_rms(lanes: Tensor) -> Tensor:
    """Of ``(B, S, C, ...)``; one for a channel that is zero."""
    rms = lanes.transpose(0, 2).flatten(1).double().square().mean(1).sqrt().float()
    return torch.where(rms > 0, rms, 1.0)
