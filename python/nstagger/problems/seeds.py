"""Training and evaluation draw their states from seeds that never meet."""

from ..limits import require_count

FIRST_TRAINING_SEED = 2**31
# Beyond those of training too.
MEAN_TRAJECTORY_SEED, CALIBRATION_SEED = 2**40, 2**41


def unseen_seed(seed: int) -> int:
    require_count("seed", seed, least=0, most=FIRST_TRAINING_SEED - 1)
    return seed
