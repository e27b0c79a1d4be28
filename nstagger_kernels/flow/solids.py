"""The solids inside a channel's frame, listed as the steps read them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from . import poisson

FRAME = (5, 3, 3)
MOST_OUTLINE_NODES = 10_000


def interior(grid: Sequence[int]) -> tuple[slice, ...]:
    """The points inside the frame."""
    return tuple(slice(side, n - side) for side, n in zip(FRAME, grid, strict=False))


class Outline(NamedTuple):
    """A 2D scene. Indices are flat and ascending. Make one with :func:`outline_of`.

    Attributes:
        nodes: The solid nodes that have a fluid neighbour. Each carries a charge.
        response: From a field on them to the charges that make it level on each solid, then to
            those levels, and then to the force on the bodies. The first level is the walls', zero.
        solid: All solid nodes; ``level_of`` says which level each takes.
        grip_nodes: ``(pairs, 4)``: the ends of a fluid face, and of a sharp solid one beside it.
        grip_weights: ``(pairs, 3)``: of their slip in the friction, and in either force.
    """

    grid: tuple[int, ...]
    nodes: Tensor
    response: Tensor
    solid: Tensor
    level_of: Tensor
    grip_nodes: Tensor
    grip_weights: Tensor


class HeldFaces(NamedTuple):
    """A 3D scene: its solid faces, flat in ``(3, *grid)``, and which count in the force."""

    faces: Tensor
    velocity: Tensor
    felt: Tensor


def outline_of(
    labels: Tensor, ghosts: Tensor | None, like: Tensor, felt: Tensor | None = None
) -> Outline:
    """Factor a scene's capacitance matrix, for fields of the dtype and device of ``like``.

    Args:
        labels: ``(X, Y)``: 0 on fluid, 1 on the frame and the walls that join it, and 2, 3, ... on
            each free-standing body.
        ghosts: ``(2, X, Y)``: for a sharp surface, each solid face's weight in the Laplacian.
        felt: ``(X, Y)``: true on the free-standing bodies that count in the force. By default all.
    """
    labels, height = labels.cpu().long(), labels.shape[1]
    box = interior(labels.shape)
    felt = ((labels > 1) if felt is None else (labels > 1) & felt.cpu()).flatten()
    is_solid = torch.zeros_like(labels, dtype=torch.bool)
    is_solid[box] = labels[box] > 0
    flat, solid = labels.flatten(), is_solid.flatten().nonzero()[:, 0]
    nodes = solid[(flat[solid[:, None] + torch.tensor([-height, -1, 1, height])] == 0).any(1)]
    if len(nodes) > MOST_OUTLINE_NODES:
        raise ValueError(
            f"the solids' outline has {len(nodes):,} nodes, and explicit steps take at most "
            f"{MOST_OUTLINE_NODES:,}; use a coarser grid, or the implicit method"
        )
    places = torch.stack([nodes // height - FRAME[0], nodes % height - FRAME[1]], 1)
    owns = (flat[nodes, None] == torch.arange(2, max(int(flat.max()), 1) + 1)).double()
    arms = torch.stack([-places[:, 1], places[:, 0]]).double() * felt[nodes]
    response = _response(poisson.influence(places, labels[box].shape), arms, owns)
    grips = _grips(labels, felt, torch.zeros(2, 0) if ghosts is None else ghosts.cpu().flatten(1))
    parts = nodes, response, solid, flat[solid] - 1, *grips
    moved = (x.to(like if x.is_floating_point() else like.device).contiguous() for x in parts)
    return Outline(tuple(labels.shape), *moved)


def _response(influence: Tensor, arms: Tensor, owns: Tensor) -> Tensor:
    """Solves ``field + influence @ charges = owns @ levels``. A body's charges sum to zero."""
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(influence))
    spread = inverse @ owns
    levels = torch.linalg.solve(owns.T @ spread, spread.T)
    charges = inverse.addmm_(spread, levels, beta=-1)
    return torch.cat([charges, levels.new_zeros(1, len(owns)), levels, arms @ charges])


def _grips(labels: Tensor, felt: Tensor, ghosts: Tensor) -> tuple[Tensor, Tensor]:
    flat, height, nodes, weights = labels.flatten(), labels.shape[1], [], []
    # A face's velocity is the potential at its second end, less that at its first.
    for c, (ends, across) in enumerate((([0, 1], 1), ([height, 0], height))):
        faces = ghosts[c].nonzero()
        for side in (-across, across):
            held = faces + torch.tensor(ends)
            beside_fluid = (flat[held + side] == 0).any(1)
            held, weight = held[beside_fluid], ghosts[c, faces[beside_fluid, 0]]
            pull = weight * felt[held[:, 0]]
            nodes.append(torch.cat([held + side, held], 1))
            weights.append(torch.stack([weight, pull * (c == 0), pull * (c == 1)], 1))
    return torch.cat(nodes), torch.cat(weights)
