"""Ways to run the subsolvers of one call, and to replay whole calls."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

import nstagger_kernels as nk

from .. import schema
from ..stepping.stepper import Executor, Stepper

EXECUTORS = ("batched", "streams")


def make_executor(name: str, stepper: Stepper) -> Executor:
    """``batched`` runs all lanes as one batch; ``streams`` gives each sub-grid a CUDA stream."""
    if name not in EXECUTORS:
        raise schema.unknown("executor", name, EXECUTORS)
    if name == "batched":
        return stepper.on_lanes
    return Streams(stepper.on_lanes, gpu_for("the streams executor", stepper))


def gpu_for(feature: str, stepper: Stepper) -> Any:
    """``torch.cuda``, or an error if the stepper is elsewhere."""
    if (device := stepper.largest_state.device).type != "cuda":
        raise ValueError(f"{feature} needs a GPU, but the model is on {device}; use device cuda")
    return torch.cuda


def on_ranks(run: Executor, stepper: Stepper, group: dist.ProcessGroup) -> Executor:
    """Each rank runs its share of the sub-grids, and all get the results."""
    count, rank = stepper.model.subgrid_count, dist.get_rank(group)
    begin, end = (count * r // dist.get_world_size(group) for r in (rank, rank + 1))

    def together(lanes: Tensor, _: Sequence[int] | None) -> Tensor:
        channels = stepper.frames_per_call * stepper.problem.flow_channels
        outputs = lanes.new_zeros(*lanes.shape[:2], channels, *lanes.shape[3:])
        if begin < end:
            own = outputs[:, begin:end]
            own.copy_(run(lanes[:, begin:end], list(range(begin, end))).view(own.shape))
        dist.all_reduce(outputs, group=group)  # exact: each entry has one non-zero term
        return outputs

    return together


class Streams:
    """Forks one stream per sub-grid from the caller's stream, and joins them again by events.

    Autograd runs each backward op on its forward op's stream, so training overlaps likewise.
    ``cuda`` is ``torch.cuda``, or a stand-in for it.
    """

    def __init__(self, step: Executor, cuda: Any) -> None:
        self._step, self._cuda = step, cuda
        self._streams: list[Any] = []

    def __call__(self, lanes: Tensor, subgrids: Sequence[int] | None = None) -> Tensor:
        chosen = range(lanes.shape[1]) if subgrids is None else subgrids
        while len(self._streams) < len(chosen):
            self._streams.append(self._cuda.Stream(lanes.device))
        caller = self._cuda.current_stream(lanes.device)
        inputs_ready = caller.record_event()
        results, finished = [], []
        for position, (subgrid, stream) in enumerate(zip(chosen, self._streams, strict=False)):
            stream.wait_event(inputs_ready)
            # The allocator may reuse memory as soon as its own stream is done with it, so each
            # tensor that crosses streams is marked.
            lanes.record_stream(stream)
            with self._cuda.stream(stream):
                results.append(self._step(lanes[:, position : position + 1], [subgrid]))
            finished.append(stream.record_event())
        for result, event in zip(results, finished, strict=True):
            caller.wait_event(event)
            result.record_stream(caller)
        return torch.cat(results, 1)


class GraphReplay:
    """Captures a function of tensors as a CUDA graph, once per shape and precision, to replay.

    Its other arguments must be hashable, or lists. The first calls run as they are, on the stream
    of the capture: self-checks, compilation and an optimiser's start cannot be captured.
    """

    def __init__(self, function: Callable[..., Any], cuda: Any, warm_up_calls: int = 1) -> None:
        self._function, self._cuda, self._warm_up_calls = function, cuda, warm_up_calls
        self._calls: dict[tuple[Any, ...], int] = {}
        self._captured: dict[tuple[Any, ...], tuple[Any, list[Any], Any]] = {}
        self._stream: Any = None

    def __call__(self, *arguments: Any) -> Any:
        key = tuple(
            (a.shape, a.dtype) if isinstance(a, Tensor) else tuple(a) if isinstance(a, list) else a
            for a in arguments
        )
        key += nk.precision_in_force(device := arguments[0].device)
        self._calls[key] = self._calls.get(key, 0) + 1
        with self._cuda.device(device), _uncached_casts():
            self._stream = self._stream or self._cuda.Stream()
            if self._calls[key] <= self._warm_up_calls:
                return self._warm_up(arguments)
            if key not in self._captured:
                given, graph = [_copied(a) for a in arguments], self._cuda.CUDAGraph()
                with self._cuda.graph(graph, stream=self._stream):
                    self._captured[key] = graph, given, self._function(*given)
            graph, given, result = self._captured[key]
            for fixed, argument in zip(given, arguments, strict=True):
                if isinstance(fixed, Tensor):
                    fixed.copy_(argument)
            graph.replay()
        return _copied(result)

    def _warm_up(self, arguments: Sequence[Any]) -> Any:
        caller = self._cuda.current_stream()
        self._stream.wait_event(caller.record_event())
        with self._cuda.stream(self._stream):
            result = self._function(*arguments)
        caller.wait_event(self._stream.record_event())
        # Its memory belongs to the other stream, which waits for this one before it is used again.
        return _copied(result)


@contextlib.contextmanager
def _uncached_casts() -> Iterator[None]:
    """Autocast frees the weights that it has cast when its block ends, and a graph outlives it."""
    previous = torch.is_autocast_cache_enabled()
    torch.set_autocast_cache_enabled(False)
    try:
        yield
    finally:
        torch.set_autocast_cache_enabled(previous)


def _copied(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_copied, value))
    return value.clone() if isinstance(value, Tensor) else value
