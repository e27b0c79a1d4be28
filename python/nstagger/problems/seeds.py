"""Training and evaluation draw their states from seeds that never meet."""

from ..limits import require_count

FIRST_TRAINING_SEED = 2**31


def unseen_seed(seed: int) -> int:
    require_count("seed", seed, least=0, most=FIRST_TRAINING_SEED - 1)
    return seed
