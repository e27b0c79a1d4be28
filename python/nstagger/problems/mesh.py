"""Diffusion on a triangle mesh, by cell-centred finite volumes."""

import contextlib
import functools
import io
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ..limits import require_count, require_positive
from .base import Problem

_MOST_CELLS = 1_000_000


@dataclass(frozen=True, eq=False, repr=False)
class MeshDiffusion(Problem):
    """``u_t = D Δu`` with insulated boundaries. The state is ``(B, 1, cells)``.

    The flux through an edge is ``D * length * (u_j - u_i) / d``, with ``d`` the distance of the
    two centroids along the edge's normal. That is consistent where the line between centroids
    crosses the edge at a right angle, so keep the triangles close to equilateral. Time steps are
    Crank-Nicolson.

    Attributes:
        points: ``x, y`` of each vertex in turn.
        cells: The three vertices of each triangle in turn.
    """

    points: tuple[float, ...]
    cells: tuple[int, ...]
    diffusivity: float = 1e-2
    dt: float = 1e-2
    periodic: ClassVar[bool] = False
    unit_box: ClassVar[bool] = False

    @classmethod
    def from_file(
        cls, mesh: str | Path, diffusivity: float = 1e-2, dt: float = 1e-2
    ) -> "MeshDiffusion":
        """From any planar triangle mesh that meshio reads."""
        try:
            import meshio
        except ImportError:
            raise ImportError("reading a mesh needs `pip install meshio scipy`") from None
        if not Path(mesh).is_file():
            raise FileNotFoundError(f"there is no mesh file {mesh}")
        said = io.StringIO()
        try:
            with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
                found = meshio.read(mesh)
        except (Exception, SystemExit) as error:  # meshio exits on a file that it cannot read
            reason = " ".join(said.getvalue().split()) or error
            raise ValueError(
                f"meshio cannot read {mesh} ({reason}); export the mesh again"
            ) from None
        if others := {block.type for block in found.cells if block.dim >= 2} - {"triangle"}:
            raise ValueError(
                f"{mesh} has {', '.join(sorted(others))} cells; mesh it with triangles"
            )
        if found.points.shape[-1] == 3 and np.ptp(found.points[:, 2]) > 0:
            raise ValueError(f"{mesh} is not flat; it must lie in a plane of constant z")
        points, cells = found.points[..., :2], found.get_cells_type("triangle")
        return cls(tuple(points.ravel().tolist()), tuple(cells.ravel().tolist()), diffusivity, dt)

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
        self._faces  # noqa: B018 (it refuses edges that more than two triangles share)

    def __repr__(self) -> str:
        return f"MeshDiffusion({self.shape[0]} cells, diffusivity={self.diffusivity}, dt={self.dt})"

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.cells) // 3,)

    def triangles(self) -> tuple[np.ndarray, np.ndarray]:
        return self._mesh

    def neighbours(self) -> Tensor:
        return self._faces[0]

    def positions(self) -> Tensor:
        low, high = self._centroids.aminmax(dim=0)
        return ((self._centroids - low) / (high - low).max()).T

    def sample(self, count: int, seed: int = 0) -> Tensor:
        """Random fields of covariance ``(1 - ℓ² Δ)^-4``, with ℓ a tenth of the mesh's size."""
        from scipy.sparse.linalg import splu

        require_count("the number of states", count)
        require_count("seed", seed, least=0)
        self._require_room(count)
        (mass, stiffness), length = self._matrices(), np.ptp(self._mesh[0], axis=0).max() / 10
        smooth = splu(mass + length**2 / self.diffusivity * stiffness).solve
        noise = np.random.default_rng(seed).standard_normal((count, *self.shape))
        field = smooth(mass @ smooth((noise * np.sqrt(mass.diagonal())).T)).T
        return torch.from_numpy(6 * length * field).float()[:, None].contiguous()

    def residual(self, frames: Tensor) -> Tensor:
        self._check_shape(frames, "batch", "time")
        pairs, conductance = self._faces
        (left, right), middle = pairs.to(frames.device), (frames[:, 1:] + frames[:, :-1]) / 2
        flux = conductance.to(frames) * (
            middle.index_select(-1, right) - middle.index_select(-1, left)
        )
        gain = torch.zeros_like(middle).index_add(-1, left, flux).index_add(-1, right, -flux)
        return frames.diff(dim=1) / self.dt - gain / self._areas.to(frames)

    def mesh_modes(self, count: int) -> Tensor:
        from scipy.sparse.linalg import eigsh

        mass, stiffness = self._matrices()
        start = np.random.default_rng(0).standard_normal(self.shape)
        below_zero = -1e-6 * stiffness.diagonal().sum() / mass.diagonal().sum()
        modes = eigsh(stiffness, count, mass, sigma=below_zero, v0=start)[1]
        return torch.from_numpy(modes) * self._areas.sum().sqrt()

    def march(self, states: Tensor) -> Iterator[Tensor]:
        from scipy.sparse.linalg import splu

        mass, stiffness = self._matrices()
        solve, explicit = splu(mass + self.dt / 2 * stiffness).solve, mass - self.dt / 2 * stiffness
        values = states[:, 0].double().cpu().numpy().T
        while True:
            values = solve(explicit @ values)
            yield torch.from_numpy(values.T.copy())[:, None].to(states.device)

    def _matrices(self) -> tuple[Any, Any]:
        """Sparse ``M`` and ``K`` of ``M u_t = -K u``."""
        from scipy import sparse

        (left, right), conductance = (part.numpy() for part in self._faces)
        coupling = sparse.coo_array((conductance, (left, right)), shape=self.shape * 2)
        stiffness = sparse.csgraph.laplacian(coupling + coupling.T)
        return sparse.csc_matrix(sparse.diags(self._areas.numpy())), sparse.csc_matrix(stiffness)

    @functools.cached_property
    def _mesh(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.points, float).reshape(-1, 2), np.array(self.cells).reshape(-1, 3)

    @functools.cached_property
    def _centroids(self) -> Tensor:
        points, cells = self._mesh
        return torch.from_numpy(points[cells].mean(1))

    @functools.cached_property
    def _areas(self) -> Tensor:
        points, cells = self._mesh
        return torch.from_numpy(abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) / 2)

    @functools.cached_property
    def _faces(self) -> tuple[Tensor, Tensor]:
        """The two cells ``(2, edges)`` of each inner edge, and its conductance."""
        points, cells = self._mesh
        edges = np.sort(cells[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2))
        order = np.lexsort(edges.T)
        shared = (edges[order[1:]] == edges[order[:-1]]).all(1)
        if (shared[1:] & shared[:-1]).any() or not shared.any():
            raise ValueError(
                "each inner edge must join exactly two triangles; merge duplicate "
                "vertices and cells"
            )
        first, second = order[:-1][shared], order[1:][shared]
        squared_length = np.square(points[edges[first, 0]] - points[edges[first, 1]]).sum(1)
        pairs = torch.from_numpy(np.stack([first // 3, second // 3]))
        # A centroid lies a third of its triangle's height, 2 * area / length, from the edge.
        return pairs, self.diffusivity * 1.5 * torch.from_numpy(squared_length) / self._areas[
            pairs
        ].sum(0)
