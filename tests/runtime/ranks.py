"""What each rank runs in test_distributed.py: `python -m tests.runtime.ranks RUN OUT`."""

import copy
import dataclasses
import sys
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist

import nstagger

from ..helpers import TINY, TINY_CHANNEL

TRAINING = {"training.steps": 10, "training.optimizer": "adam", "training.learning_rate": 1e-3}


def check_rollout(solver):
    states, lanes = solver.problem.sample(2), []
    for steps, every, subgrid in [(13, 1, None), (22, 11, None), (12, 4, (1, 0)), (24, 12, None)]:
        expected = solver.rollout(states, steps, every, subgrid=subgrid)
        hook = solver.model.subsolvers[0].register_forward_hook(
            lambda _, x, y: lanes.append(len(y))
        )
        lanes.clear()
        with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as traffic:
            found = solver.rollout(states, steps, every, subgrid=subgrid, group=dist.group.WORLD)
        hook.remove()
        torch.testing.assert_close(found, expected)
        assert traffic.call_count == found.shape[1]
    work = torch.tensor(sum(lanes))
    assert 0 < work <= 2 * 2 * 6
    dist.all_reduce(work)
    assert work == 2 * 4 * 6  # each of 4 lanes, for 2 states, 6 times: nothing ran twice


def check_reseeding(folder):
    solver = nstagger.load(folder, reseed_every=2)
    states = solver.problem.sample(2)
    for steps, every, subgrid in [(21, 1, None), (33, 11, None), (18, 2, (1, 0))]:
        expected = solver.rollout(states, steps, every, subgrid=subgrid)
        with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as traffic:
            found = solver.rollout(states, steps, every, subgrid=subgrid, group=dist.group.WORLD)
        torch.testing.assert_close(found, expected)
        assert traffic.call_count == found.shape[1]  # seeds never travel
    exchanging = nstagger.load("channel-lordnet", reseed_every=2)
    problem = dataclasses.replace(exchanging.problem, grid=(48, 24))
    small, states = (
        nstagger.Solver(exchanging.stepper.for_problem(problem), problem, {}),
        problem.sample(1),
    )
    torch.testing.assert_close(
        *(small.rollout(states, 7, group=g) for g in (dist.group.WORLD, None))
    )


def check_training(out):
    for batch in (2, 5):
        overrides = {**TRAINING, "training.batch": batch}
        alone = nstagger.train(TINY, out / f"alone{batch}-{dist.get_rank()}", overrides=overrides)
        for _ in range(2):  # the second time, every rank gets the first rank's checkpoint
            shared = nstagger.train(
                TINY,
                out / f"shared{batch}",
                overrides=overrides,
                group=dist.group.WORLD,
                resume=True,
            )
            torch.testing.assert_close(
                shared.model.state_dict(), alone.model.state_dict(), atol=2e-5, rtol=0
            )


def check_channel(out):
    overrides, group = {**TRAINING, "training.steps": 6}, dist.group.WORLD
    alone = nstagger.train(TINY_CHANNEL, out / f"channel-{dist.get_rank()}", overrides=overrides)
    shared = nstagger.train(TINY_CHANNEL, out / "channel", overrides=overrides, group=group)
    states = alone.problem.sample(2)
    expected = alone.rollout(states, 5)
    torch.testing.assert_close(alone.rollout(states, 5, group=group), expected)
    torch.testing.assert_close(shared.rollout(states, 5), expected, atol=1e-4, rtol=0)


def check_ddp():
    torch.manual_seed(0)
    alone = nstagger.StaggerFNO((4, 4), 1, 1, 8, 2, spatial_factors=(2, 2))
    wrapped = torch.nn.parallel.DistributedDataParallel(copy.deepcopy(alone))
    x = torch.randn(dist.get_world_size(), 2, 1, 8, 8)
    for _ in range(2):
        wrapped(x[dist.get_rank()]).square().mean().backward()
        alone(x.flatten(0, 1)).square().mean().backward()
    torch.testing.assert_close(
        *([p.grad for p in model.parameters()] for model in (wrapped, alone))
    )


if __name__ == "__main__":
    dist.init_process_group("gloo")
    check_rollout(nstagger.load(sys.argv[1]))
    check_reseeding(sys.argv[1])
    check_training(Path(sys.argv[2]))
    check_channel(Path(sys.argv[2]))
    check_ddp()
    dist.destroy_process_group()
