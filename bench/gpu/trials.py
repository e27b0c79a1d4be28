"""One trial of launch settings: compiling it, and checking and timing it on a real job."""

import contextlib
import functools
import itertools
import os
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch

from nstagger_kernels import backends, constants
from nstagger_kernels.triton_support import launch, settings
from tests.gpu.process import DEVICE
from tests.kernels import cases

# Wrong tiles err by far more.
_TOLERANCES = {"float32": 1e-4, "tf32": 1e-2, "bfloat16": 5e-2}
_STENCILS = ("stagger", "vorticity", "mac")


class Trial(NamedTuple):
    """``changes`` are to the shipped settings. A stencil has no width."""

    architecture: str
    kernel: str
    precision: str
    width: int | None
    changes: dict[str, int]

    @property
    def row(self) -> settings.Row:
        """float16 takes the same instructions as bfloat16, and a stencil has no products."""
        precision = "*float16" if self.precision == "bfloat16" else self.precision
        keys = (
            self.architecture,
            self.kernel,
            precision if self.width else "*",
            str(self.width or "*"),
        )
        changes = {name: str(self.changes.get(name, "")) for name in settings.Settings._fields}
        return dict(zip(settings.KEYS, keys, strict=True)) | changes

    def is_about(self, kernel: Any) -> bool:
        if self.kernel in _STENCILS:
            return f".{self.kernel}." in kernel.__module__
        return kernel.__name__ == f"{self.kernel}_kernel"


@functools.cache
def _job(kernel: str, width: int) -> cases.Case:
    """It fills a large GPU several times. In the emulator it is tiny."""
    batch, side = (8, 128) if DEVICE == "cuda" else (1, 8)
    if kernel == "stagger":
        return cases.stagger(8 * batch, 2, (side, side), (2, 2))
    if kernel == "vorticity":
        return cases.vorticity(batch, 1 + 2 * batch, (side // 2,) * 2, (2, 2), "both", True)
    if kernel == "mac":
        return cases.mac(batch, 3, (side, side), (3, 1), True)
    modes = (24, 13) if DEVICE == "cuda" else (2, 2)
    return cases.model(batch, (side, side), modes, width, kernel != "epilogue_backward")


@functools.cache
def _truth(job: cases.Case) -> list[torch.Tensor]:
    return job.run("reference", torch.float64, DEVICE)


@contextlib.contextmanager
def _applied(trial: Trial, device: str) -> Iterator[None]:
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "trial.csv")
        settings.write_table(table, [*settings.read_table(settings.SHIPPED), trial.row])
        constants.clear()
        with (
            mock.patch.dict(os.environ, NSTAGGER_LAUNCH_TABLE=str(table)),
            cases.precision(trial.precision, device),
        ):
            yield


def compile_ahead(trial: Trial) -> None:
    """Into Triton's cache on disk, without the GPU."""
    from tests.emulator.driver import compiling_for

    job = _job(trial.kernel, trial.width)
    with _applied(trial, "cpu"), compiling_for(trial.architecture, trial.is_about):
        job.run("triton", torch.float32)


def measure(trial: Trial) -> dict[str, float]:
    """The job's largest error, and the time of this kernel's launches in it."""
    job, calls, call = _job(trial.kernel, trial.width), [], launch.Launch.__call__

    def noted(self: launch.Launch, *tensors: Any) -> None:
        call(self, *tensors)
        if trial.is_about(self.kernel) and not backends._choice.self_checking:
            calls.append(functools.partial(call, self, *tensors))

    truth = _truth(job)
    with _applied(trial, DEVICE), mock.patch.object(launch.Launch, "__call__", noted):
        errors = cases.relative_errors(job.run("triton", torch.float32, DEVICE), truth)
    if not all(error <= _TOLERANCES[trial.precision] for error in errors):
        raise ArithmeticError(f"it differs from float64 by {errors}")
    return {"error": max(errors), "seconds": _seconds(lambda: [each() for each in calls])}


def _seconds(work: Callable[[], object], replays: int = 15) -> float:
    """As a graph, so that the host's time does not count."""
    if DEVICE == "cpu":
        started = time.perf_counter()
        work()
        return time.perf_counter() - started
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        work()
    marks = [torch.cuda.Event(enable_timing=True) for _ in range(replays)]
    for mark in marks:
        graph.replay()
        mark.record()
    torch.cuda.synchronize()
    return statistics.median(a.elapsed_time(b) for a, b in itertools.pairwise(marks)) / 1e3
