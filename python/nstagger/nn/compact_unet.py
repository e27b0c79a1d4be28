"""A small U-Net that is built like a multigrid cycle, on the fused kernels."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn import functional

import nstagger_kernels as nk

from ..limits import require_count
from .binding import Bound, in_one_call
from .fno import Pointwise, fusable_operands, gated_mlp
from .grid_network import GridNetwork, require_sizes
from .hooks import is_plain


class _Block(nn.Module):
    """``y + MLP(y)`` of a convolution ``y`` that starts near the identity."""

    def __init__(self, dims: int, inputs: int, outputs: int) -> None:
        super().__init__()
        kind = nn.Conv2d if dims == 2 else nn.Conv3d
        self.convolution = kind(inputs, outputs, 3, padding=1, bias=False)
        with torch.no_grad():
            weight = self.convolution.weight
            weight += 0.8 * nn.init.dirac_(torch.empty_like(weight))
        self.mlp = Pointwise((outputs, 2 * outputs, outputs))
        self.gate = nn.Parameter(torch.ones(outputs))

    def reset_parameters(self) -> None:
        nn.init.ones_(self.gate)

    def forward(self, x: Tensor) -> Tensor:
        layer = self.convolution
        y = nk.convolution(x, layer.weight) if _is_as_built(layer) else layer(x)
        return gated_mlp(self.mlp, y, y, self.gate)


def _is_as_built(layer: Any) -> bool:
    return (
        (is_plain(layer, nn.Conv2d) or is_plain(layer, nn.Conv3d))
        and layer.bias is None
        and layer.padding_mode == "zeros"
        and {*layer.kernel_size} == {3}
        and {*layer.stride, *layer.padding, *layer.dilation, layer.groups} == {1}
    )


def _operands(block: Any) -> list[Tensor]:
    """None at all, if it has been hooked or changed."""
    if not is_plain(block, _Block) or not _is_as_built(layer := block.convolution):
        return []
    mlp = fusable_operands(block.mlp)
    return [layer.weight, *mlp, block.gate] if mlp else []


class CompactUNet(GridNetwork):
    """One block per level on the way down and one on the way up, with added skips.

    It has no normalisation and a linear path through every level, which suits the elliptic part
    of a flow. It runs on any grid.

    Args:
        dims: 2 or 3 grid axes.
        hidden_channels: The width of the finest level. Coarser ones have twice as many.
        n_layers: How often the grid is halved.
        halo: Per axis, the points by which a periodic one is continued at each end.
    """

    halo: tuple[int, ...] = ()

    def __init__(
        self,
        dims: int,
        in_channels: int,
        out_channels: int,
        hidden_channels: int = 16,
        n_layers: int = 4,
        halo: Sequence[int] = (),
    ) -> None:
        require_sizes(in_channels, out_channels, hidden_channels, n_layers, most_layers=10)
        super().__init__(
            dims,
            250 * n_layers * hidden_channels**2,
            dims=dims,
            in_channels=in_channels,
            out_channels=out_channels,
            hidden_channels=hidden_channels,
            n_layers=n_layers,
        )
        if len(halo) not in (0, dims):
            raise ValueError(f"halo needs a number for each of {dims} axes; got {halo!r}")
        for points in halo:
            require_count("halo", points, least=0)
        self.halo = tuple(halo)
        widths = [hidden_channels, *[2 * hidden_channels] * n_layers]
        self.lifting = nn.Linear(in_channels, widths[0])
        self.down = nn.ModuleList(_Block(dims, a, b) for a, b in pairwise([widths[0], *widths]))
        self.narrow = nn.ModuleList(nn.Linear(b, a, bias=False) for a, b in pairwise(widths))
        self.up = nn.ModuleList(_Block(dims, w, w) for w in widths[:-1])
        self.head = nn.Linear(widths[0], out_channels)

    def forward(self, x: Tensor) -> Tensor:
        self.check_input(x)
        if not any(self.halo):
            return self._between_walls(x)
        margins = [min(points, n) for points, n in zip(self.halo, x.shape[2:], strict=True)]
        sides = [margin for margin in reversed(margins) for _ in range(2)]
        wider = self._between_walls(functional.pad(x, sides, "circular"))
        return functional.pad(wider, [-side for side in sides])

    def _between_walls(self, x: Tensor) -> Tensor:
        if not torch.is_grad_enabled() and (y := in_one_call(self._bind, x)) is not None:
            return y
        skips = [self.down[0](_at_points(self.lifting, x))]
        for block in self.down[1:]:
            skips.append(block(_halved(skips[-1])))
        x = skips.pop()
        for narrow, block, skip in zip(self.narrow[::-1], self.up[::-1], skips[::-1], strict=True):
            x = block(skip + _doubled(_at_points(narrow, x), skip.shape[2:]))
        return _at_points(self.head, x)

    def _bind(self, x: Tensor) -> Bound:
        lifting, head, *narrow = layers = cast(list[Any], [self.lifting, self.head, *self.narrow])
        down, up = ([_operands(block) for block in side] for side in (self.down, self.up))
        if not (all(down) and all(up) and all(is_plain(layer, nn.Linear) for layer in layers)):
            return None
        if any(layer.bias is not None for layer in narrow):
            return None
        up = [[layer.weight, *block] for layer, block in zip(narrow, up, strict=True)]
        return nk.bind_unet(x, (lifting.weight, lifting.bias), down, up, (head.weight, head.bias))


def _at_points(layer: Any, x: Tensor) -> Tensor:
    if x.is_contiguous() and is_plain(layer, nn.Linear) and layer.bias is not None:
        # A product reads channels-first points in place, where the layer would copy them.
        y = torch.baddbmm(layer.bias, x.flatten(2).mT, layer.weight.T.expand(x.shape[0], -1, -1))
        return y.unflatten(1, x.shape[2:]).movedim(-1, 1)
    return layer(x.movedim(1, -1)).movedim(-1, 1)


def _halved(x: Tensor) -> Tensor:
    pool = functional.avg_pool2d if x.dim() == 4 else functional.avg_pool3d
    return pool(x, [min(n, 2) for n in x.shape[2:]], ceil_mode=True)


def _doubled(x: Tensor, grid: torch.Size) -> Tensor:
    finer = functional.interpolate(
        x, scale_factor=2, mode="bilinear" if x.dim() == 4 else "trilinear"
    )
    return finer if finer.shape[2:] == grid else finer[tuple(map(slice, (*x.shape[:2], *grid)))]
