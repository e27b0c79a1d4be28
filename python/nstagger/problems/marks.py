"""What a user's residual gives on fixed frames: whether it was edited, and whether it is sound."""

import contextlib
import math
import warnings
from typing import Any

import numpy as np
import torch

from .base import Problem
from .parts import is_ours
from .registry import with_settings


def _fields(problem: Problem, random: np.random.RandomState) -> tuple[np.ndarray, np.ndarray]:
    """A smooth state and a rough one."""
    shape = problem.channels, *problem.shape
    waves = 2 * math.pi * (np.indices(shape).T @ (np.arange(1, len(shape) + 1) / shape)).T
    return 0.5 + 0.4 * np.sin(waves), random.uniform(0.1, 0.9, shape)


def residual_marks(problem: Problem) -> list[list[float]] | None:
    """For a user's own equation, the size and a few projections of its residual on fixed frames.

    They tell a changed equation from changed comments or names, wherever its code lies.
    """
    if is_ours(type(problem)):
        return None
    smooth, rough = _fields(problem, random := np.random.RandomState(0))
    # Standing still on a smooth field shows the terms that a rate of change or noise would drown.
    pairs = torch.tensor(np.array([[smooth, smooth], [-2 * smooth, -2 * smooth], [smooth, rough]]))
    for dtype in (torch.float64, torch.float32):
        # A residual may refuse such frames. It is then known by its settings alone.
        with contextlib.suppress(Exception), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            frames, count = pairs.to(dtype), problem.flow_channels
            # Its fixed points, and how its given channels move, are part of the equation too.
            frames[-1, 1, count:] = problem.given_after(frames[-1:, 1, count:].clone(), 1)[0]
            found = problem.space.on_free_points(problem.residual(frames))
            rows = found.detach().double().flatten(1).nan_to_num(0, 0, 0).numpy()
            projections = rows @ random.standard_normal((rows.shape[1], 4))
            return np.column_stack([np.linalg.norm(rows, axis=1), projections]).tolist()
    return None


def was_edited(problem: Problem, stored: Any) -> bool:
    """Whether its marks differ from those that a checkpoint holds, if it holds any."""
    if stored is None:
        return False
    marks = residual_marks(problem)
    return marks is None or (abs(np.subtract(marks, stored)) > 1e-5 * np.array(stored)[:, :1]).any()


def warn_if_edited(problem: Problem, info: dict[str, Any]) -> None:
    # A run that trained on other settings of its problem holds the marks of those.
    changes = info.get("config", {}).get("data", {}).get("problem")
    if info.get("residual") and was_edited(with_settings(problem, changes), info["residual"]):
        warnings.warn(
            f"the residual of {type(problem).__name__} gives other values than this solver was "
            "trained on, so it solves the earlier equation; restore the code, or train again",
            stacklevel=3,
        )


def warn_if_it_counts_frames(problem: Problem) -> None:
    if is_ours(type(problem)):
        return
    smooth, _ = _fields(problem, np.random.RandomState(0))
    differs = False
    with contextlib.suppress(Exception), torch.random.fork_rng(devices=[]):
        residual = problem.residual(torch.tensor(np.array([[smooth] * 3])))
        differs = bool(residual.diff(dim=1).norm() > 1e-6 * residual.norm())
    if differs:
        warnings.warn(
            f"the residual of {type(problem).__name__} differs between equal pairs of frames. "
            "Training and the classical solver pass frames from any time, so it must not "
            "count them; for the time, set keeps_time and read the last channel",
            stacklevel=3,
        )
