"""Frames of a data file, read as they are needed."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...io.states import StateFile
from ...limits import memory_limit

# Reading less than this at once would cost more in opening the file than in reading it.
_SMALLEST_TILE = 1 << 20


class FileFrames:
    """Keeps the tiles that it has read, in up to a quarter of the memory. They follow the file's
    chunks, so that a pass through it, some samples at a time, unpacks each about once.
    """

    def __init__(self, file: StateFile, points: int, samples_at_once: int) -> None:
        (samples, times), length = file.chunk, file.frame_count
        room = min(memory_limit() // (4 * 8 * points), 2 * length * (samples + samples_at_once))
        samples = max(1, min(samples, room // (2 * length)))
        times *= max(1, _SMALLEST_TILE // (4 * points * samples * times))
        times = max(1, min(times, length, room // (2 * samples + samples_at_once)))

        @functools.lru_cache(max(1, room // (samples * times)))
        def tile(sample: int, frame: int) -> Tensor:
            ends = min(sample + samples, file.sample_count), min(frame + times, length)
            return file.read(slice(sample, ends[0]), slice(frame, ends[1]))

        self._tile, self._samples, self._times = tile, samples, times

    def at(self, places: list[tuple[int, int]]) -> Tensor:
        """The states at these pairs of a sample and a frame, unchecked."""
        found = []
        for sample, frame in places:
            row, column = sample % self._samples, frame % self._times
            found.append(self._tile(sample - row, frame - column)[row, column].clone())
        return torch.stack(found)


class LanesOnDisk:
    """Is indexed as the tensor of these frames' lanes would be."""

    def __init__(
        self, frames: FileFrames, places: np.ndarray, split: Callable[[Tensor], Tensor]
    ) -> None:
        self._frames, self._places, self._split = frames, places, split

    def __getitem__(self, rows: Tensor) -> Tensor:
        states = self._frames.at(self._places[rows.flatten().numpy()].tolist())
        return self._split(states.float()).unflatten(0, rows.shape)
