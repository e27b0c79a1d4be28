"""Finite-volume stiffness matrices on triangles: ``area * u_t = -K u`` for unit diffusivity."""

from typing import Any, NamedTuple

import numpy as np


class InnerEdges(NamedTuple):
    """
    Attributes:
        sides: ``(2, edges)``: each edge as ``3 * cell + k`` in its two cells, where edge ``k``
            joins the corners ``k`` and ``k + 1``.
        ends: ``(edges, 2)``: its vertices.
    """

    sides: np.ndarray
    ends: np.ndarray


def inner_edges(cells: np.ndarray) -> InnerEdges:
    edges = np.sort(cells[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2))
    order = np.lexsort(edges.T)
    shared = (edges[order[1:]] == edges[order[:-1]]).all(1)
    if (shared[1:] & shared[:-1]).any() or not shared.any():
        raise ValueError(
            "each inner edge must join exactly two triangles; merge duplicate vertices and cells"
        )
    first, second = order[:-1][shared], order[1:][shared]
    return InnerEdges(np.stack([first, second]), edges[first])


def two_point(points: np.ndarray, cells: np.ndarray, areas: np.ndarray, edges: InnerEdges) -> Any:
    """A flux from the two cells of its edge. It converges only on equilateral triangles."""
    from scipy import sparse

    pairs = edges.sides // 3
    squared_length = np.square(points[edges.ends[:, 0]] - points[edges.ends[:, 1]]).sum(1)
    # A centroid lies a third of its triangle's height, 2 * area / length, from the edge.
    coupling = sparse.coo_array(
        (1.5 * squared_length / areas[pairs].sum(0), pairs), (len(cells),) * 2
    )
    return sparse.csgraph.laplacian(coupling + coupling.T)


def multipoint(points: np.ndarray, cells: np.ndarray, areas: np.ndarray, edges: InnerEdges) -> Any:
    """The multipoint flux mixed method of Wheeler and Yotov (2006), for any triangles.

    Each inner edge has a normal velocity at each of its ends. Integrating their mass matrix ``M``
    by the corners couples only those at one vertex, so ``K = B M⁻¹ Bᵀ`` is sparse and symmetric.
    """
    from scipy import sparse

    count = len(edges.ends)
    # Each cell's three edges: their number, or -1 on the boundary, and normals as long as they are.
    number = np.full(cells.size, -1)
    number[edges.sides] = np.arange(count)
    starts, stops = cells.ravel(), np.roll(cells, -1, 1).ravel()
    along = points[np.maximum(starts, stops)] - points[np.minimum(starts, stops)]
    normals = np.stack([along[:, 1], -along[:, 0]], 1)
    owner = np.arange(cells.size) // 3
    outward = np.sign((normals * (points[starts] - points[cells].mean(1)[owner])).sum(1))
    if (outward[edges.sides].sum(0) != 0).any():
        raise ValueError("two triangles overlap across an edge; mesh the domain again")

    # Corner k lies between the edges k and k - 1.
    meeting = np.stack(
        [np.arange(cells.size), np.roll(np.arange(cells.size).reshape(-1, 3), 1, 1).ravel()], 1
    )
    is_upper_end = starts[:, None] == np.maximum(starts, stops)[meeting]
    unknown = np.where(number[meeting] < 0, -1, 2 * number[meeting] + is_upper_end)
    to_velocity = np.linalg.inv(normals[meeting])
    local = areas[owner, None, None] / 3 * to_velocity.swapaxes(1, 2) @ to_velocity
    rows, columns = np.broadcast_arrays(unknown[:, :, None], unknown[:, None, :])
    used = (rows >= 0) & (columns >= 0)
    mass = sparse.csr_array((local[used], (rows[used], columns[used])), (2 * count,) * 2)
    inner = unknown >= 0
    owners = np.broadcast_to(owner[:, None], inner.shape)
    divergence = sparse.csr_array(
        (outward[meeting][inner] / 2, (owners[inner], unknown[inner])), (len(cells), 2 * count)
    )
    return divergence @ _inverse_by_blocks(mass, edges.ends.ravel()) @ divergence.T


def _inverse_by_blocks(matrix: Any, block_of: np.ndarray) -> Any:
    """Of a sparse matrix that couples only rows of one block. Blocks of a size go together."""
    from scipy import sparse

    order, sizes = np.argsort(block_of, kind="stable"), np.bincount(block_of)
    starts, parts = np.cumsum(sizes) - sizes, []
    for size in np.unique(sizes[sizes > 0]):
        members = order[starts[sizes == size, None] + np.arange(size)]
        rows, columns = (
            a.ravel() for a in np.broadcast_arrays(members[:, :, None], members[:, None, :])
        )
        inverses = np.linalg.inv(matrix[rows, columns].reshape(-1, size, size))
        parts.append((inverses.ravel(), rows, columns))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (rows, columns)), matrix.shape)
