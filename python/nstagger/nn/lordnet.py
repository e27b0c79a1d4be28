"""LordNet (Shi et al., 2022): a dense spatial map per channel, factorised over the axes."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from nstagger_kernels.constants import constant
from nstagger_kernels.shapes import format_shape

from ..limits import require_count
from .fno import Pointwise, gated_mlp
from .grid_network import GridNetwork, require_sizes

# Distances at which a smooth matrix has a weight, or ends. Stored solvers depend on them.
_KNOTS = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
# From PyTorch's initial weights a GELU is nearly linear, and products are slow to learn.
_LIFTING_GAIN, _FIRST_LAYER_GAIN = 2, 3


def _blurs(channels: int, n: int) -> Tensor:
    """``(channels, n, n)``: Gaussians from a third of a cell to a quarter of the axis wide."""
    widths = torch.linspace(0, 1, channels)[:, None, None]
    distance = torch.arange(n)[:, None] - torch.arange(n)
    blurs = (-0.5 * (distance / (0.75 * n) ** widths * 3).square()).clamp(min=-30).exp()
    return blurs / blurs.sum(1, keepdim=True)


@constant
def _hats(n: int, count: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """``(weights, 3, 2 n - 1)``: hats of unit area in the distance, from a point and its images."""
    used = _KNOTS[: count + 1]
    knots = torch.tensor([*(-k for k in used[:0:-1]), *used], device=device)
    below, at, above = knots.unfold(0, 3, 1).T[..., None].to(dtype)

    def hats(distance: Tensor) -> Tensor:
        sides = (distance - below) / (at - below), (above - distance) / (above - at)
        return torch.minimum(*sides).clamp(min=0) * 2 / (above - below)

    steps = torch.arange(2 * n - 1, dtype=dtype, device=device)
    images = hats(steps)[count - 1 :]
    return torch.block_diag(hats(steps - n + 1), images, images.flip(1)).unflatten(1, (3, -1))


def _along(axis: int, matrices: Tensor, x: Tensor) -> Tensor:
    """Each channel of ``(channels, ...)`` times its own matrix."""
    channels, n = matrices.shape[:2]
    if axis == 1:
        return torch.bmm(matrices.mT, x.flatten(2)).view_as(x)
    last = x.movedim(axis, -1)
    return torch.bmm(last.reshape(channels, -1, n), matrices).view(last.shape).movedim(-1, axis)


class _Module(nn.Module):
    def __init__(self, width: int, factors: Callable[[], Iterable[Tensor]]) -> None:
        super().__init__()
        self.embedding = Pointwise((width, 4 * width, width))
        self.factors = nn.ParameterList(factors())
        self.mixing = Pointwise((width, 2 * width, width))
        self.gate = nn.Parameter(torch.ones(width))

    def matrices(self, factor: Tensor, n: int) -> Tensor:
        """``(channels, n, n)``, from the points of an axis in rows to those in columns."""
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        # With the batch between them, both axes of a 2D grid are multiplied without a copy.
        y = self.embedding(x).movedim(0, 2).contiguous()
        for factor, axis in zip(self.factors, (1, *range(3, x.dim())), strict=True):
            y = _along(axis, self.matrices(factor, y.shape[axis]), y)
        return gated_mlp(self.mixing, y.movedim(2, 0), x, self.gate)


class _DenseModule(_Module):
    def __init__(self, grid: Sequence[int], width: int) -> None:
        # Stored n times too large, so that an optimiser's step suits a row of n entries.
        super().__init__(width, lambda: (_blurs(width, n) * n for n in grid))

    @torch.no_grad()
    def reset_parameters(self) -> None:
        self.gate.fill_(1)
        for factor in self.factors:
            factor.copy_(_blurs(*factor.shape[:2]) * factor.shape[1])

    def matrices(self, factor: Tensor, n: int) -> Tensor:
        return factor / n


class _SmoothModule(_Module):
    def __init__(self, reach: Sequence[int], width: int) -> None:
        """Each knot within reach has a weight on both sides of a point, and one for each image."""
        counts = [_KNOTS.index(distance) for distance in reach]
        super().__init__(width, lambda: (torch.empty(width, 4 * count - 1) for count in counts))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Lopsided blurs of many widths, which between them smooth, shift and differentiate."""
        self.gate.fill_(1)
        for factor in self.factors:
            last = factor.shape[1] // 4
            widths = 0.4 * 12 ** torch.linspace(0, 1, len(factor)).to(factor)[:, None]
            knot = torch.arange(-last, last + 1).to(factor) / widths
            weights = (-0.5 * knot.square()).clamp(min=-30).exp()
            weights *= 1 + 2 * knot * torch.randn_like(widths)
            factor.zero_()[:, : 2 * last + 1] = 2 * weights / weights.abs().sum(1, keepdim=True)

    def matrices(self, factor: Tensor, n: int) -> Tensor:
        hats = _hats(n, factor.shape[1] // 4 + 1, factor.dtype, factor.device)
        direct, near, far = torch.tensordot(factor, hats, 1).unbind(1)
        return direct.unfold(1, n, 1).flip(1) + (near + far).unfold(1, n, 1)


class _LordModules(GridNetwork):
    def __init__(
        self, axes: int, weight_count: int, module: Callable[[], _Module], **sizes: Any
    ) -> None:
        super().__init__(axes, weight_count, **sizes)
        width = sizes["hidden_channels"]
        self.lifting = Pointwise((sizes["in_channels"], width))
        self.blocks = nn.Sequential(*(module() for _ in range(sizes["n_layers"])))
        self.projection = Pointwise((width, 2 * width, sizes["out_channels"]))

    @property
    def head(self) -> nn.Module:
        return self.projection.layers[-1]

    def forward(self, x: Tensor) -> Tensor:
        self.check_input(x)
        return self.projection(self.blocks(self.lifting(x)))


class LordNet(_LordModules):
    """Each module is ``x + MLP(spatial(MLP(x)))``. The defaults are the paper's sizes.

    Args:
        grid: The 2 or 3 sizes of the only grid that it runs on: under ``Stagger``, a sub-grid's.
        n_layers: The number of modules.
    """

    def __init__(
        self,
        grid: Sequence[int],
        in_channels: int,
        out_channels: int,
        hidden_channels: int = 64,
        n_layers: int = 2,
    ) -> None:
        if not isinstance(grid, Sequence):
            raise ValueError(f"grid needs one size per axis, such as (100, 100); got {grid!r}")
        for n in grid:
            require_count("each side of the grid", n)
        width = hidden_channels
        require_sizes(in_channels, out_channels, width, n_layers, most_layers=1000)
        super().__init__(
            len(grid),
            n_layers * width * (12 * width + sum(n * n for n in grid)),
            lambda: _DenseModule(grid, width),
            grid=tuple(grid),
            in_channels=in_channels,
            out_channels=out_channels,
            hidden_channels=width,
            n_layers=n_layers,
        )

    def check_input(self, x: Tensor) -> None:
        super().check_input(x)
        if x.shape[2:] != self.sizes["grid"]:
            raise ValueError(
                f"this LordNet was built for grid {format_shape(self.sizes['grid'])} and got "
                f"{format_shape(x.shape[2:])}; under Stagger, build it for the sub-grid"
            )


class SmoothLordNet(_LordModules):
    """A :class:`LordNet` whose matrices have few weights, and fit any grid.

    As in a Green's function between two walls, an entry is the sum of three functions: of the
    distance between its points, and of that to the image in each end. Each is piecewise linear.

    Args:
        reach: Per axis, the distance at which they end; by default 32. To move to a larger grid
            later, keep it within half the axis that is trained on.
    """

    def __init__(
        self,
        dims: int,
        in_channels: int,
        out_channels: int,
        hidden_channels: int = 64,
        n_layers: int = 2,
        reach: Sequence[int] | None = None,
    ) -> None:
        width = hidden_channels
        require_sizes(in_channels, out_channels, width, n_layers, most_layers=1000)
        require_count("dims", dims, most=3)
        reach = (32,) * dims if reach is None else reach
        is_per_axis = isinstance(reach, Sequence) and len(reach) == dims
        if not is_per_axis or any(distance not in _KNOTS[1:] for distance in reach):
            raise ValueError(f"reach needs {dims} distances out of {_KNOTS[1:]}; got {reach!r}")
        super().__init__(
            dims,
            n_layers * width * 12 * (width + len(_KNOTS)),
            lambda: _SmoothModule(reach, width),
            dims=dims,
            in_channels=in_channels,
            out_channels=out_channels,
            hidden_channels=width,
            n_layers=n_layers,
            reach=tuple(reach),
        )
        with torch.no_grad():
            for mlp in self.modules():
                if isinstance(mlp, Pointwise):
                    gain = _LIFTING_GAIN if mlp is self.lifting else _FIRST_LAYER_GAIN
                    mlp.get_parameter("layers.0.weight").mul_(gain)
