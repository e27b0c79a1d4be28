"""Train on the periodic flow with no classical trajectory.

The pool starts from random fields and is advanced by the network itself. Each call predicts all of
the next five frames, and the loss is the residual along them.
"""

import sys

import nstagger

config = {
    "problem": {"name": "periodic", "grid": 32},
    "model": {"n_modes": [12, 12], "n_layers": 2, "temporal_factor": 5, "joint_frames": True},
    "data": {"source": "pool", "trajectories": 32, "horizon": 100},
    "training": {"steps": 500, "batch": 4, "optimizer": "soap"},
}

if __name__ == "__main__":
    solver = nstagger.train(config, sys.argv[1] if len(sys.argv) > 1 else "runs/pool", resume=True)
    print(nstagger.evaluate(solver))  # the classical solver first runs here, as the judge
