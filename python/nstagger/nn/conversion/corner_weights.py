"""The original FNO scripts, PINO, PDEArena and PhysicsNeMo: a weight per corner of the spectrum."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nstagger_kernels.parts import joined

from ..activations import ACTIVATIONS
from ..architecture import Architecture
from ..modes import as_complex
from .weights import Transfer, refuse


class Script(NamedTuple):
    """The names of a script's layers.

    Attributes:
        blocks: The spectral layer's and the skip's, and the two of an MLP between them, if any.
        may_append: Whether its ``forward`` may add the coordinates to the data.
        padding: The cells that its ``forward`` pads, if that is fixed.
    """

    lifting: Sequence[str]
    blocks: Sequence[Sequence[str]]
    projection: Sequence[str]
    may_append: bool = True
    activate_ends: bool = False
    padding: int | None = None


def script_of(state: Mapping[str, Any]) -> Script | None:
    layers = range(Transfer(state).count("conv{}.weights1"))
    if layers and "p.weight" in state:
        blocks = [(f"conv{i}", f"w{i}", f"mlp{i}.mlp1", f"mlp{i}.mlp2") for i in layers]
        return Script(["p"], blocks, ["q.mlp1", "q.mlp2"])
    if layers:
        return Script(["fc0"], [(f"conv{i}", f"w{i}") for i in layers], ["fc1", "fc2"])
    if layers := range(Transfer(state).count("sp_convs.{}.weights1")):  # PINO
        head = ["fc1", "fc2", "fc3"][: 2 + ("fc3.weight" in state)]
        return Script(["fc0"], [(f"sp_convs.{i}", f"ws.{i}") for i in layers], head, False)
    matches = (re.fullmatch(r"layers\.(\d+)\.(\d+)\.fourier(\d)\.weights1", key) for key in state)
    if places := sorted(tuple(map(int, match.groups())) for match in matches if match):  # PDEArena
        pairs = [(f"layers.{a}.{b}.fourier{c}", f"layers.{a}.{b}.conv{c}") for a, b, c in places]
        return Script(["conv_in1", "conv_in2"], pairs, ["conv_out1", "conv_out2"], False, True, 9)
    return None


def padding_fields(padding: Sequence[float], dims: int) -> dict[str, Any]:
    """On the high side of all axes or of each: whole cells, or a share of the length."""
    padding = (*padding,) * dims if len(padding) == 1 else tuple(padding)
    if all(side >= 1 or side == 0 for side in padding):
        return {"padding_cells": tuple(map(int, padding))}
    return {"padding_fraction": padding, "one_sided_padding": True}


def read_script(
    state: Mapping[str, Any], script: Script, padding: Sequence[float] | None, positions: bool
) -> tuple[Architecture, dict[str, Tensor]]:
    # The scripts declare batch norms that their forward pass never calls.
    if any(key.endswith("num_batches_tracked") and value.any() for key, value in state.items()):
        raise refuse("batch_norm", "in use")
    transfer = Transfer({key: value for key, value in state.items() if not key.startswith("bn")})
    lifting = transfer.layers("lifting", script.lifting)
    projection = transfer.layers("projection", script.projection)
    mlp_width, each = 0, []
    for index, (spectral, skip, *mlp) in enumerate(script.blocks):
        each.append(modes := _block(transfer, index, spectral, skip))
        if mlp:
            mlp_width = transfer.layers(f"blocks.{index}.mlp", mlp)[1]
    if len(set(each)) > 1:
        raise refuse("modes that differ by layer", each)
    architecture = Architecture(
        modes,
        lifting[0] - len(modes) * positions,
        projection[-1],
        lifting[-1],
        len(script.blocks),
        lifting=tuple(lifting[1:-1]),
        projection=tuple(projection[1:-1]),
        block="spectral_mlp" if mlp_width else "plain",
        block_mlp_channels=mlp_width or 1,
        positions="closed" if positions else "none",
        activate_ends=script.activate_ends,
        **padding_fields(padding or (script.padding or 0,), len(modes)),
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
    corners = [transfer.take(f"{spectral}.weights1")]
    dims = corners[0].dim() - (2 if corners[0].is_complex() else 3)
    if not 1 <= dims <= 3:
        raise refuse("dimension", dims)
    corners += [transfer.take(f"{spectral}.weights{n + 1}") for n in range(1, 2 ** (dims - 1))]
    weight = joined([torch.view_as_real(as_complex(corner)) for corner in corners])
    tensors = {"skip": transfer.matrix(f"{skip}.weight"), "bias": transfer.take(f"{skip}.bias")}
    transfer.put(f"blocks.{index}.", {"weight": weight, **tensors})
    return *weight.shape[: dims - 1], max(1, 2 * (weight.shape[dims - 1] - 1))
