"""Fair timing: contestants take turns, and medians are compared."""

import contextlib
import platform
import statistics
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import torch

Work = Callable[[], object]


def seconds(work: Work) -> float:
    wait = torch.cuda.synchronize if torch.cuda.is_initialized() else lambda: None
    wait()
    start = time.perf_counter()
    work()
    wait()
    return time.perf_counter() - start


def sample(work: Work, least: float = 0.2) -> float:
    """Seconds a call: the median of as many calls as fill ``least`` seconds."""
    times = [total := seconds(work)]
    while total < least:
        times.append(seconds(work))
        total += times[-1]
    return statistics.median(times)


def interleaved(
    contestants: Mapping[str, Work], rounds: int = 3, least: float = 0.2
) -> dict[str, float]:
    """Median seconds a call for each, over rounds in which they take turns."""
    samples = [
        {name: sample(work, least) for name, work in contestants.items()} for _ in range(rounds)
    ]
    return {name: statistics.median(times[name] for times in samples) for name in contestants}


def hardware(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    name = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        name = (
            next(line for line in lines if line.startswith("model name")).partition(":")[2].strip()
        )
    return f"{name}, {torch.get_num_threads()} thread(s)"
