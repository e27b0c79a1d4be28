"""The original FNO scripts and PhysicsNeMo, which keep one weight per corner of the spectrum."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..architecture import Architecture
from .weights import Transfer, refuse


def is_original(state: Mapping[str, Any]) -> bool:
    return "conv0.weights1" in state


def is_physicsnemo(state: Mapping[str, Any]) -> bool:
    return "spec_encoder.spconv_layers.0.weights1" in state


def read_original(
    state: Mapping[str, Any], padding: tuple[int, ...] | None, positions: bool
) -> tuple[Architecture, dict[str, Tensor]]:
    # The scripts declare batch norms that their forward pass never calls.
    if any(key.endswith("num_batches_tracked") and value.any() for key, value in state.items()):
        raise refuse("batch_norm", "in use")
    transfer = Transfer({key: value for key, value in state.items() if not key.startswith("bn")})
    later = "p.weight" in transfer
    lifting = transfer.layers("lifting", ["p" if later else "fc0"])
    projection = transfer.layers("projection", ["q.mlp1", "q.mlp2"] if later else ["fc1", "fc2"])
    depth, mlp_width = transfer.count("conv{}.weights1"), 1
    for index in range(depth):
        modes = _block(transfer, index, f"conv{index}", f"w{index}")
        if later:
            sources = [f"mlp{index}.mlp1", f"mlp{index}.mlp2"]
            mlp_width = transfer.layers(f"blocks.{index}.mlp", sources)[1]
    if padding is None:
        raise ValueError(
            "the original FNO's weights do not say whether it pads; pass padding=0 (Navier-Stokes, "
            "Burgers), padding=9 (Darcy) or padding=(0, 0, 6) (3D), as in your script's forward()"
        )
    architecture = Architecture(
        modes,
        lifting[0] - len(modes) * positions,
        projection[-1],
        lifting[-1],
        depth,
        projection=(projection[1],),
        block="spectral_mlp" if later else "plain",
        block_mlp_channels=mlp_width,
        positions="closed" if positions else "none",
        padding_cells=padding * len(modes) if len(padding) == 1 else padding,
    )
    return architecture, transfer.finish()


def read_physicsnemo(
    state: Mapping[str, Any], options: Mapping[str, Any]
) -> tuple[Architecture, dict[str, Tensor]]:
    if not options:
        raise ValueError(
            "a bare PhysicsNeMo state does not say its padding or activations; "
            "convert the .mdlus file or the live module"
        )
    supported = {
        "padding_type": ("constant",),
        "activation_fn": ("gelu",),
        "decoder_activation_fn": ("silu", "gelu", "relu", "tanh"),
        "dimension": (2, 1, 3),
    }
    chosen = {name: options.get(name, allowed[0]) for name, allowed in supported.items()}
    for name, value in chosen.items():
        if value not in supported[name]:
            raise refuse(name, value)
    transfer = Transfer({k: v for k, v in state.items() if not k.endswith("device_buffer")})
    lifting = transfer.layers("lifting", [f"spec_encoder.lift_network.{i}.conv" for i in (0, 2)])
    hidden = range(transfer.count("decoder_net.layers.{}.linear.weight"))
    decoder = [
        *(f"decoder_net.layers.{i}.linear" for i in hidden),
        "decoder_net.final_layer.linear",
    ]
    projection = transfer.layers("projection", decoder)
    depth = transfer.count("spec_encoder.spconv_layers.{}.weights1")
    for index in range(depth):
        names = f"spec_encoder.spconv_layers.{index}", f"spec_encoder.conv_layers.{index}"
        modes = _block(transfer, index, *names)
    padding, positions = options.get("padding", 8), options.get("coord_features", True)
    if not isinstance(padding, int) and len(set(padding)) > 1:
        raise refuse("padding", padding)
    architecture = Architecture(
        modes,
        lifting[0] - len(modes) * positions,
        projection[-1],
        lifting[-1],
        depth,
        lifting=(lifting[1],),
        projection=tuple(projection[1:-1]),
        projection_activation=chosen["decoder_activation_fn"],
        positions="closed" if positions else "none",
        padding_cells=(padding if isinstance(padding, int) else padding[0],) * len(modes),
    )
    return architecture, transfer.finish()


def _block(transfer: Transfer, index: int, spectral: str, skip: str) -> tuple[int, ...]:
    """Join a layer's corners, negative frequencies first. Returns its ``n_modes``."""

    def corner(number: int) -> Tensor:
        weight = transfer.take(f"{spectral}.weights{number}")
        return weight if weight.is_complex() else torch.complex(weight[..., 0], weight[..., 1])

    weight = corner(1)
    if weight.dim() >= 4:
        weight = torch.cat([corner(2), weight], 2)
    if weight.dim() == 5:
        weight = torch.cat([torch.cat([corner(4), corner(3)], 2), weight], 3)
    transfer.block(index, weight, transfer.matrix(f"{skip}.weight"), transfer.take(f"{skip}.bias"))
    return *weight.shape[2:-1], max(1, 2 * (weight.shape[-1] - 1))
