"""A 2D channel's pressure from its slopes, by summing them along paths through the fluid.

A Poisson solve would also need the slopes within the solids, which explicit steps never find.
"""

import numpy as np
import torch
from torch import Tensor


class Paths:
    """A spanning forest of the cells, joined by these ``fluid`` faces ``(2, X, Y)``."""

    def __init__(self, fluid: Tensor) -> None:
        from scipy.sparse import csgraph, csr_array

        count, height = fluid[0].numel(), fluid.shape[2]
        component, cell = np.nonzero(fluid.flatten(1).cpu().numpy())
        behind = cell - np.where(component, 1, height)

        def graph(ends: np.ndarray, starts: np.ndarray) -> csr_array:
            return csr_array((np.ones(len(ends)), (starts, ends)), shape=(count + 1, count + 1))

        # One more node joins a cell of each pool of fluid, so that a single search finds them all.
        pools = csgraph.connected_components(graph(cell, behind), directed=False)[1]
        roots = np.unique(pools[:count], return_index=True)[1]
        joined = graph(np.r_[cell, roots], np.r_[behind, np.full_like(roots, count)])
        parent = csgraph.breadth_first_order(joined, count, directed=False)[1][:count]
        own = np.arange(count)
        parent = np.where(parent == count, own, parent)
        faces = np.maximum(own, parent) + count * (abs(own - parent) == 1)
        self._faces = torch.as_tensor(faces, device=fluid.device)
        self._signs = torch.as_tensor(np.sign(own - parent), device=fluid.device)
        # Each round doubles how far back a cell's sum reaches.
        self._ancestors = []
        while ((further := parent[parent]) != parent).any():
            self._ancestors.append(torch.as_tensor(parent, device=fluid.device))
            parent = further

    def summed(self, slopes: Tensor) -> Tensor:
        """The field ``(X, Y)`` with these slopes on the fluid faces, up to a constant a pool."""
        total = slopes.flatten().index_select(0, self._faces) * self._signs
        for ancestors in self._ancestors:
            total = total + total.index_select(0, ancestors)
        return total.view(slopes.shape[1:])
