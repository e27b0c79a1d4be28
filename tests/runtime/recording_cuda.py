"""A stand-in for torch.cuda that runs ops on the CPU and notes what a GPU would leave unordered."""

import contextlib
import itertools
from collections import Counter

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


def tensors_in(*things):
    return [
        thing for thing in tree_leaves(things) if isinstance(thing, torch.Tensor) and thing.numel()
    ]


def memory_of(tensor):
    return tensor.untyped_storage().data_ptr()


class Stream:
    """``clock`` counts, for each stream, the ops that are known to precede this one's next."""

    def __init__(self, cuda):
        self.cuda, self.clock = cuda, Counter()

    def record_event(self):
        return self.clock.copy()

    def wait_event(self, event):
        if next(self.cuda.waits) != self.cuda.skipped_wait:
            self.clock |= event


class Graph:
    def __init__(self):
        self.ops = []

    @torch.no_grad()
    def replay(self):
        for op, arguments, options, results in self.ops:
            for kept, new in zip(
                tensors_in(results), tensors_in(op(*arguments, **options)), strict=True
            ):
                if memory_of(kept) != memory_of(new):
                    kept.copy_(new)


class RecordingCuda(TorchDispatchMode):
    CUDAGraph = Graph

    def __init__(self, skipped_wait=None):
        super().__init__()
        self.skipped_wait, self.waits = skipped_wait, itertools.count()
        self.current, self.capture = Stream(self), None
        self.writes, self.owners, self.marked = {}, {}, set()
        self.unordered, self.crossed, self.syncs = [], set(), []
        self.graphs, self.overwritten = [], []
        self.alive = []  # so that no address is used twice

    def Stream(self, device=None):
        return Stream(self)

    def current_stream(self, device=None):
        return self.current

    def device(self, device):
        return contextlib.nullcontext()

    @contextlib.contextmanager
    def stream(self, stream):
        previous, self.current = self.current, stream
        yield
        self.current = previous

    @contextlib.contextmanager
    def graph(self, graph, stream):
        self.capture, self.overwritten = graph, []
        self.graphs.append(graph)
        yield
        self.capture = None
        for tensor, before in reversed(self.overwritten):  # a real capture runs nothing
            tensor.data.copy_(before)

    def record_stream(self, tensor, stream):
        self.marked.add((memory_of(tensor), stream))

    def __torch_dispatch__(self, op, types, arguments=(), options=None):
        options, stream = options or {}, self.current
        if self.capture is not None and op._schema.is_mutable:
            written = tensors_in(arguments if isinstance(arguments[0], list) else arguments[0])
            self.overwritten += [(tensor, tensor.detach().clone()) for tensor in written]
        results = op(*arguments, **options)
        self.alive.append((arguments, results))
        if torch.Tag.data_dependent_output in op.tags or op is torch.ops.aten.nonzero.default:
            self.syncs.append(op)
        if self.capture is not None:
            self.capture.ops.append((op, arguments, options, results))
        if op.is_view:
            return results
        stream.clock[stream] += 1
        for memory in map(memory_of, tensors_in(arguments, options)):
            if memory in self.writes:
                writer, time = self.writes[memory]
                if stream.clock[writer] < time:
                    self.unordered.append(op)
                if self.owners[memory] is not stream:
                    self.crossed.add((memory, stream))
        for memory in map(memory_of, tensors_in(results)):
            self.writes[memory] = stream, stream.clock[stream]
            self.owners.setdefault(memory, stream)
        return results
