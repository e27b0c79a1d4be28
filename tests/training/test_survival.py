"""Runs that are stopped, starved or doubled."""

import errno
import math
import os
import signal
from functools import partial
from pathlib import Path

import pytest
import torch

import nstagger
from nstagger.io.checkpoint import read_checkpoint
from nstagger.training.folder import read_metrics
from nstagger.training.run import Interrupted

from ..helpers import TINY, finish, start, wait_for


def outcome(folder):
    """Weights, optimiser state and logged losses."""
    tensors = read_checkpoint(folder / "checkpoint.safetensors")[1]
    return tensors, [(row["step"], row["loss"]) for row in read_metrics(folder)]


def assert_bit_equal(first, second):
    torch.testing.assert_close(outcome(first), outcome(second), rtol=0, atol=0)


def at_step(step, action):
    return lambda stage, done, total, loss: action() if (stage, done) == ("train", step) else None


def test_signals_and_kills_then_resume(tmp_path):
    def train(folder):
        options = ["--steps", 300, "--set", "training.checkpoint_every=3", "--resume"]
        return start("-m", "nstagger", "train", TINY, "--out", tmp_path / folder, *options)

    def reached(step):
        return lambda: any(row["step"] >= step for row in read_metrics(tmp_path / "stopped"))

    finish(train("whole"))
    for stop, step in [
        (signal.SIGKILL, 3),
        (signal.SIGINT, 60),
        (signal.SIGKILL, 130),
        (signal.SIGTERM, 200),
    ]:
        wait_for(reached(step), child := train("stopped"))
        child.send_signal(stop)
        _, err = finish(child, -9 if stop == signal.SIGKILL else 130)
        assert stop == signal.SIGKILL or "--resume" in err
    finish(train("stopped"))
    assert_bit_equal(tmp_path / "stopped", tmp_path / "whole")
    assert not list(tmp_path.rglob("*.partial"))


@pytest.mark.parametrize(("optimizer", "sent"), [("adam", "SIGINT"), ("soap", "SIGHUP")])
def test_ctrl_c_or_a_lost_terminal_between_checkpoints(tmp_path, request, optimizer, sent):
    number = signal.Signals[sent]  # nohup would ignore a hang-up
    request.addfinalizer(
        partial(signal.signal, number, signal.signal(number, signal.default_int_handler))
    )
    settings = {"overrides": {"training.optimizer": optimizer, "training.steps": 50}}
    nstagger.train(TINY, tmp_path / "whole", **settings)
    with pytest.raises(Interrupted):
        nstagger.train(
            TINY,
            tmp_path / "run",
            progress=at_step(30, lambda: os.kill(os.getpid(), number)),
            **settings,
        )
    assert 30 <= nstagger.load(tmp_path / "run").info["steps"] < 40
    nstagger.train(TINY, tmp_path / "run", resume=True, **settings)
    assert_bit_equal(tmp_path / "run", tmp_path / "whole")


def test_a_full_disk_keeps_the_last_checkpoint(tmp_path, tiny_run, monkeypatch):
    write = Path.write_bytes

    def write_half(path, data):
        write(path, data[: len(data) // 2])
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(OSError, match="unchanged: No space"):
        nstagger.train(
            TINY,
            tmp_path,
            progress=at_step(50, lambda: monkeypatch.setattr(Path, "write_bytes", write_half)),
        )
    monkeypatch.undo()
    with (tmp_path / "metrics.jsonl").open("a") as metrics:
        metrics.write('{"step": 7')
    assert nstagger.load(tmp_path).info["steps"] == 40
    nstagger.train(TINY, tmp_path, resume=True)
    assert_bit_equal(tmp_path, tiny_run)


def test_a_nan_loss_stops_the_run_and_keeps_the_last_good_checkpoint(tmp_path, monkeypatch):
    adapter = type(nstagger.problems.Periodic().adapter)
    sound = adapter.loss

    def spoil():
        monkeypatch.setattr(adapter, "loss", lambda *a: sound(*a) * math.nan)

    with pytest.raises(FloatingPointError, match="step 40 is kept"):
        nstagger.train(TINY, tmp_path, progress=at_step(50, spoil))
    assert all(tensor.isfinite().all() for tensor in outcome(tmp_path)[0].values())


def test_two_runs_cannot_write_one_folder(tmp_path):
    refused = []

    def second_run():
        with pytest.raises(BlockingIOError, match="another run"):
            nstagger.train(TINY, tmp_path, resume=True)
        refused.append(True)

    nstagger.train(
        TINY, tmp_path, overrides={"training.steps": 20}, progress=at_step(10, second_run)
    )
    assert refused


def test_a_folder_is_never_overwritten_unasked(tiny_run, tmp_path):
    before = {path: path.read_bytes() for path in tiny_run.iterdir()}
    with pytest.raises(FileExistsError, match="--resume"):
        nstagger.train(TINY, tiny_run)
    with pytest.raises(ValueError, match=r"training\.seed was 0 and is now 1"):
        nstagger.train(TINY, tiny_run, overrides={"training.seed": 1}, resume=True)
    with pytest.raises(ValueError, match="already trained 200"):
        nstagger.train(TINY, tiny_run, overrides={"training.steps": 100}, resume=True)
    assert before == {path: path.read_bytes() for path in tiny_run.iterdir()}
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(FileExistsError, match="not empty"):
        nstagger.train(TINY, tmp_path, resume=True)
