"""Rewriting the graph that Dynamo captures of a module's ``forward``."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, fx
from torch._subclasses import FakeTensorMode
from torch.fx.experimental.symbolic_shapes import ShapeEnv

from ..journal import Summary
from .analysis import analyse
from .layers import fuse_layers
from .nodes import Refusal, blanks, name_of, value
from .pairs import join_parts
from .strides import settle_strides
from .transforms import replace_transforms

__all__ = ["Refusal", "rewrite"]


def rewrite(module: fx.GraphModule, inputs: Sequence[Any]) -> tuple[fx.GraphModule, Summary]:
    """A module with the graph's results and gradients on inputs like these, and what it does."""
    tensors = [each for each in inputs if isinstance(each, Tensor)]
    if any(
        type(t) not in (Tensor, torch.nn.Parameter) or t.layout != torch.strided for t in tensors
    ):
        raise Refusal("it takes a subclass of Tensor, or a sparse one")
    mode, summary = FakeTensorMode(allow_non_fake_inputs=True, shape_env=ShapeEnv()), Summary()

    def rewritten(part: fx.GraphModule, values: Sequence[Any]) -> tuple[fx.GraphModule, Any]:
        graph = analyse(part, values, rewritten)
        results = fx.map_arg(graph.output_node().args[0], value)
        summary.has_kernels |= any(name_of(node) == "kernel" for node in graph.nodes)
        used = [node for node in graph.find_nodes(op="placeholder") if node.users]
        join_parts(graph)
        replace_transforms(graph, summary)
        fuse_layers(graph, summary)
        if not all(node.users for node in used):
            raise Refusal("a weight has no effect, and would lose its gradient of zeros")
        settle_strides(graph)
        for node in graph.nodes:
            node.meta, node.type = {}, None
        return fx.GraphModule(part, graph), results

    # The graph may switch gradients on or off, and leaving these contexts undoes that.
    with (
        torch.inference_mode(False),
        torch.no_grad(),
        mode,
        warnings.catch_warnings(action="ignore"),
    ):
        return rewritten(module, blanks(list(inputs)))[0], summary
