"""Compiling and exporting."""

import onnxruntime
import pytest
import torch

import nstagger_kernels as nk
from nstagger import StaggerFNO

from .test_model import outputs_and_gradients, small


def test_compiled_at_two_batch_sizes_stays_on_the_kernels():
    model = small()
    compiled = torch.compile(model, fullgraph=True)
    for batch in (2, 3):
        x = torch.randn(batch, 2, 12, 16)
        with nk.record_backends() as calls:
            found = outputs_and_gradients(compiled, x)
        assert calls["fno_block", "cpu"] == calls["fno_block_backward", "cpu"] == 2
        torch.testing.assert_close(found, outputs_and_gradients(model, x))


@pytest.mark.slow
def test_a_compiled_model_follows_a_forced_back_end():
    compiled, x = (
        torch.compile(small(), fullgraph=True, backend="aot_eager"),
        torch.randn(1, 2, 12, 12),
    )
    expected = compiled(x)
    with nk.use_backend("reference"), nk.record_backends() as calls:
        torch.testing.assert_close(compiled(x), expected)
    assert ("fno_block", "cpu") not in calls


@pytest.mark.parametrize("strict", [False, True])
def test_export_holds_standard_ops_only(strict):
    model, x = small(), torch.randn(2, 2, 12, 16)
    shapes = {"x": {0: torch.export.Dim("batch")}}
    program = torch.export.export(model, (x,), dynamic_shapes=shapes, strict=strict)
    assert not any("nstagger" in str(node.target) for node in program.graph.nodes)
    other = torch.randn(5, 2, 12, 16)
    torch.testing.assert_close(program.module()(other), model(other))


@pytest.mark.parametrize(
    ("grid", "factors"), [((30, 34), (2, 2)), ((16,), (1,)), ((6, 8, 5), (1, 2, 1))]
)
def test_onnx(tmp_path, grid, factors):
    model = StaggerFNO(
        (4,) * len(grid), 2, 1, 6, 2, spatial_factors=factors, domain_padding=0.1
    ).eval()
    path, shapes = tmp_path / "model.onnx", {"x": {0: torch.export.Dim("batch")}}
    torch.onnx.export(
        model, (torch.randn(2, 2, *grid),), path, dynamic_shapes=shapes, verbose=False
    )
    x = torch.randn(3, 2, *grid)
    found = onnxruntime.InferenceSession(path).run(None, {"x": x.numpy()})[0]
    torch.testing.assert_close(torch.from_numpy(found), model(x))
