"""neuraloperator 2.0's ``FNO``."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..architecture import Architecture
from ..fno import crop_modes
from .weights import Transfer, refuse

# The constructor's arguments in order; the metadata holds positional ones by position only.
_ARGUMENTS = (  # noqa: SIM905
    "n_modes in_channels out_channels hidden_channels n_layers lifting_channel_ratio "
    "projection_channel_ratio positional_embedding non_linearity norm complex_data use_channel_mlp "
    "channel_mlp_dropout channel_mlp_expansion channel_mlp_skip fno_skip resolution_scaling_factor "
    "domain_padding fno_block_precision stabilizer max_n_modes factorization rank fixed_rank_modes "
    "implementation decomposition_kwargs separable preactivation conv_module"
).split()
# The first value is the default.
_SUPPORTED: dict[str, tuple[object, ...]] = {
    "positional_embedding": ("grid", None),
    "norm": (None,),
    "complex_data": (False,),
    "channel_mlp_dropout": (0,),
    "channel_mlp_skip": ("soft-gating", "identity", None),
    "fno_skip": ("linear", "soft-gating", "identity", None),
    "resolution_scaling_factor": (None, 1),
    "fno_block_precision": ("full",),
    "stabilizer": (None,),
    "factorization": (None, "dense", "Dense"),
    "separable": (False,),
    "preactivation": (False,),
}


def recognises(state: Mapping[str, Any]) -> bool:
    return any(key.startswith("fno_blocks.") for key in state)


def read(
    state: Mapping[str, Any], metadata: Mapping[str, Any]
) -> tuple[Architecture, dict[str, Tensor]]:
    options = _checked_options(state, metadata)
    transfer = Transfer(state)
    lifting = transfer.layers("lifting", _mlp(transfer, "lifting"))
    projection = transfer.layers("projection", _mlp(transfer, "projection"))
    width, n_modes = lifting[-1], list(options["n_modes"])
    depth = transfer.count("fno_blocks.convs.{}.weight.tensor")
    gated, mlp_width = "fno_blocks.channel_mlp.0.fcs.0.weight" in transfer, 1
    kept = [*n_modes[:-1], n_modes[-1] // 2 + 1]

    for index in range(depth):
        weight = transfer.take(f"fno_blocks.convs.{index}.weight.tensor")
        weight = crop_modes(weight.movedim((0, 1), (-2, -1)), kept).movedim((-2, -1), (0, 1))
        bias = transfer.take(f"fno_blocks.convs.{index}.bias")
        name = f"fno_blocks.fno_skips.{index}"
        if options["fno_skip"] == "linear":
            skip = transfer.matrix(f"{name}.conv.weight")
        else:
            skip = torch.diag(_gate(transfer, options["fno_skip"], name, bias))
        transfer.block(index, weight, skip, bias)
        if gated:
            sources = _mlp(transfer, f"fno_blocks.channel_mlp.{index}")
            mlp_width = transfer.layers(f"blocks.{index}.mlp", sources)[1]
            name = f"fno_blocks.channel_mlp_skips.{index}"
            transfer.result[f"blocks.{index}.gate"] = _gate(
                transfer, options["channel_mlp_skip"], name, bias
            )

    if depth:  # a small max_n_modes leaves fewer than n_modes asks for
        kept = list(transfer.result["blocks.0.weight"].shape[:-3])
    last = n_modes[-1] if n_modes[-1] // 2 + 1 == kept[-1] else 2 * kept[-1] - 1
    padding, dims = options.get("domain_padding") or (), len(n_modes)
    has_positions = options["positional_embedding"] is not None
    architecture = Architecture(
        (*kept[:-1], last),
        lifting[0] - dims * has_positions,
        projection[-1],
        width,
        depth,
        lifting=tuple(lifting[1:-1]),
        projection=tuple(projection[1:-1]),
        block="gated" if gated else "plain_twice",
        block_mlp_channels=mlp_width,
        positions="open" if has_positions else "none",
        padding_fraction=tuple(padding)
        if isinstance(padding, (list, tuple))
        else (padding,) * dims,
        # Only versions that came after the fix of the odd-axis fault have this argument.
        odd_axis_shift="enforce_hermitian_symmetry" not in options,
        crop_modes=True,
    )
    return architecture, transfer.finish()


def _checked_options(state: Mapping[str, Any], metadata: Mapping[str, Any]) -> dict[str, Any]:
    if not metadata:
        raise ValueError(
            "this neuraloperator state has no _metadata, so its modes, padding and activation are "
            "unknown; load it into a neuralop FNO and convert that"
        )
    options = {name: allowed[0] for name, allowed in _SUPPORTED.items()} | dict(metadata)
    options |= dict(zip(_ARGUMENTS, metadata.get("args", ()), strict=False))
    options |= metadata.get("current", {})
    if any(".weight.core" in key or ".weight.factors" in key for key in state):
        raise refuse("factorization", options["factorization"] or "tucker")
    for name, allowed in _SUPPORTED.items():
        if options[name] not in allowed:
            raise refuse(name, options[name])
    for name, expected in (("non_linearity", "gelu"), ("conv_module", "SpectralConv")):
        if (
            found := getattr(options.get(name), "__name__", options.get(name, expected))
        ) != expected:
            raise refuse(name, found)
    if "n_modes" not in options:
        raise refuse("the class", options.get("_name"))
    return options


def _mlp(transfer: Transfer, name: str) -> list[str]:
    return [f"{name}.fcs.{i}" for i in range(max(1, transfer.count(name + ".fcs.{}.weight")))]


def _gate(transfer: Transfer, kind: str | None, name: str, like: Tensor) -> Tensor:
    if kind == "soft-gating":
        return transfer.take(f"{name}.weight").flatten()
    return torch.full_like(like.flatten(), float(kind == "identity"))
