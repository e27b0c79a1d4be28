"""Sweep the launch settings on this GPU, and write the table with its winners.

    python -m bench.gpu.tuning FOLDER SECONDS WORKERS

Many processes compile, and one checks and times. The most used kernels come first.
"""

import json
import math
import multiprocessing
import sys
import time
from collections import ChainMap, defaultdict
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor, wait
from pathlib import Path
from typing import Any

from nstagger_kernels.triton_support import launch, settings
from tests.gpu.process import DEVICE, ChildFailure, DeviceProcess

from . import results, trials
from .trials import Trial

# A smaller gain may be noise.
_WORTHWHILE = 0.97
_TWO_WARPS, _ONE_WARP = {"rows": 32, "warps": 2}, {"rows": 16, "warps": 1}
_MLP = [{"hidden": 32}, {"hidden": 64}, {"columns": 128}, {"step": 32}, {"stages": 1}]
_MLP += [_TWO_WARPS | {"hidden": 32, "stages": 1}]
_BLOCKS = [{"rows": 64, "warps": 2}, {"rows": 256, "warps": 8}, {"rows": 256}, {"rows": 1024}]
CHANGES = {
    "mlp_backward": [
        *_MLP,
        {"programs": 264},
        _TWO_WARPS | {"hidden": 32, "stages": 1, "programs": 1056},
        _ONE_WARP | {"hidden": 32, "stages": 1, "programs": 1056},
        {"rows": 32, "columns": 128, "hidden": 32, "stages": 1},
    ],
    "axis": [_TWO_WARPS, _ONE_WARP, {"rows": 128}, {"rows": 32}, {"step": 64}, {"stages": 3}],
    "mlp": _MLP,
    "epilogue_backward": [{"programs": 264}, {"step": 64}, {"stages": 3}],
    "mixing": [{"rows": 16}, _ONE_WARP | {"columns": 32}],
}
STENCILS = dict.fromkeys(("mac", "vorticity", "stagger"), _BLOCKS)


def first_trials(architecture: str) -> Iterator[Trial]:
    """For each kernel, precision and width: the shipped settings, then each change alone."""
    layers = [
        (kernel, precision, width, changes)
        for precision in ("float32", "bfloat16", "tf32")
        for width in (64, 32, 128)
        for kernel, changes in CHANGES.items()
    ]
    stencils = [(kernel, "float32", None, changes) for kernel, changes in STENCILS.items()]
    groups = [*layers[: len(CHANGES)], *stencils, *layers[len(CHANGES) :]]
    most = None
    if DEVICE == "cpu":  # a rehearsal
        groups, most = groups[: len(CHANGES) + len(STENCILS)], 2
    for kernel, precision, width, changes in groups:
        shipped = settings.settings_for(architecture, kernel, precision, width or 1)
        own = [{k: v for k, v in each.items() if getattr(shipped, k) != v} for each in changes]
        new = [change for change in own if change]
        for change in ({}, *new[:most]):
            yield Trial(architecture, kernel, precision, width, change)


class Sweep:
    def __init__(self, folder: Path, seconds: float, workers: int) -> None:
        self._folder, self._workers, self._deadline = folder, workers, time.monotonic() + seconds
        self._device, self.is_sound = DeviceProcess(seconds=120), True
        self._timed: dict[tuple[Any, ...], list[tuple[float, Trial]]] = defaultdict(list)
        (folder / results.TRIALS).write_text("")

    def run(self) -> None:
        try:
            self._attempt(first_trials(self._device.call(launch.architecture)), share=0.75)
            self._attempt(self._combinations(), share=1)
        finally:
            self._device.close()

    def _attempt(self, planned: Iterable[Trial], share: float) -> None:
        planned, now = list(planned), time.monotonic()
        deadline = now + share * (self._deadline - now)
        compilers = ProcessPoolExecutor(self._workers, multiprocessing.get_context("spawn"))
        try:
            pending = [compilers.submit(trials.compile_ahead, trial) for trial in planned]
            for done, (trial, compiled) in enumerate(zip(planned, pending, strict=True)):
                if (
                    not wait([compiled], deadline - time.monotonic()).done
                    or time.monotonic() > deadline
                ):
                    left = dict.fromkeys(
                        f"{t.kernel} {t.precision} {t.width}" for t in planned[done:]
                    )
                    print(f"Out of time. Not wholly tried: {', '.join(left)}")
                    break
                self._record(trial, self._outcome(trial))
        finally:
            compilers.shutdown(wait=False, cancel_futures=True)

    def _outcome(self, trial: Trial) -> dict[str, Any]:
        """What could not be compiled ahead fails here too, with its reason."""
        try:
            return self._device.call(trials.measure, trial)
        except ChildFailure as failure:
            return {"failure": str(failure).strip().splitlines()[-1]}

    def _record(self, trial: Trial, outcome: dict[str, Any]) -> None:
        print(line := json.dumps(trial._asdict() | outcome))
        with (self._folder / results.TRIALS).open("a") as file:
            print(line, file=file)
        self.is_sound &= bool(trial.changes) or "seconds" in outcome
        # Shipped settings that fail lose to any that work.
        if "seconds" in outcome or not trial.changes:
            self._timed[trial[:4]].append((outcome.get("seconds", math.inf), trial))
        rows = [better[0].row for better in self._improvements() if better]
        settings.write_table(
            self._folder / results.TABLE, [*settings.read_table(settings.SHIPPED), *rows]
        )

    def _improvements(self) -> Iterator[list[Trial]]:
        """For each kernel, precision and width, the trials that beat the shipped, best first."""
        for (shipped, _), *others in self._timed.values():
            ranked = sorted(others, key=lambda timed: timed[0])
            yield [trial for seconds, trial in ranked if seconds < _WORTHWHILE * shipped]

    def _combinations(self) -> Iterator[Trial]:
        for better in self._improvements():
            together = dict(ChainMap(*(trial.changes for trial in better)))
            if better and together != better[0].changes:
                yield better[0]._replace(changes=together)


if __name__ == "__main__":
    sweep = Sweep(Path(sys.argv[1]), float(sys.argv[2]), int(sys.argv[3]))
    sweep.run()
    sys.exit(0 if sweep.is_sound else "Some of the shipped settings fail; see above")
