"""The JSON description of a solver's network, and the network that it describes."""

import dataclasses
from typing import Any

from .. import schema
from .architecture import Architecture
from .stagger import Stagger
from .stagger_fno import StaggerFNO


def describe_model(model: Stagger) -> dict[str, Any]:
    assert isinstance(model, StaggerFNO)
    return {
        "network": "fno",
        "architecture": dataclasses.asdict(model.architecture),
        "spatial_factors": model.spatial_factors,
        "temporal_factor": model.temporal_factor,
        "shared_weights": model.shared_weights,
    }


def build_model(description: dict[str, Any], domain: Any) -> Stagger:
    """``domain`` is the problem, for its grid."""
    architecture = schema.build(Architecture, description["architecture"], "architecture")
    model = StaggerFNO.from_architecture(
        architecture,
        description["spatial_factors"],
        description["temporal_factor"],
        shared_weights=description["shared_weights"],
    )
    model.check_grid(domain.shape)
    return model
