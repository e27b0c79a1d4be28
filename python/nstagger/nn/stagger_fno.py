"""``StaggerFNO``: the drop-in FNO."""

import dataclasses
import inspect
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from nstagger_kernels.shapes import (
    check_factors,
    check_field,
    coarse_grid,
    format_shape,
    mode_capacity,
)

from .. import schema
from ..atomic import replacing, write_bytes
from .activations import CUSTOM, Activation
from .architecture import Architecture
from .conversion import neuraloperator
from .conversion.files import read_file
from .fno import FNO
from .keywords import architecture_from, keywords
from .stagger import Stagger

# neuraloperator's names for the parts of the network.
_PARTS = {"lifting": "lifting", "fno_blocks": "blocks", "projection": "projection"}
# Attributes of their model that are fields of the architecture.
_FIELDS = (
    *("in_channels", "out_channels", "hidden_channels", "n_layers"),
    *("factorization", "separable", "preactivation", "resolution_scaling_factor"),
)
_SHIFT_KEY = "odd_axis_shift"
_Folder = str | os.PathLike[str]


class StaggerFNO(Stagger):
    """An FNO on each interleaved sub-grid. With the default factors it is a plain FNO.

    It takes the arguments of ``neuralop.models.FNO`` 2.0, with their meaning and defaults, and
    loads that class's state. Modes and padding apply to each sub-grid. ``spatial_factors``,
    ``temporal_factor`` and ``shared_weights`` are those of :class:`Stagger`.

    Attributes:
        lifting, fno_blocks, projection: The network's parts. Without shared weights, each is a
            list with one per sub-grid.
    """

    # Whether the odd-axis fault came with a peer's weights, so that it must travel with them.
    _adopted_shift = False

    def __init__(
        self,
        n_modes: Sequence[int],
        in_channels: int,
        out_channels: int,
        hidden_channels: int,
        n_layers: int = 4,
        *,
        spatial_factors: Sequence[int] | None = None,
        temporal_factor: int = 1,
        shared_weights: bool = True,
        **options: Any,
    ) -> None:
        sizes = in_channels, out_channels, hidden_channels, n_layers
        design = architecture_from(n_modes, *sizes, **options)
        custom = options["non_linearity"] if design.activation == CUSTOM else None
        self._build(design, spatial_factors, temporal_factor, shared_weights, custom)

    @classmethod
    def from_architecture(
        cls,
        architecture: Architecture,
        spatial_factors: Sequence[int] | None = None,
        temporal_factor: int = 1,
        *,
        shared_weights: bool = True,
        non_linearity: Activation | None = None,
    ) -> "StaggerFNO":
        """A freshly initialised model, such as one to load a converted model's weights into."""
        model = cls.__new__(cls)
        model._build(architecture, spatial_factors, temporal_factor, shared_weights, non_linearity)
        return model

    def _build(
        self,
        design: Architecture,
        spatial_factors: Sequence[int] | None,
        temporal_factor: int,
        shared_weights: bool,
        custom: Activation | None,
    ) -> None:
        factors = check_factors((1,) * design.dims if spatial_factors is None else spatial_factors)
        if len(factors) != design.dims:
            raise ValueError(
                f"n_modes {design.n_modes} and spatial_factors {factors} need the same "
                "number of entries, one per grid axis"
            )
        if design.resolution_scaling_factor and max(factors) > 1:
            raise ValueError("sub-grids must keep their size; leave out resolution_scaling_factor")
        super().__init__(
            FNO(design, custom), factors, temporal_factor, shared_weights=shared_weights
        )
        self.positions, self.position_bounds = design.positions, design.position_bounds

    @property
    def architecture(self) -> Architecture:
        return self._networks[0].architecture

    @property
    def n_dim(self) -> int:
        return self.architecture.dims

    @property
    def n_modes(self) -> Sequence[int]:
        """It may be set later, up to ``max_n_modes``."""
        return self.architecture.n_modes

    @n_modes.setter
    def n_modes(self, value: Sequence[int]) -> None:
        design = self.architecture.with_modes(value)
        self._redesign(n_modes=design.n_modes, max_n_modes=design.max_n_modes)

    @property
    def _networks(self) -> Any:
        return self.subsolvers

    def _redesign(self, **changes: Any) -> None:
        for network in self._networks:
            network.redesign(**changes)
        if self.description is not None:
            self.description["architecture"] = dataclasses.asdict(self.architecture)

    def __getattr__(self, name: str) -> Any:
        if name in _PARTS:
            parts = [getattr(network, _PARTS[name]) for network in self.subsolvers]
            return parts[0] if len(parts) == 1 else nn.ModuleList(parts)
        return getattr(self.architecture, name) if name in _FIELDS else super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _PARTS and "_modules" in self.__dict__ and "subsolvers" in self._modules:
            if len(self.subsolvers) > 1:
                raise AttributeError(f"each sub-grid has its own {name}; set those of subsolvers")
            return setattr(self.subsolvers[0], _PARTS[name], value)
        super().__setattr__(name, value)

    def extra_repr(self) -> str:
        return f"n_modes={self.n_modes}, {super().extra_repr()}"

    def forward(self, x: Tensor, output_shape: Any = None, **rest_of_sample: Any) -> Tensor:
        """``(B, in, *grid)`` to ``(B, out, *grid)``, at any resolution that holds the modes.

        Args:
            output_shape: A tuple is the last layer's grid, and a list has one, or None, per layer.
            rest_of_sample: Ignored. neuraloperator's ``Trainer`` passes a sample with its ``y``.
        """
        check_field(x)
        design = self.architecture
        if x.shape[1] != design.in_channels:
            last = x.shape[-1] == design.in_channels
            raise ValueError(
                f"the model takes {design.in_channels} input channel(s) but got shape "
                f"{tuple(x.shape)}; tensors are (batch, channel, *grid)"
                + (", so move channels that come last with x.movedim(-1, 1)" if last else "")
                + ("" if x.dim() == design.dims + 2 else f", and this one has {x.dim() - 2} axes")
            )
        self.check_grid(x.shape[2:])
        if not x.is_floating_point():
            raise TypeError(f"expected a real floating-point tensor, got {x.dtype}; use .float()")
        if self.subgrid_count > 1:
            if output_shape is not None:
                raise ValueError("sub-grids must keep their size; leave out output_shape")
            return super().forward(x)
        x = self._with_positions(x.unsqueeze(1), None).squeeze(1)
        if output_shape is None:
            return self.subsolvers[0](x).contiguous()
        if isinstance(output_shape, tuple) or isinstance(output_shape[0], int):
            output_shape = [*[None] * (design.n_layers - 1), tuple(output_shape)]
        return self.subsolvers[0](x, output_shape).contiguous()

    def check_grid(self, grid: Sequence[int]) -> None:
        """Raise unless the factors divide the grid and each sub-grid holds the modes."""
        design, factors = self.architecture, self.spatial_factors
        coarse = tuple(coarse_grid(grid, factors))
        if design.crop_modes and self.subgrid_count == 1:
            return
        padded = [n + sum(sides) for n, sides in zip(coarse, design.padding(coarse), strict=True)]
        if any(m > most for m, most in zip(design.kept_modes, mode_capacity(padded), strict=True)):
            raise ValueError(
                f"n_modes {design.n_modes} do not fit the {format_shape(coarse)} sub-grid that "
                f"spatial_factors {factors} leave of grid {format_shape(grid)}; use n_modes up to "
                f"{tuple(padded)}, smaller factors or a finer grid"
            )

    def save_checkpoint(self, save_folder: _Folder, save_name: str) -> None:
        """Write ``<name>_state_dict.pt``, of tensors alone, and ``<name>_metadata.json``."""
        Path(save_folder).mkdir(parents=True, exist_ok=True)
        description = {
            "format": 1,
            "architecture": dataclasses.asdict(self.architecture),
            "layer_modes": [block.architecture.n_modes for block in self._networks[0].blocks],
            "spatial_factors": self.spatial_factors,
            "temporal_factor": self.temporal_factor,
            "shared_weights": self.shared_weights,
        }
        with replacing(Path(save_folder, f"{save_name}_state_dict.pt")) as path:
            torch.save(self.state_dict(), path)
        write_bytes(
            Path(save_folder, f"{save_name}_metadata.json"), json.dumps(description).encode()
        )

    def load_checkpoint(
        self, save_folder: _Folder, save_name: str, map_location: Any = None
    ) -> None:
        """Load the weights that this class or neuraloperator's saved. They join this model's
        device, whatever ``map_location`` says. No code in the file is run.
        """
        state, metadata = read_file(Path(save_folder, f"{save_name}_state_dict.pt"))
        self.load_state_dict({**state, "_metadata": metadata} if metadata else state)

    @classmethod
    def from_checkpoint(
        cls,
        save_folder: _Folder,
        save_name: str,
        map_location: Any = None,
        *,
        non_linearity: Activation | None = None,
    ) -> "StaggerFNO":
        """The model that this class or neuraloperator's saved, on the CPU.

        Args:
            non_linearity: An activation of your own, which a file cannot hold.
        """
        state, metadata = read_file(Path(save_folder, f"{save_name}_state_dict.pt"))
        if neuraloperator.recognises(state):
            own = {"current": {"non_linearity": non_linearity} if non_linearity else {}}
            design, weights, activation = neuraloperator.read(state, {**metadata, **own})
            custom = activation if callable(activation) else None
            model = cls.from_architecture(design, non_linearity=custom)
            state = {f"subsolvers.0.{name}": weight for name, weight in weights.items()}
        else:
            model = cls._described(Path(save_folder, f"{save_name}_metadata.json"), non_linearity)
        model.to(next(t.dtype for t in state.values() if t.is_floating_point()))
        model.load_state_dict(state)
        return model

    @classmethod
    def _described(cls, path: Path, custom: Activation | None) -> "StaggerFNO":
        try:
            saved = json.loads(path.read_bytes())
            if saved["format"] != 1:
                raise ValueError(f"{path} has the newer format {saved['format']}; upgrade nstagger")
            model = cls.from_architecture(
                schema.build(Architecture, saved["architecture"], "architecture"),
                saved["spatial_factors"],
                saved["temporal_factor"],
                shared_weights=saved["shared_weights"],
                non_linearity=custom,
            )
            for network in model._networks:
                for block, modes in zip(network.blocks, saved["layer_modes"], strict=True):
                    if tuple(modes) != block.architecture.n_modes:
                        block.n_modes = modes
        except (json.JSONDecodeError, KeyError, TypeError) as error:
            raise ValueError(f"{path} is damaged ({error}); save the model again") from None
        return model

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._adopted_shift:
            destination[prefix + _SHIFT_KEY] = torch.tensor(True)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *rest: Any, **named: Any
    ) -> None:
        shifts = bool(state_dict.pop(prefix + _SHIFT_KEY, False))
        own = {k.removeprefix(prefix): k for k in state_dict if k.startswith(prefix)}
        if neuraloperator.recognises(own):
            theirs = {short: state_dict.pop(key) for short, key in own.items()}
            shifts = neuraloperator.shifts_odd_axes(theirs.get("_metadata"))
            weights = neuraloperator.weights_for(self.architecture, theirs)
            for index in range(len(self.subsolvers)):
                state_dict |= {f"{prefix}subsolvers.{index}.{k}": v for k, v in weights.items()}
        if shifts != self._adopted_shift and not (shifts and self.architecture.odd_axis_shift):
            self._adopted_shift = shifts
            self._redesign(odd_axis_shift=shifts)
        super()._load_from_state_dict(state_dict, prefix, *rest, **named)


def _with_keywords(function: Any) -> inspect.Signature:
    """So that help and editors list the keywords, which are declared where they are read."""
    *own, _ = inspect.signature(function).parameters.values()
    kind = inspect.Parameter.KEYWORD_ONLY
    more = [inspect.Parameter(name, kind, default=value) for name, value in keywords().items()]
    return inspect.Signature([*own, *more])


StaggerFNO.__init__.__signature__ = _with_keywords(StaggerFNO.__init__)  # type: ignore[attr-defined]
