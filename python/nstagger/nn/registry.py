"""Networks by name: how a config asks for one, and how a checkpoint describes it.

A description is a JSON table. ``network`` names the kind, and the rest is that kind's.
"""

import dataclasses
import inspect
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import nn

from nstagger_kernels.shapes import check_factors, coarse_grid

from .. import schema
from .architecture import Architecture
from .compact_unet import CompactUNet
from .dilated import Dilated
from .keywords import architecture_from
from .lordnet import LordNet, SmoothLordNet
from .mesh import MeshStagger
from .stacked import StackedFNO
from .stagger import Stagger
from .stagger_fno import StaggerFNO
from .unet import UNet

_STAGGERING = ("spatial_factors", "temporal_factor", "shared_weights")


class Request(NamedTuple):
    """
    Attributes:
        settings: The config's ``[model]`` table.
    """

    settings: Mapping[str, Any]
    grid: tuple[int, ...]
    in_channels: int
    out_channels: int


class Kind:
    """
    Attributes:
        settings: The ``[model]`` settings that it reads.
        any_grid: Whether what it learns holds for a domain of another size.
    """

    settings: tuple[str, ...]
    any_grid = False

    def describe(self, request: Request) -> dict[str, Any]:
        raise NotImplementedError

    def build(self, description: Mapping[str, Any]) -> Stagger:
        raise NotImplementedError


class _Module(Kind):
    """Any module, whose constructor gets the arguments that it names."""

    def __init__(self, cls: type[nn.Module]) -> None:
        self.cls, self.parameters = cls, inspect.signature(cls).parameters
        self.takes_any = any(p.kind is p.VAR_KEYWORD for p in self.parameters.values())
        sizes = [
            name for name in ("hidden_channels", "n_layers", "n_modes") if name in self.parameters
        ]
        self.settings = (*sizes, *_STAGGERING, "options")
        self.any_grid = not {"grid", "n_modes"} & self.parameters.keys()

    def describe(self, request: Request) -> dict[str, Any]:
        settings, options = request.settings, request.settings["options"] or {}
        coarse = coarse_grid(request.grid, check_factors(settings["spatial_factors"]))
        offered = {"dims": len(coarse), "grid": tuple(coarse)}
        offered |= {"in_channels": request.in_channels, "out_channels": request.out_channels}
        offered |= {name: settings[name] for name in ("hidden_channels", "n_layers", "n_modes")}
        for name in options:
            if name in offered or not (self.takes_any or name in self.parameters):
                free = self.parameters.keys() - offered.keys()
                raise schema.unknown("model.options key", name, free or ["(none)"])
        sizes = {name: value for name, value in offered.items() if name in self.parameters}
        sizes = json.loads(json.dumps(sizes | options))
        for name, p in self.parameters.items():
            if (
                name not in sizes
                and p.default is p.empty
                and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
            ):
                raise ValueError(
                    f"{self.cls.__name__} needs the argument {name!r}; set it in model.options, "
                    f"or name it as one of {', '.join(offered)}"
                )
        return {"sizes": sizes, **{name: settings[name] for name in _STAGGERING}}

    def build(self, description: Mapping[str, Any]) -> Stagger:
        staggering = {name: description[name] for name in _STAGGERING}
        sizes = {
            k: tuple(v) if k in ("grid", "n_modes") else v for k, v in description["sizes"].items()
        }
        return Stagger(self.cls(**sizes), **staggering)


class _Fno(Kind):
    settings = (
        "n_modes",
        "hidden_channels",
        "n_layers",
        "use_channel_mlp",
        "lifting_ratio",
        "options",
        *_STAGGERING,
    )

    def describe(self, request: Request) -> dict[str, Any]:
        settings, options = request.settings, request.settings["options"] or {}
        own: dict[str, Any] = {
            "lifting_channel_ratio": settings["lifting_ratio"],
            "use_channel_mlp": settings["use_channel_mlp"],
            "positional_embedding": None,
        }
        for name in ("n_modes", "hidden_channels", "n_layers"):
            own[name] = settings[name]
        own |= {"in_channels": request.in_channels, "out_channels": request.out_channels}
        if given := sorted(options.keys() & {*own, "resolution_scaling_factor"}):
            raise ValueError(f"training sets {given[0]} itself; leave it out of model.options")
        design = architecture_from(**own, **options)
        # The paper's block has one GELU.
        block = "gated" if settings["use_channel_mlp"] else "plain"
        design = dataclasses.replace(design, block=block, crop_modes=False)  # type: ignore[arg-type]
        return {
            "architecture": dataclasses.asdict(design),
            **{name: settings[name] for name in _STAGGERING},
        }

    def build(self, description: Mapping[str, Any]) -> Stagger:
        design = schema.build(Architecture, description["architecture"], "architecture")
        return StaggerFNO.from_architecture(design, **{k: description[k] for k in _STAGGERING})


class _Mesh(Kind):
    settings = ("n_modes", "hidden_channels", "n_layers", "spatial_factors", "temporal_factor")

    def describe(self, request: Request) -> dict[str, Any]:
        settings = request.settings
        if len(settings["spatial_factors"]) != 1 or len(settings["n_modes"]) != 1:
            raise ValueError(
                "on a mesh, give one number each: spatial_factors = [lanes], n_modes = [modes]"
            )
        sizes = {
            "cells": request.grid[0],
            "lanes": settings["spatial_factors"][0],
            "modes": settings["n_modes"][0],
            "widths": [request.in_channels, settings["hidden_channels"], request.out_channels],
            "layers": settings["n_layers"],
        }
        return {"sizes": sizes, "temporal_factor": settings["temporal_factor"]}

    def build(self, description: Mapping[str, Any]) -> Stagger:
        return MeshStagger(**description["sizes"], temporal_factor=description["temporal_factor"])


_KINDS: dict[str, Kind] = {
    "fno": _Fno(),
    "mesh": _Mesh(),
    "unet": _Module(UNet),
    "compact_unet": _Module(CompactUNet),
    "stacked_fno": _Module(StackedFNO),
    "dilated": _Module(Dilated),
    "lordnet": _Module(LordNet),
    "smooth_lordnet": _Module(SmoothLordNet),
}
_OURS = frozenset(_KINDS)


def register_network(name: str, cls: type[nn.Module]) -> None:
    """Let ``network = name`` under ``[model]`` train, save and load a module of your own.

    The module maps ``(B, in_channels, *grid)`` to ``(B, out_channels, *grid)`` on one sub-grid. Its
    constructor gets those of ``in_channels``, ``out_channels``, ``dims``, ``grid``,
    ``hidden_channels``, ``n_layers`` and ``n_modes`` that it names, and the table
    ``model.options``. If its last layer is its attribute ``head``, a pool starts that small.

    A checkpoint holds the name and the arguments, so register the class before loading one.
    """
    if not (isinstance(cls, type) and issubclass(cls, nn.Module)):
        raise TypeError(f"register_network takes a subclass of torch.nn.Module; got {cls!r}")
    if not isinstance(name, str) or name in _OURS:
        raise ValueError(
            f"the name must be text other than {', '.join(sorted(_OURS))}; got {name!r}"
        )
    _KINDS[name] = _Module(cls)


def kind_of(name: str) -> Kind:
    if name not in _KINDS:
        raise ValueError(
            f"{schema.unknown('network', name, _KINDS)}. For a network of your own, first call "
            f"nstagger.nn.register_network({name!r}, YourClass)"
        )
    return _KINDS[name]


def build_model(description: Mapping[str, Any]) -> Stagger:
    """With fresh float32 weights."""
    model = kind_of(description["network"]).build(description)
    model.description = dict(description)
    return model.float()
