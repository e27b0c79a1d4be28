"""Zero padding, stride 1 and no bias."""

from torch import Tensor
from torch.nn import functional


def convolution(x: Tensor, weight: Tensor) -> Tensor:
    return (functional.conv2d if x.dim() == 4 else functional.conv3d)(x, weight, padding=1)
