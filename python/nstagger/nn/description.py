"""The JSON description of a solver's network, and the network that it describes."""

import dataclasses
from typing import Any

from .. import schema
from .architecture import Architecture
from .mesh import MeshStagger
from .stagger import Stagger
from .stagger_fno import StaggerFNO


def describe_model(model: Stagger) -> dict[str, Any]:
    if isinstance(model, MeshStagger):
        return {"network": "mesh", "sizes": model.sizes, "temporal_factor": model.temporal_factor}
    assert isinstance(model, StaggerFNO)
    return {
        "network": "fno",
        "architecture": dataclasses.asdict(model.architecture),
        "spatial_factors": model.spatial_factors,
        "temporal_factor": model.temporal_factor,
        "shared_weights": model.shared_weights,
    }


def build_model(description: dict[str, Any]) -> Stagger:
    """With fresh weights."""
    if description["network"] == "mesh":
        return MeshStagger(**description["sizes"], temporal_factor=description["temporal_factor"])
    if description["network"] != "fno":
        raise ValueError(
            f"the network {description['network']!r} is unknown here; upgrade nstagger"
        )
    return StaggerFNO.from_architecture(
        schema.build(Architecture, description["architecture"], "architecture"),
        description["spatial_factors"],
        description["temporal_factor"],
        shared_weights=description["shared_weights"],
    )
