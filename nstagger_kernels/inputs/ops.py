"""Each op runs in C++ on a CPU, unless a gradient is wanted."""

from collections.abc import Sequence
from types import ModuleType

from torch import Tensor

from .. import backends, registration
from ..shapes import check_factors, check_field, coarse_grid
from . import cpu, reference


def surroundings(x: Tensor, factors: Sequence[int], averages: bool, neighbours: bool) -> Tensor:
    """The lanes of ``(B, C, *grid)``, with further channels that wrap around the grid.

    Args:
        averages: Add its means over a centred window as wide as the stride.
        neighbours: Add the points before and after each, along each axis that is split.
    """
    check_field(x)
    coarse_grid(x.shape[2:], factors := check_factors(factors))
    return _kernels("surroundings", x).surroundings(x, factors, averages, neighbours)


def lane_derivatives(lanes: Tensor) -> Tensor:
    """Each channel's gradient and Laplacian on its own sub-grid, so lanes stay independent.

    From a stream function these are the velocity and the vorticity, which a network of few modes
    could hardly form itself. The field is taken as zero outside; a soft sign tames the walls.
    """
    check_field(lanes.flatten(0, 1))
    return _kernels("lane_derivatives", lanes).lane_derivatives(lanes)


def boundary_faces(scenes: Tensor) -> tuple[Tensor, Tensor]:
    """The boundary of a marker-and-cell grid, as ``mac_residual`` takes it: one on its faces, and
    their velocity.

    A boundary face joins two solid points. In 3D a wall's inner surface counts too, since
    continuity fixes its velocity.

    Args:
        scenes: ``(B, channels, *grid)``: 0 in the fluid, 1 in a wall or 2 in a body; then the
            solid's velocity. Further channels are ignored.
    """
    if scenes.dim() not in (4, 5) or scenes.shape[1] < scenes.dim() - 1:
        raise ValueError(
            "scenes need each point's kind and velocity, on 2 or 3 axes; "
            f"got shape {tuple(scenes.shape)}"
        )
    return _kernels("boundary_faces", scenes).boundary_faces(scenes)


def _kernels(op: str, x: Tensor) -> ModuleType:
    is_native = registration.runs_directly("inputs", x)
    backends.record(op, "cpu" if is_native else "reference")
    return cpu if is_native else reference
