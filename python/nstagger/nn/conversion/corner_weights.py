"""The original FNO scripts and PhysicsNeMo, which keep one weight per corner of the spectrum."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ..activations import ACTIVATIONS
from ..architecture import Architecture
from ..modes import joined_corners, planar
from .weights import Transfer, refuse


def is_original(state: Mapping[str, Any]) -> bool:
    return "conv0.weights1" in state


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
    padding = padding or (0,)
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
    if (mode := options.get("padding_type", "constant")) != "constant":
        raise refuse("padding_type", mode)
    chosen = {}
    for name, usual in (("activation_fn", "gelu"), ("decoder_activation_fn", "silu")):
        chosen[name] = str(options.get(name, usual)).lower()
        if chosen[name] not in ACTIVATIONS:
            raise refuse(name, options[name])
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
    # Axes that a list does not reach are not padded.
    cells = [padding] * len(modes) if isinstance(padding, int) else [*padding, 0, 0, 0]
    architecture = Architecture(
        modes,
        lifting[0] - len(modes) * positions,
        projection[-1],
        lifting[-1],
        depth,
        lifting=(lifting[1],),
        projection=tuple(projection[1:-1]),
        activation=chosen["activation_fn"],
        projection_activation=chosen["decoder_activation_fn"],
        positions="closed" if positions else "none",
        padding_cells=tuple(cells[: len(modes)]),
    )
    return architecture, transfer.finish()


def _block(transfer: Transfer, index: int, spectral: str, skip: str) -> tuple[int, ...]:
    """Join a layer's corners, negative frequencies first. Returns its ``n_modes``."""
    first = transfer.remaining[f"{spectral}.weights1"]
    dims = first.dim() - (2 if first.is_complex() else 3)
    if not 1 <= dims <= 3:
        raise refuse("dimension", dims)
    count = 2 ** (dims - 1)
    weight = joined_corners([transfer.take(f"{spectral}.weights{n + 1}") for n in range(count)])
    tensors = {"skip": transfer.matrix(f"{skip}.weight"), "bias": transfer.take(f"{skip}.bias")}
    transfer.put(f"blocks.{index}.", {"weight": planar(weight), **tensors})
    return *weight.shape[2:-1], max(1, 2 * (weight.shape[-1] - 1))
