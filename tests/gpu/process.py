"""A child process for compiled kernels, on the GPU or else in the emulator.

An illegal access spoils a CUDA context for good, and a process that interprets Triton's kernels
cannot compile them.
"""

import multiprocessing
import os
import signal
import traceback
from concurrent.futures import ProcessPoolExecutor

import torch

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


class ChildFailure(Exception):
    pass


def _begin():
    os.environ.pop("TRITON_INTERPRET", None)
    if DEVICE == "cpu":
        from ..emulator import driver

        driver.install()
    return os.getpid()


def _attempt(function, arguments, named):
    torch.manual_seed(0)
    try:
        return function(*arguments, **named), None
    except BaseException:  # pytest's own outcomes too, which cannot be pickled
        return None, traceback.format_exc()


class DeviceProcess:
    """It starts at the first call, and anew after any failure."""

    def __init__(self, seconds=600):
        self._seconds, self._pool, self._pid = seconds, None, None

    def call(self, function, /, *arguments, **named):
        if self._pool is None:
            self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
            self._pid = self._pool.submit(_begin).result()
        pending = self._pool.submit(_attempt, function, arguments, named)
        try:
            result, failure = pending.result(self._seconds)
        except TimeoutError:
            os.kill(self._pid, signal.SIGKILL)
            failure = f"it took over {self._seconds} s"
        except Exception as crash:
            failure = f"its process ended: {crash}"
        if failure:
            self.close()
            raise ChildFailure(failure)
        return result

    def close(self):
        if self._pool is not None:
            self._pool.shutdown()
        self._pool = None
