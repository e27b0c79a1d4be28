"""Data and steps that are large beside the memory."""

import h5py
import numpy as np
import pytest
import torch

import nstagger
from nstagger import limits
from nstagger.io.fields import FieldFile
from nstagger.problems import Periodic
from nstagger.training.config_files import read_config
from nstagger.training.sources import file_frames, windows
from nstagger.training.trainer import Trainer

from ..helpers import TINY, TINY_CHANNEL


def limit_memory(monkeypatch, size):
    for module in (limits, windows, file_frames):
        monkeypatch.setattr(module, "memory_limit", lambda: size)


def frames_in(path, chunks):
    values = Periodic(16).sample(12).numpy() * np.linspace(1, 0.9, 120, dtype="f4")[:, None, None]
    with h5py.File(path, "w") as file:
        file.create_dataset("w", data=values, chunks=chunks, compression="gzip")
        for axis, name in zip(file["w"].dims, ("sample", "time", "x", "y"), strict=True):
            axis.label = name
        file["time"] = np.arange(120) / 100
    data = {"file": str(path), "use": "frames", "trajectories": 12, "horizon": 119, "windows": 60}
    return {f"data.{key}": value for key, value in data.items()} | {"training.steps": 5}


@pytest.mark.parametrize("chunks", [(1, 120, 16, 16), (5, 50, 8, 8), (12, 1, 16, 16)], ids=str)
def test_each_chunk_is_unpacked_once(tmp_path, monkeypatch, chunks):
    overrides, read, touched = frames_in(tmp_path / "a.h5", chunks), FieldFile.read, []

    def counted(file, samples, times):
        rows, columns = range(12)[samples], range(120)[times]
        touched.extend({(n // chunks[0], t // chunks[1]) for n in rows for t in columns})
        return read(file, samples, times)

    monkeypatch.setattr(FieldFile, "read", counted)
    monkeypatch.setattr(windows, "_POINTS_PER_SOLVE", 2 * 256)
    Trainer(read_config(TINY, overrides), torch.device("cpu")).prepare_data()
    assert len(touched) == len(set(touched)) > 0


def test_a_file_larger_than_memory_trains_as_if_it_fitted(tmp_path, monkeypatch):
    overrides = frames_in(tmp_path / "a.h5", (1, 10, 16, 16)) | {"data.windows": 20}
    whole = nstagger.train(TINY, tmp_path / "whole", overrides=overrides)
    limit_memory(monkeypatch, 1_200_000)
    small = Trainer(read_config(TINY, overrides), torch.device("cpu"))
    small.prepare_data()
    monkeypatch.undo()
    usual = Trainer(read_config(TINY, overrides), torch.device("cpu"))
    usual.prepare_data()
    assert isinstance(small.data.frames, file_frames.LanesOnDisk)
    assert small.data.fingerprint == whole.info["data_sha256"]
    chosen = np.arange(0, 240, 7)
    torch.testing.assert_close(small.data.batch(chosen), usual.data.batch(chosen), rtol=0, atol=0)
    assert torch.equal(small.stepper.largest_state, usual.stepper.largest_state)
    assert small.step().isfinite()


def test_one_pass_is_kept_at_a_time():
    overrides = {"model.passes": 3, "model.extra_inputs": []}
    trainer, events = Trainer(read_config(TINY_CHANNEL, overrides), torch.device("cpu")), []
    trainer.prepare_data()
    trainer.stepper.model.subsolvers[0].register_forward_hook(lambda *_: events.append("forward"))
    next(trainer.stepper.parameters()).register_hook(lambda _: events.append("backward"))
    trainer.step()
    assert events == ["forward", "backward"] * 3


def test_the_memory_check_counts_what_the_network_keeps(tmp_path, monkeypatch):
    class Deep(torch.nn.Sequential):
        def __init__(self, in_channels, out_channels, depth):
            widen, narrow = (
                torch.nn.Conv2d(in_channels, 64, 1),
                torch.nn.Conv2d(64, out_channels, 1),
            )
            super().__init__(widen, *[torch.nn.Tanh()] * depth, narrow)

    monkeypatch.setattr("nstagger.nn.registry._KINDS", dict(nstagger.nn.registry._KINDS))
    nstagger.nn.register_network("deep", Deep)
    limit_memory(monkeypatch, 100 * 64 * 256 * 4 * 4)  # 100 layers, for each of 4 frames
    overrides = {"model.network": "deep", "training.batch": 1}
    Trainer(read_config(TINY, overrides | {"model.options.depth": 90}), torch.device("cpu"))
    with pytest.raises(MemoryError, match="a training step"):
        Trainer(read_config(TINY, overrides | {"model.options.depth": 100}), torch.device("cpu"))
