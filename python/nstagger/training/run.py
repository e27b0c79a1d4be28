"""``train``: a whole run, with its folder, checkpoints and signals."""

import contextlib
import dataclasses
import math
import os
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

import nstagger_kernels as nk

from ..io.checkpoint import RUN_CHECKPOINT, read_checkpoint, write_checkpoint
from ..problems import Problem
from ..problems.legacy import current_tables
from ..problems.marks import residual_marks, warn_if_it_counts_frames
from ..problems.registry import require_storable
from ..run_settings import chosen
from ..runtime import audit
from ..runtime.loading import load
from ..runtime.solver import Solver, checkpoint_contents
from ..signals import deferred_signals
from ..version import __version__
from . import choosing, resuming
from . import folder as run_folder
from .config import Config
from .config_files import preset_of, read_open_stages
from .idle_settings import without_idle_settings
from .trainer import Trainer, learning_rate, misfit_of

# Reading the loss makes the host wait for a GPU, so it is read only this often.
_REPORT_EVERY = 10

Progress = Callable[[str, int, int, float | None], None]


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, SIGTERM or a hang-up stopped a run, after its checkpoint was saved."""


def train(
    config: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str],
    *,
    overrides: Mapping[str, Any] | None = None,
    resume: bool = False,
    device: str | torch.device = "cpu",
    executor: str = "batched",
    cuda_graph: bool = False,
    group: dist.ProcessGroup | None = None,
    tensorboard: bool = False,
    progress: Progress | None = None,
) -> Solver:
    """Train a staggered network on the physics loss, and leave a run folder for ``load``.

    For an ``Equation`` or a ``Problem`` of your own, settings that the config leaves out are chosen
    from the problem, printed to stderr, and kept in ``info["chosen"]``.

    Args:
        config: A preset's name, a TOML file, or its tables. In the tables, ``problem`` may be a
            ``Problem`` itself. Stages before the last are left in ``out/stage-1`` and so on.
        overrides: Single settings, as in ``{"training.steps": 500}``.
        resume: Continue the run in ``out``, if there is one.
        executor: ``batched``, or ``streams`` for one CUDA stream per sub-grid.
        cuda_graph: Replay each step's gradient and its update as CUDA graphs.
        group: Share each batch among these ranks. The first writes the folder.
        progress: Called with the stage (``data`` or ``train``), the work done, its total and the
            latest loss.
    """
    asked = list(read_open_stages(config, overrides))
    out, preset = Path(out), preset_of(config)
    for stage, _ in asked:
        require_storable(stage.problem)
    warn_if_it_counts_frames(asked[0][0].problem)
    run_folder.require_own(out)
    folders = [*(run_folder.stage_folder(out, n) for n in range(1, len(asked))), out]
    stages: list[Config] = []
    choices = []
    for (stage, names), folder in zip(asked, folders, strict=True):
        known = _deciding_tables(stage, folder, stages) if names else {}
        stage, picked = choosing.completed(stage, names, known)
        stages.append(without_idle_settings(stage))
        choices.append(picked)
    for index, earlier in enumerate(folders[:-1], 1):
        if misfit := misfit_of(stages[index - 1].model, stages[index]):
            raise ValueError(f"stage {index + 1} starts from weights with {misfit}; use the same")
        training = dataclasses.replace(stages[index].training, start_from=str(earlier))
        stages[index] = dataclasses.replace(stages[index], training=training)
    for index, (settings, folder) in enumerate(zip(stages, folders, strict=True), 1):
        if resume:
            settings = resuming.as_resumed(settings, folder, preset, overrides or {})
        if any(map(run_folder.stored_tables, folders[index:])):
            continue  # a later stage has begun from it
        trainer = Trainer(settings, torch.device(device), executor, group, cuda_graph)
        run = _Run(trainer, folder, out, preset, progress or (lambda *_: None))
        run.choices = choices[index - 1]
        run.complete(resume, _summary_writer() if tensorboard else None)
        if group is not None and folder != out:
            dist.barrier(group)  # every rank opens this stage's checkpoint
    return run.solver()


def _deciding_tables(config: Config, folder: Path, earlier: list[Config]) -> dict[str, Any]:
    """A run goes on with what was chosen for it, and trained weights need their network."""
    if (stored := run_folder.stored_tables(folder)) is not None:
        return current_tables(stored)
    if earlier:
        return {"model": earlier[-1].tables()["model"]}
    if source := config.training.start_from:
        return {"model": current_tables(load(source).info["config"])["model"]}
    return {}


def _summary_writer() -> Any:
    try:
        from torch.utils.tensorboard import SummaryWriter
    except ImportError:
        raise ImportError("TensorBoard logging needs `pip install tensorboard`") from None
    return SummaryWriter


class _Run:
    def __init__(
        self, trainer: Trainer, folder: Path, out: Path, preset: str | None, progress: Progress
    ) -> None:
        """``out`` is the folder of the last stage, which holds the others."""
        self.trainer, self.folder, self.out, self.progress = trainer, folder, out, progress
        self.config: Config = trainer.config
        self.preset, self.residual = preset, residual_marks(trainer.stepper.problem)
        self.choices: dict[str, Any] = {}
        self.writes = trainer.group is None or dist.get_rank(trainer.group) == 0
        self.seconds, self.saved_step = 0.0, 0
        self.backends: list[str] = []
        self.board: Any = None
        self.started_from: dict[str, Any] | None = None
        self.fingerprint: str | None = None
        self.findings: dict[str, Any] = {}  # about the finished solver
        self.run_settings = chosen(self.config.run)
        trainer.stepper.with_settings(**self.run_settings)  # refuses bad ones before the work

    def complete(self, resume: bool, board: Any) -> None:
        with contextlib.ExitStack() as stack:
            if self.writes:
                stack.enter_context(run_folder.claim(self.folder, resume))
            self.restore()
            if self.trainer.steps_done < self.config.training.steps:
                if self.writes and any(self.choices.values()):
                    print(choosing.in_words(self.choices), file=sys.stderr)
                self.prepare()
                if self.writes and board:
                    self.board = stack.enter_context(
                        board(self.folder / "tensorboard", purge_step=self.trainer.steps_done + 1)
                    )
                self.finish()
                if self.folder == self.out:
                    self.calibrate()

    def solver(self) -> Solver:
        stepper = self.trainer.stepper.for_problem(problem := self.config.problem)
        return Solver(stepper.with_settings(**self.run_settings), problem, self.info())

    def info(self) -> dict[str, Any]:
        return {
            "config": self.config.tables(),
            "steps": self.trainer.steps_done,
            "seconds": round(self.seconds, 1),
            "device": self.trainer.device.type,
            "threads": torch.get_num_threads(),
            "backends": self.backends,
            "versions": {"nstagger": __version__, "torch": str(torch.__version__)},
            **({"preset": self.preset} if self.preset else {}),
            **({"chosen": self.choices} if self.choices else {}),
            **({"residual": self.residual} if self.residual else {}),
            **({"data_sha256": self.fingerprint} if self.fingerprint else {}),
            **({"started_from": self.started_from} if self.started_from else {}),
            **self.findings,
        }

    def restore(self) -> None:
        path, group = self.folder / RUN_CHECKPOINT, self.trainer.group
        saved = [read_checkpoint(path) if self.writes and path.is_file() else None]
        if group is not None:
            dist.broadcast_object_list(
                saved, dist.get_global_rank(group, 0), group, self.trainer.device
            )
        if saved[0] is not None:
            description, tensors = saved[0]
            info = description["info"]
            resuming.require_same_run(self.folder, info["config"], self.config)
            problem = self.trainer.stepper.problem
            resuming.require_same_residual(self.folder, problem, info.get("residual"))
            self.preset = info.get("preset", self.preset)
            self.seconds, self.saved_step, self.backends = (
                info["seconds"],
                info["steps"],
                info["backends"],
            )
            self.started_from, self.fingerprint = info.get("started_from"), info.get("data_sha256")
            if self.saved_step == self.config.training.steps:
                self.findings = {key: info[key] for key in ("audit", "errors") if key in info}
            try:
                self.trainer.restore(tensors, self.saved_step)
            except RuntimeError as error:
                raise ValueError(
                    f"cannot resume {self.folder}: its weights do not fit the network as it is "
                    f"built now ({' '.join(str(error).split()):.200}). Restore the network's code"
                ) from None
            is_finished = self.saved_step == self.config.training.steps
            if is_finished and current_tables(info["config"])["run"] != self.run_settings:
                self.findings = {}  # they hold for the earlier settings
                if self.writes:
                    run_folder.begin(self.folder, self.config.tables(), self.saved_step)
                self._save(tensors)
        elif source := self.config.training.start_from:
            self.started_from = self.trainer.start_from(source)
        if self.saved_step > self.config.training.steps:
            raise ValueError(
                f"{self.folder} has already trained {self.saved_step} steps; ask for at "
                "least as many"
            )

    def prepare(self) -> None:
        began = time.perf_counter()
        self.trainer.prepare_data(lambda done, total: self.progress("data", done, total, None))
        self.seconds += time.perf_counter() - began
        if self.fingerprint not in (None, self.trainer.data.fingerprint):
            raise ValueError(
                f"cannot resume {self.folder}: data.file, {self.config.data.file}, holds other "
                "values than the run began with. Restore it, or start a new run with "
                "training.start_from"
            )
        self.fingerprint = self.trainer.data.fingerprint
        if self.writes:
            run_folder.begin(self.folder, self.config.tables(), self.saved_step)

    def finish(self) -> None:
        trainer, settings = self.trainer, self.config.training
        began = time.perf_counter() - self.seconds
        with deferred_signals() as signals, nk.record_backends() as calls:
            while trainer.steps_done < settings.steps:
                loss, step = trainer.step(), trainer.steps_done
                due = step % settings.checkpoint_every == 0 or step == settings.steps
                # Ranks agree to stop only at a report; a lone process stops at once.
                if step % _REPORT_EVERY and not due and not (signals and trainer.group is None):
                    continue
                self.seconds = time.perf_counter() - began
                self.backends = sorted({backend for _, backend in calls})
                stopping = self._any_rank(bool(signals))
                self._require_finite(value := loss.item(), check_weights=due or stopping)
                if step % _REPORT_EVERY == 0 or step == settings.steps:
                    self._report(value)
                if due or stopping:
                    self._save()
                if stopping and step < settings.steps:
                    raise Interrupted(f"stopped at step {step}; continue {self.out} with --resume")

    def calibrate(self) -> None:
        """For ``Solver.audit``, unless that would take longer than the training did."""
        config, horizon = self.config, self.config.data.horizon
        stepper = (solver := self.solver()).stepper
        if config.source == "pool" and stepper.frames_per_call < stepper.steps:
            return  # its checks run the classical solver, which training on a pool never does
        if type(config.problem).sample is Problem.sample:
            return  # it trained on a file, and has no other states
        calls = audit.calibration_size(stepper, horizon) * audit.call_count(stepper, horizon)
        seen = config.training.steps * config.training.batch
        if calls * math.prod(config.problem.shape) <= seen * math.prod(
            config.training_problem.shape
        ):
            self.findings["audit"] = audit.calibrate(stepper, horizon)._asdict()
            needs_truth = config.problem.judge.yardstick.companion(config.problem) is not None
            if not (needs_truth and config.source == "pool"):  # then it is measured on first use
                self.findings["errors"] = solver.errors
            self._save()

    def _any_rank(self, flag: bool) -> bool:
        if self.trainer.group is None:
            return flag
        count = torch.tensor(int(flag), device=self.trainer.device)
        dist.all_reduce(count, group=self.trainer.group)
        return bool(count)

    def _require_finite(self, loss: float, check_weights: bool) -> None:
        step = self.trainer.steps_done
        if not math.isfinite(loss) or (check_weights and not self.trainer.is_finite()):
            kept = (
                f"the checkpoint of step {self.saved_step} is kept"
                if self.saved_step
                else "nothing was saved"
            )
            raise FloatingPointError(
                f"the loss turned NaN or infinite by step {step}, and {kept}; "
                "lower training.learning_rate, or check the residual"
            )

    def _report(self, loss: float) -> None:
        step, settings = self.trainer.steps_done, self.config.training
        self.progress("train", step, settings.steps, loss)
        if self.writes:
            row = {"loss": loss, "learning_rate": learning_rate(settings, step - 1)}
            run_folder.append_metrics(
                self.folder, {"step": step, **row, "seconds": round(self.seconds, 2)}
            )
            for name, value in row.items() if self.board else ():
                self.board.add_scalar(name, value, step)

    def _save(self, unchanged: dict[str, torch.Tensor] | None = None) -> None:
        if self.writes:
            description, tensors = checkpoint_contents(
                self.trainer.stepper, self.config.problem, self.info()
            )
            description["stepper"] |= self.run_settings
            write_checkpoint(
                self.folder / RUN_CHECKPOINT,
                description,
                unchanged or tensors | self.trainer.resume_tensors(),
            )
        self.saved_step = self.trainer.steps_done
