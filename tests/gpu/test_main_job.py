"""From a file to a trained solver and its rollout, by the commands, on the compiled kernels."""

import contextlib
import io
import json

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw

import nstagger
import nstagger_kernels as nk
from nstagger.problems import Channel, Periodic

from ..helpers import TINY, TINY_CHANNEL
from .process import DEVICE

# Ops that have no GPU kernel of ours.
IN_TORCH = ("convolution", "gelu", "boundary_faces", "surroundings")


def command(*arguments):
    from nstagger.cli import main  # it imports Triton

    with contextlib.redirect_stdout(printed := io.StringIO()), pytest.raises(SystemExit) as ending:
        main([*map(str, arguments), "--device", DEVICE, "--json"])
    assert ending.value.code == 0
    return json.loads(printed.getvalue())


def job(backend, config, data, start, folder):
    """The losses, the weights, the frames, and what ran."""
    settings = {
        **(
            {"data.file": str(data), "data.source": "windows", "data.layout": "ncxy"}
            if data
            else {}
        ),
        "data.trajectories": 2,
        "data.horizon": 8,
        "training.steps": 3,
        "training.optimizer": "adam",
    }
    options = [
        word for key, value in settings.items() for word in ("--set", f"{key}={json.dumps(value)}")
    ]
    # A GPU takes Triton by itself, and the commands set up on the CPU.
    unforced = backend == "triton" and DEVICE == "cuda"
    chosen = contextlib.nullcontext() if unforced else nk.use_backend(backend)
    with chosen, nk.without_tf32(), nk.record_backends() as calls:
        command("train", config, "--out", folder / "run", *options)
        files = command("simulate", folder / "run", *start, "--steps", 4, "--out", folder / "out")
    losses = [json.loads(line)["loss"] for line in (folder / "run/metrics.jsonl").open()]
    return torch.tensor(losses), nstagger.read_fields(files["files"][0]), calls


def assert_agrees(config, data, start, folder, ops):
    losses, frames, calls = job("triton", config, data, start, folder / "triton")
    expected_losses, expected, _ = job("reference", config, data, start, folder / "reference")
    expected_backends = {"triton", "cpu"} if DEVICE == "cuda" else {"triton"}
    elsewhere = {op for op, backend in calls if backend not in expected_backends}
    assert all(op.startswith(IN_TORCH) for op in elsewhere), elsewhere
    assert all(calls[op, "triton"] for op in ("decompose", "reconstruct", *ops)), calls
    torch.testing.assert_close(losses, expected_losses, rtol=1e-4, atol=0)
    change = expected - expected[:, :1]
    assert (frames - expected).norm() < 1e-3 * change.norm(), (frames - expected).norm()


def both_ways(*ops):
    return {op + way for op in ops for way in ("", "_backward")}


def test_a_periodic_solver(tmp_path):
    np.save(data := tmp_path / "vorticity.npy", Periodic(16).sample(2).numpy())
    ops = both_ways("fno_block", "pointwise_mlp", "vorticity_residual")
    assert_agrees(TINY, data, ("--states", data, "--layout", "ncxy"), tmp_path, ops)


@pytest.mark.parametrize("source", ["pool", pytest.param("file", marks=pytest.mark.slow)])
def test_a_channel_with_a_drawn_obstacle(tmp_path, source):
    picture = Image.new("L", (48, 24), "white")
    ImageDraw.Draw(picture).polygon([(12, 12), (19, 8), (19, 15)], 0)
    picture.save(drawing := tmp_path / "wedge.png")
    states = torch.cat([Channel((48, 24)).start(drawing, inflow) for inflow in (0.25, 0.35)])
    np.save(data := tmp_path / "scenes.npy", states.numpy())
    ops = both_ways("pointwise_mlp", "mac_residual")
    start = "--obstacle", drawing, "--inflow", 0.3
    assert_agrees(TINY_CHANNEL, data if source == "file" else None, start, tmp_path, ops)
