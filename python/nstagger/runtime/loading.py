"""Opening shipped solvers, run folders and checkpoint files."""

import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import schema
from ..io.checkpoint import RUN_CHECKPOINT, read_checkpoint
from ..nn.registry import build_model
from ..problems.marks import warn_if_edited
from ..problems.registry import from_table
from ..run_settings import RunSettings, chosen
from ..stepping import STEPPERS
from .solver import Solver

_SHIPPED = Path(__file__).parent.parent / "pretrained"


def shipped_solvers() -> list[str]:
    return sorted(path.stem for path in _SHIPPED.glob("*.safetensors"))


def earlier_solvers(name: str) -> list[Path]:
    """What earlier releases shipped under this name with another network, for configs of theirs."""
    return sorted(_SHIPPED.glob(f"*/{name}.safetensors")) if name in shipped_solvers() else []


def load(
    source: str | os.PathLike[str], device: str | torch.device = "cpu", **settings: Any
) -> Solver:
    """Open a shipped solver by name, a run folder or a checkpoint file. No code in it is run.

    A shipped name always means the shipped solver; write ``./periodic`` for a folder so named.

    Args:
        settings: Of the run, in place of those that it was saved with: ``passes``, ``tolerance``,
            ``line_search``, ``spare_passes`` and ``reseed_every``.
    """
    settings = chosen(schema.build(RunSettings, settings, "run"))
    path = _locate(source)
    description, tensors = read_checkpoint(path)
    try:
        problem = from_table(description["problem"], stored=True)
        weights = section(tensors, "solver")
        with torch.random.fork_rng(devices=[]):
            model = build_model(description["model"])
        model.load_state_dict(section(weights, "model"))  # a mesh's lanes are among its tensors
        stepper = STEPPERS[problem.adapter.stepper_kind](model, problem, **description["stepper"])
        stepper.load_state_dict(weights)
        info = description["info"]
    except (KeyError, RuntimeError) as error:
        raise ValueError(f"{path} does not match its own description: {error}") from None
    if settings.get("reseed_every", stepper.reseed_every) != stepper.reseed_every:
        info.pop("errors", None)  # the audit knows of the later offsets by these alone
    warn_if_edited(problem, info)
    return Solver(stepper.with_settings(**settings), problem, info).to(device)


def section(tensors: dict[str, Tensor], name: str) -> dict[str, Tensor]:
    prefix = f"{name}."
    return {
        key.removeprefix(prefix): value for key, value in tensors.items() if key.startswith(prefix)
    }


def _locate(source: str | os.PathLike[str]) -> Path:
    if isinstance(source, str) and source in shipped_solvers():
        return _SHIPPED / f"{source}.safetensors"
    path = Path(source)
    if path.is_dir():
        if not (path / RUN_CHECKPOINT).is_file():
            is_staged = (path / "stage-1").is_dir()
            advice = "finish its stages with --resume" if is_staged else "is it a run folder?"
            raise FileNotFoundError(f"{path} holds no {RUN_CHECKPOINT}; {advice}")
        return path / RUN_CHECKPOINT
    if not path.exists():
        hint = schema.unknown("solver", str(source), shipped_solvers())
        raise FileNotFoundError(f"{hint}; or give a run folder or a checkpoint file that exists")
    return path
