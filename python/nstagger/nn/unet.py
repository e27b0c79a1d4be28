"""The U-Nets of Wandel, Weinmann and Klein (2021), which the paper takes as its baselines."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from nstagger_kernels.shapes import format_shape

from .grid_network import GridNetwork, require_sizes


def _flat_block(*widths: int) -> nn.Sequential:
    layers = (
        (nn.Conv2d(a, b, 3, padding=1, bias=False), nn.BatchNorm2d(b), nn.ReLU(inplace=True))
        for a, b in pairwise(widths)
    )
    return nn.Sequential(*(part for layer in layers for part in layer))


def _normalised(convolution: nn.Conv3d | nn.ConvTranspose3d) -> list[nn.Module]:
    return [convolution, nn.BatchNorm3d(convolution.out_channels), nn.LeakyReLU(0.2, inplace=True)]


def _solid_block(inputs: int, outputs: int) -> nn.Sequential:
    first, second = (nn.Conv3d(a, outputs, 3, padding=1, bias=False) for a in (inputs, outputs))
    return nn.Sequential(*_normalised(first), *_normalised(second)[:2])


class UNet(GridNetwork):
    """Double convolutions with batch norm, max-pooling, and concatenated skips.

    The defaults are the paper's sizes: width 20 with 4 poolings in 2D, and 15 with 5 in 3D.

    Args:
        dims: 2 or 3 grid axes.
        n_layers: How often the grid is halved.
    """

    def __init__(
        self,
        dims: int,
        in_channels: int,
        out_channels: int,
        hidden_channels: int | None = None,
        n_layers: int | None = None,
    ) -> None:
        width, levels = (20, 4) if dims == 2 else (15, 5)
        width = width if hidden_channels is None else hidden_channels
        levels = levels if n_layers is None else n_layers
        require_sizes(in_channels, out_channels, width, levels, most_layers=10)
        super().__init__(
            dims,
            100 * (width << levels) ** 2,
            dims=dims,
            in_channels=in_channels,
            out_channels=out_channels,
            hidden_channels=width,
            n_layers=levels,
        )
        widths = [width << level for level in range(levels)]
        self.head: nn.Module
        if dims == 2:
            down = [_flat_block(a, b, b) for a, b in pairwise([in_channels, *widths, widths[-1]])]
            grow: list[nn.Module] = [
                nn.Upsample(scale_factor=2, mode="bilinear", align_corners=True) for _ in widths
            ]
            up = [_flat_block(2 * w, w, max(w // 2, width)) for w in widths]
            self.head = nn.Conv2d(width, out_channels, 1)
        else:
            down = [_solid_block(a, b) for a, b in pairwise([in_channels, *widths, 2 * widths[-1]])]
            grow = [
                nn.Sequential(
                    *_normalised(nn.ConvTranspose3d(2 * w, 2 * w, 3, 2, 1, 1, bias=False))
                )
                for w in widths
            ]
            up = [_solid_block(3 * w, w) for w in widths]
            self.head = nn.Conv3d(width, out_channels, 3, padding=1)
        self.down, self.grow, self.up = (nn.ModuleList(part) for part in (down, grow, up))

    def forward(self, x: Tensor) -> Tensor:
        self.check_input(x)
        if min(x.shape[2:]) < 1 << len(self.up):
            raise ValueError(
                f"grid {format_shape(x.shape[2:])} cannot be halved {len(self.up)} times; "
                "use fewer layers, smaller factors or a finer grid"
            )
        pool = functional.max_pool2d if self.axes == 2 else functional.max_pool3d
        skips = []
        for block in self.down[:-1]:
            skips.append(block(x))
            x = pool(skips[-1], 2)
        x = self.down[-1](x)
        for grow, block, skip in zip(self.grow[::-1], self.up[::-1], skips[::-1], strict=True):
            odd = [side for n in reversed(skip.shape[2:]) for side in (0, n % 2)]
            x = block(torch.cat([skip, functional.pad(grow(x), odd)], 1))
        return self.head(x)
