"""Several ranks on loopback, with Gloo."""

import socket
import sys

import pytest
import torch

import nstagger

from ..helpers import TINY, finish, start, wait_for

LOOPBACK = {
    "MASTER_ADDR": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0",
}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return str(server.getsockname()[1])


def start_ranks(count, *arguments):
    world = {"WORLD_SIZE": str(count), "MASTER_PORT": free_port(), **LOOPBACK}
    return [start(*arguments, RANK=str(rank), **world) for rank in range(count)]


@pytest.mark.parametrize("ranks", [pytest.param(2, marks=pytest.mark.slow), 3])
def test_rollout_training_and_ddp_equal_one_process(tiny_run, tmp_path, ranks):
    for child in start_ranks(ranks, "-m", "tests.runtime.ranks", tiny_run, tmp_path):
        finish(child)
    assert nstagger.load(tmp_path / "shared5").info["steps"] == 10


def test_simulate_under_torchrun(tiny_run, tiny_solver, tmp_path):
    torchrun = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={free_port()}",
    ]
    finish(
        start(
            *torchrun,
            "-m",
            "nstagger",
            "simulate",
            tiny_run,
            "--every",
            6,
            "--out",
            tmp_path,
            **LOOPBACK,
        )
    )
    expected = tiny_solver.rollout(tiny_solver.problem.sample(1), 24, 6)
    torch.testing.assert_close(nstagger.read_fields(tmp_path / "frames.npz"), expected)


def test_a_rank_that_dies_ends_the_job_with_an_error(tmp_path):
    first, second = start_ranks(
        2, "-m", "nstagger", "train", TINY, "--out", tmp_path, "--steps", 10**7
    )
    try:
        wait_for((tmp_path / "checkpoint.safetensors").exists, first)
    finally:
        second.kill()
    _, err = finish(first, code=1)
    assert "error: another rank died" in err
    assert "Traceback" not in err
    assert nstagger.load(tmp_path).info["steps"] >= 20
