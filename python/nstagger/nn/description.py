"""The JSON description of a solver's network, and the network that it describes."""

import dataclasses
from typing import Any

from .. import schema
from .architecture import Architecture
from .compact_unet import CompactUNet
from .lordnet import LordNet
from .mesh import MeshStagger
from .stagger import Stagger
from .stagger_fno import StaggerFNO
from .unet import UNet

SIZED_NETWORKS: dict[str, Any] = {"unet": UNet, "compact_unet": CompactUNet, "lordnet": LordNet}


def describe_model(model: Stagger) -> dict[str, Any]:
    if isinstance(model, MeshStagger):
        return {"network": "mesh", "sizes": model.sizes, "temporal_factor": model.temporal_factor}
    network: dict[str, Any]
    if isinstance(model, StaggerFNO):
        network = {"network": "fno", "architecture": dataclasses.asdict(model.architecture)}
    else:
        module = model.subsolvers[0]
        (name,) = (name for name, kind in SIZED_NETWORKS.items() if type(module) is kind)
        network = {"network": name, "sizes": module.sizes}
    return {
        **network,
        "spatial_factors": model.spatial_factors,
        "temporal_factor": model.temporal_factor,
        "shared_weights": model.shared_weights,
    }


def build_model(description: dict[str, Any]) -> Stagger:
    """With fresh weights."""
    if description["network"] == "mesh":
        return MeshStagger(**description["sizes"], temporal_factor=description["temporal_factor"])
    if description["network"] in SIZED_NETWORKS:
        return Stagger(
            SIZED_NETWORKS[description["network"]](**description["sizes"]),
            description["spatial_factors"],
            description["temporal_factor"],
            shared_weights=description["shared_weights"],
        )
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
