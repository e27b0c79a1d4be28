"""Diffusion on a triangle mesh, by cell-centred finite volumes."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from torch import Tensor

from nstagger_kernels.constants import constant

from .. import schema
from ..classical.implicit import Implicit
from ..classical.method import Method, require_room
from ..limits import require_count, require_positive
from . import mesh_fluxes
from .base import Problem
from .domain import Grid, Mesh
from .mesh_files import read_mesh
from .parts import Adapter, Storage

_SCHEMES = {"multipoint": mesh_fluxes.multipoint, "two_point": mesh_fluxes.two_point}
_MOST_CELLS = 1_000_000


@dataclass(frozen=True, eq=False, repr=False)
class MeshDiffusion(Problem):
    """``u_t = D Δu`` with insulated boundaries. The state is ``(B, 1, cells)``.

    Time steps are Crank-Nicolson.

    Attributes:
        points: ``x, y`` of each vertex in turn.
        cells: The three vertices of each triangle in turn.
        scheme: The fluxes. ``multipoint`` is second order on any triangles. ``two_point`` converges
            on equilateral ones alone, and is what runs stored before this setting have.
    """

    points: tuple[float, ...]
    cells: tuple[int, ...]
    diffusivity: float = 1e-2
    dt: float = 1e-2
    scheme: Literal["multipoint", "two_point"] = "multipoint"
    stored_as: ClassVar[Storage] = Storage(
        file_setting="mesh", former_defaults={"scheme": "two_point"}
    )

    @classmethod
    def from_file(
        cls,
        mesh: str | Path,
        diffusivity: float = 1e-2,
        dt: float = 1e-2,
        scheme: Any = "multipoint",
    ) -> "MeshDiffusion":
        """From any planar triangle mesh that meshio reads."""
        points, cells = read_mesh(Path(mesh))
        return cls(
            tuple(points.ravel().tolist()), tuple(cells.ravel().tolist()), diffusivity, dt, scheme
        )

    def __post_init__(self) -> None:
        require_count("the number of triangles", len(self.cells) // 3, least=3, most=_MOST_CELLS)
        super().__post_init__()
        require_positive("diffusivity", self.diffusivity)
        if (
            len(self.points) % 2
            or len(self.cells) % 3
            or not 0 <= min(self.cells) <= max(self.cells) < len(self.points) // 2
        ):
            raise ValueError(
                "points must hold pairs of coordinates, and cells triples of their indices"
            )
        if not (usable := self._areas > 1e-12 * self._areas.nanmean()).all():
            raise ValueError(
                f"triangle {usable.int().argmin()} has no area; remove it from the mesh"
            )
        if self.scheme not in _SCHEMES:
            raise schema.unknown("scheme", self.scheme, _SCHEMES)
        self._stiffness  # noqa: B018 (it refuses triangles that do not fit together)

    def __repr__(self) -> str:
        return f"MeshDiffusion({self.shape[0]} cells, diffusivity={self.diffusivity}, dt={self.dt})"

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.cells) // 3,)

    @property
    def space(self) -> Grid:
        return Mesh(*self._mesh, lambda: torch.from_numpy(self._edges.sides // 3), self._modes)

    def sample(self, count: int, seed: int = 0) -> Tensor:
        """Random fields of covariance ``(1 - ℓ² Δ)^-4``, with ℓ a tenth of the mesh's size."""
        from scipy.sparse.linalg import splu

        require_count("the number of states", count)
        require_count("seed", seed, least=0)
        require_room(self, count)
        (mass, stiffness), length = self._matrices(), np.ptp(self._mesh[0], axis=0).max() / 10
        smooth = splu(mass + length**2 / self.diffusivity * stiffness).solve
        noise = np.random.default_rng(seed).standard_normal((count, *self.shape))
        field = smooth(mass @ smooth((noise * np.sqrt(mass.diagonal())).T)).T
        return torch.from_numpy(6 * length * field).float()[:, None].contiguous()

    def residual(self, frames: Tensor) -> Tensor:
        self.check_shape(frames, "batch", "time")
        (rows, columns), rates = _rates(self, frames.dtype, frames.device)
        middle = (frames[:, 1:] + frames[:, :-1]) / 2
        # As differences, which are exact on a constant field and round little on a smooth one.
        flux = rates * (middle.index_select(-1, columns) - middle.index_select(-1, rows))
        return frames.diff(dim=1) / self.dt - torch.zeros_like(middle).index_add(-1, rows, flux)

    def methods(self) -> dict[str, Method]:
        return {"implicit": _Factorised(self)}

    @property
    def adapter(self) -> Adapter:
        return _Adapter(self)

    def _modes(self, count: int) -> Tensor:
        from scipy.sparse.linalg import eigsh

        mass, stiffness = self._matrices()
        start = np.random.default_rng(0).standard_normal(self.shape)
        below_zero = -1e-6 * stiffness.diagonal().sum() / mass.diagonal().sum()
        modes = eigsh(stiffness, count, mass, sigma=below_zero, v0=start)[1]
        return torch.from_numpy(modes) * self._areas.sum().sqrt()

    def _matrices(self) -> tuple[Any, Any]:
        """Sparse ``M`` and ``K`` of ``M u_t = -K u``."""
        from scipy import sparse

        return sparse.csc_matrix(sparse.diags(self._areas.numpy())), self._stiffness

    @functools.cached_property
    def _mesh(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.points, float).reshape(-1, 2), np.array(self.cells).reshape(-1, 3)

    @functools.cached_property
    def _areas(self) -> Tensor:
        points, cells = self._mesh
        return torch.from_numpy(abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) / 2)

    @functools.cached_property
    def _edges(self) -> mesh_fluxes.InnerEdges:
        return mesh_fluxes.inner_edges(self._mesh[1])

    @functools.cached_property
    def _stiffness(self) -> Any:
        from scipy import sparse

        unit = _SCHEMES[self.scheme](*self._mesh, self._areas.numpy(), self._edges)
        return sparse.csc_matrix(self.diffusivity * unit)


@constant
def _rates(mesh: MeshDiffusion, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """Pairs of cells ``(2, pairs)``, and how fast the first follows the second."""
    entries = mesh._stiffness.tocoo()
    coupled = entries.row != entries.col
    pairs = np.stack([entries.row, entries.col])[:, coupled].astype(np.int64)
    rates = -entries.data[coupled] / mesh._areas.numpy()[pairs[0]]
    return torch.from_numpy(pairs).to(device), torch.from_numpy(rates).to(device, dtype)


class _Adapter(Adapter):
    network_substitutes = {"fno": "mesh"}  # noqa: RUF012


class _Factorised(Implicit):
    def march(self, states: Tensor) -> Iterator[Tensor]:
        from scipy.sparse.linalg import splu

        problem = self.problem
        mass, stiffness = problem._matrices()
        solve, explicit = (
            splu(mass + problem.dt / 2 * stiffness).solve,
            mass - problem.dt / 2 * stiffness,
        )
        values = states[:, 0].double().cpu().numpy().T
        while True:
            values = solve(explicit @ values)
            yield torch.from_numpy(values.T.copy())[:, None].to(states.device)
