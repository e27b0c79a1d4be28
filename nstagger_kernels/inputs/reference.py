"""The ops of this family in plain PyTorch. Stored solvers depend on their channels and scales."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn


def surroundings(x: Tensor, factors: Sequence[int], averages: bool, neighbours: bool) -> Tensor:
    parts = [x, _averaged(x, factors)] if averages else [x]
    for axis, factor in enumerate(factors if neighbours else (), 2):
        parts += _shifted(x, axis, 1)[::2] if factor > 1 else []
    return _joined_lanes(parts, factors)


def _averaged(x: Tensor, factors: Sequence[int]) -> Tensor:
    """Over a centred window as wide as the stride, so that every lane feels every point."""
    scale = 1
    for axis, factor in enumerate(factors, 2):
        if not (reach := factor // 2):
            continue
        windows = _shifted(x, axis, reach)
        # An even window has an odd number of points, so its two ends count half.
        x, weight = windows[0] + windows[-1], 2 - factor % 2
        for window in windows[1:-1]:
            x.add_(window, alpha=weight)
        scale *= weight * factor
    return x if scale == 1 else x.div_(scale)


def _shifted(x: Tensor, axis: int, reach: int) -> list[Tensor]:
    """``x`` rolled by ``reach`` down to ``-reach``, as views of one copy."""
    wrapped = torch.cat([x.narrow(axis, -reach, reach), x, x.narrow(axis, 0, reach)], axis)
    return [wrapped.narrow(axis, first, x.shape[axis]) for first in range(2 * reach + 1)]


def _joined_lanes(parts: Sequence[Tensor], factors: Sequence[int]) -> Tensor:
    """The lanes of these fields' concatenation, in a single copy."""
    dims, (batch, _, *grid) = len(factors), parts[0].shape
    sides = [
        side for n, factor in zip(grid, factors, strict=True) for side in (n // factor, factor)
    ]
    order = 0, *range(3, 2 * dims + 2, 2), 1, *range(2, 2 * dims + 2, 2)
    views = [part.view(batch, part.shape[1], *sides).permute(order) for part in parts]
    return torch.cat(views, dims + 1).flatten(1, dims)


def lane_derivatives(lanes: Tensor) -> Tensor:
    axes, slopes = range(3, lanes.dim()), []
    padded = nn.functional.pad(lanes, (1, 1) * len(axes))
    curvature = torch.zeros_like(lanes)
    for axis in axes:
        n, inner = lanes.shape[axis], [slice(None) if a == axis else slice(1, -1) for a in axes]
        steps = padded[(..., *inner)].diff(dim=axis)
        slopes.append((steps.narrow(axis, 1, n) + steps.narrow(axis, 0, n)) * (n / 8))
        curvature.add_(steps.diff(dim=axis), alpha=n * n / 50)
    found = torch.cat([*slopes, curvature], 2)
    return found / (1 + found.abs() / 4)


def boundary_faces(scenes: Tensor) -> tuple[Tensor, Tensor]:
    dims = scenes.dim() - 2
    kind = scenes[:, 0].detach()
    solid = kind.clamp(max=1)
    faces, velocities = [], []
    for c, part in enumerate(scenes[:, 1 : 1 + dims].unbind(1)):
        shift = (-1, 2 - c) if dims == 2 else (1, 1 + c)
        other, total = solid.roll(*shift), part + part.roll(*shift)
        mask = solid * other
        if dims == 2:
            velocities.append(total / 2)
        else:
            velocities.append(total / (1 + mask))
            wall = 2 * solid - kind
            mask = torch.maximum(mask, torch.maximum(wall, wall.roll(*shift)))
        faces.append(mask)
    return torch.stack(faces, 1), torch.stack(velocities, 1)
