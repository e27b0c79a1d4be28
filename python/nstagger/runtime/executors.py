"""Ways to run the subsolvers of one step. Each maps lanes ``(B, S, ...)`` to lanes."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import schema
from ..nn.stepper import Stepper
from .exchange import ExchangeStepper

Step = Callable[[Tensor, Sequence[int] | None], Tensor]
EXECUTORS = ("batched", "streams")


def make_executor(name: str, stepper: Stepper | ExchangeStepper, cuda_graph: bool = False) -> Step:
    """``batched`` runs all lanes as one batch; ``streams`` gives each sub-grid a CUDA stream."""
    if name not in EXECUTORS:
        raise schema.unknown("executor", name, EXECUTORS)
    device = stepper.largest_state.device
    if device.type != "cuda" and (name == "streams" or cuda_graph):
        feature = "CUDA-graph replay" if cuda_graph else "the streams executor"
        raise ValueError(f"{feature} needs a GPU, but the model is on {device}; use device cuda")
    step: Step = stepper if name == "batched" else Streams(stepper, torch.cuda)
    return GraphReplay(step, torch.cuda) if cuda_graph else step


class Streams:
    """Forks one stream per sub-grid from the caller's stream, and joins them again by events.

    Autograd runs each backward op on its forward op's stream, so training overlaps likewise.
    ``cuda`` is ``torch.cuda``, or a stand-in for it.
    """

    def __init__(self, step: Step, cuda: Any) -> None:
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
    """Captures a step once per shape as a CUDA graph, and then replays it. For inference only."""

    def __init__(self, step: Step, cuda: Any) -> None:
        self._step, self._cuda = step, cuda
        self._captured: dict[tuple[Any, ...], tuple[Any, Tensor, Tensor]] = {}

    def __call__(self, lanes: Tensor, subgrids: Sequence[int] | None = None) -> Tensor:
        key = (lanes.shape, None if subgrids is None else tuple(subgrids))
        with self._cuda.device(lanes.device):
            if key not in self._captured:
                self._captured[key] = self._capture(lanes.clone(), subgrids)
            graph, given, result = self._captured[key]
            given.copy_(lanes)
            graph.replay()
        return result.clone()

    def _capture(self, given: Tensor, subgrids: Sequence[int] | None) -> tuple[Any, Tensor, Tensor]:
        # Self-checks, compilation, planning and timing cannot be captured. A first call gets them
        # done, on the capture's own stream because cuFFT plans are kept per stream.
        caller, stream = self._cuda.current_stream(), self._cuda.Stream()
        stream.wait_event(caller.record_event())
        with self._cuda.stream(stream):
            self._step(given, subgrids)
        caller.wait_event(stream.record_event())
        graph = self._cuda.CUDAGraph()
        with self._cuda.graph(graph, stream=stream):
            result = self._step(given, subgrids)
        return graph, given, result
