import pytest
import torch

from nstagger.problems import Channel
from nstagger.training.config_files import read_config
from nstagger.training.trainer import Trainer

from ..helpers import TINY_CHANNEL


def first_flows(head_start):
    config = read_config(TINY_CHANNEL, {"data.head_start": head_start, "problem.scenes": ["box"]})
    trainer = Trainer(config, torch.device("cpu"))
    trainer.prepare_data()
    return trainer.data.tensors()["entries"][:, 0]


def test_new_flows_are_the_same_scenes_at_ages_up_to_the_head_start():
    problem, ages = Channel((48, 24)), []
    for start, aged in zip(first_flows(0), first_flows(12), strict=True):
        frames = problem.solve(start[None], 14, method="explicit-fine")[0]
        gaps = (problem.velocity(frames) - problem.velocity(aged)).flatten(1).norm(dim=1)
        assert gaps.min() < 0.1 * gaps.median()
        ages.append(int(gaps.argmin()))
    assert min(ages) < 3
    assert 6 <= max(ages) < 12


def test_a_negative_one_is_refused():
    with pytest.raises(ValueError, match=r"data\.head_start"):
        read_config(TINY_CHANNEL, {"data.head_start": -1})
