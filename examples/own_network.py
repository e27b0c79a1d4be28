"""Train, save and load a network of your own: here a small convolutional one."""

import sys

from torch import Tensor, nn

import nstagger


class ConvNet(nn.Module):
    """The constructor gets the arguments that it names, and those in ``model.options``."""

    def __init__(
        self, in_channels: int, out_channels: int, hidden_channels: int, kernel: int
    ) -> None:
        super().__init__()
        wrapped = {"padding": "same", "padding_mode": "circular"}
        self.body = nn.Conv2d(in_channels, hidden_channels, kernel, **wrapped)
        self.head = nn.Conv2d(hidden_channels, out_channels, kernel, **wrapped)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.body(x).tanh())


nstagger.nn.register_network("convnet", ConvNet)

if __name__ == "__main__":
    out = sys.argv[1] if len(sys.argv) > 1 else "runs/own-network"
    config = {
        "problem": {"name": "diffusion", "grid": 32},
        "model": {"network": "convnet", "hidden_channels": 8, "options": {"kernel": 3}},
        "data": {"trajectories": 32, "horizon": 100, "windows": 8},
        "training": {"steps": 400, "batch": 4, "predicted_frames": 1, "optimizer": "soap"},
    }
    nstagger.train(config, out, resume=True)
    # Loading imports nothing, so it works in any program that has registered the class.
    print(nstagger.evaluate(nstagger.load(out)))
