import numpy as np

from nstagger.training.sources.base import physics_losses


def losses_of(trainer, entry, run=None):
    batch = trainer.data.batch(np.array([entry]))
    run = run or trainer.stepper.on_lanes
    return physics_losses(trainer.config, trainer.stepper, run, batch)[0][-1]
