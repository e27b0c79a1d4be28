"""A channel trains on the fine grid, and goes to lanes only around its network."""

import torch

import nstagger_kernels as nk
from nstagger.training.config_files import read_config
from nstagger.training.sources.base import physics_losses
from nstagger.training.trainer import Trainer

SMALL = {"data.problem.grid": [60, 30], "data.trajectories": 2, "training.batch": 2}


def channel_trainer():
    trainer = Trainer(read_config("channel", SMALL), torch.device("cpu"))
    trainer.prepare_data()
    return trainer


def test_each_of_two_passes_makes_one_layout_copy_each_way():
    trainer = channel_trainer()
    with nk.record_backends() as calls:
        trainer.step()
    copies = {op: n for (op, _), n in calls.items() if op in ("decompose", "reconstruct")}
    assert copies == {"reconstruct": 2, "decompose": 2}


def test_the_loss_is_that_of_the_sub_grids_lanes():
    trainer = channel_trainer()
    stepper, whole = trainer.stepper, trainer.data.batch(torch.arange(2).numpy())
    split = [stepper.model.split(x[:, 0, 0])[:, None] for x in whole[:2]]
    found, expected = (
        physics_losses(trainer.config, stepper, stepper.on_lanes, batch)[0]
        for batch in (whole, (*split, whole[2]))
    )
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=0)
