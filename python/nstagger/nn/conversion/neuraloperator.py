"""neuraloperator's ``FNO`` and ``TFNO``, of versions 0.3, 1.0 and 2.0."""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from typing import Any

from torch import Tensor, nn

from ..activations import ACTIVATIONS, CUSTOM, Activation, name_of
from ..architecture import Architecture
from ..factorization import ranks_of
from ..keywords import architecture_from, keywords
from ..modes import as_complex, mode_counts
from .live import ODD_AXES, Doubt
from .weights import Transfer, refuse, spectral_tensors

# The constructors' arguments in order; the metadata holds positional ones by position only.
_ARGUMENTS = (  # noqa: SIM905
    "n_modes in_channels out_channels hidden_channels n_layers lifting_channel_ratio "
    "projection_channel_ratio positional_embedding non_linearity norm complex_data use_channel_mlp "
    "channel_mlp_dropout channel_mlp_expansion channel_mlp_skip fno_skip resolution_scaling_factor "
    "domain_padding fno_block_precision stabilizer max_n_modes factorization rank fixed_rank_modes "
    "implementation decomposition_kwargs separable preactivation conv_module"
).split()
_ARGUMENTS_1 = [*_ARGUMENTS[:11], *_ARGUMENTS[12:18], "domain_padding_mode", *_ARGUMENTS[18:]]
_RENAMED_SINCE_0_3 = {
    "mlp_dropout": "channel_mlp_dropout",
    "mlp_skip": "channel_mlp_skip",
    "output_scaling_factor": "resolution_scaling_factor",
    "SpectralConv": "conv_module",
}
# These follow from the tensors.
_SHOWN = ("factorization", "rank", "fixed_rank_modes", "max_n_modes", "use_channel_mlp")
NO_METADATA = Doubt(
    [{}],
    "it has no metadata, so what its weights do not show is taken to be as by default in 0.3 or "
    "2.0: GELU, a grid embedding, no padding, no instance norm and no other order of layers; pass "
    "activation=, appends_positions=False or norm= where that is not so",
)


def recognises(keys: Iterable[str]) -> bool:
    return any(key.startswith("fno_blocks.") for key in keys)


def shifts_odd_axes(metadata: Mapping[str, Any] | None) -> bool:
    """Only versions that came after the fix of the odd-axis fault have this argument."""
    return "enforce_hermitian_symmetry" not in (metadata or {})


def live_options(model: Any, metadata: Mapping[str, Any]) -> dict[str, Any]:
    """What the module holds now outranks what it was built with, which a subclass may hide."""
    blocks: Any = model.fno_blocks
    names = ("stabilizer", "preactivation", "separable", "fno_skip", "non_linearity")
    now = {name: getattr(blocks, name) for name in names if hasattr(blocks, name)}
    if hasattr(blocks, "channel_mlp_skip"):  # from 1.0 on
        now |= {name: getattr(blocks, name) for name in ("channel_mlp_skip", "channel_mlp_dropout")}
        *leading, last = blocks.convs[0].n_modes
        if (given := mode_counts(model.n_modes))[:-1] != (*leading,) or given[-1] // 2 + 1 != last:  # type: ignore[arg-type]
            given = (*leading, 2 * last - 1)
        now |= {
            "n_modes": given,
            "positional_embedding": model.positional_embedding,
            "resolution_scaling_factor": blocks.resolution_scaling_factor,
            "domain_padding": getattr(model.domain_padding, "domain_padding", None),
        }
    return {**getattr(model, "_init_kwargs", metadata), "current": now}


def _is_0_3(state: Mapping[str, Any]) -> bool:
    return any(key.startswith("fno_blocks.convs.weight.") for key in state)


def _with_current_keys(state: Mapping[str, Any]) -> dict[str, Any]:
    """0.3 has one spectral module for all layers, and other names."""
    renamed: dict[str, Any] = {}
    for key, value in state.items():
        key = re.sub(r"convs\.weight\.(\d+)\.", r"convs.\1.weight.", key)
        key = key.replace("fno_blocks.mlp", "fno_blocks.channel_mlp")
        if key == "fno_blocks.convs.bias":
            renamed |= {f"fno_blocks.convs.{i}.bias": bias for i, bias in enumerate(value)}
        else:
            renamed[key] = value
    return renamed


def _shown(state: Mapping[str, Any], dims: int) -> dict[str, Any]:
    """The options that the tensors themselves show."""
    keys = _with_current_keys(state)

    def first(prefix: str) -> Any:
        return next((v for k, v in keys.items() if k.startswith(f"fno_blocks.{prefix}")), None)

    def skip(name: str) -> str:
        weight = first(f"{name}s.0.")
        if weight is None:
            return "identity"
        return "soft-gating" if weight.shape[0] == 1 < weight.shape[1] else "linear"

    found: dict[str, Any] = {name: skip(name) for name in ("fno_skip", "channel_mlp_skip")}
    if first("norm.") is not None:
        found["norm"] = "group_norm" if first("norm.0.norm.") is None else "batch_norm"
    weight = {k.partition(".weight.")[2]: v for k, v in keys.items() if ".convs.0.weight." in k}
    axes = (
        as_complex(weight["tensor"]).dim()
        if "tensor" in weight
        else sum("factor_" in k for k in weight)
    )
    return found | {"separable": axes == dims + 1}


def _options(state: Mapping[str, Any], metadata: Mapping[str, Any]) -> dict[str, Any]:
    if not metadata.keys() - {"current"}:
        if "n_modes" not in metadata.get("current", {}):
            raise ValueError(
                "this neuraloperator state has no _metadata, so its modes and activation are "
                "unknown; keep its *_metadata.pkl beside it, or pass n_modes= and activation="
            )
        metadata = {**_shown(state, len(metadata["current"]["n_modes"])), **metadata}
    options = {_RENAMED_SINCE_0_3.get(name, name): value for name, value in metadata.items()}
    order = _ARGUMENTS_1 if "domain_padding_mode" in options else _ARGUMENTS
    if _is_0_3(state):
        order, options["positional_embedding"] = ["n_modes"], None
    options |= dict(zip(order, metadata.get("args", ()), strict=False))
    options |= metadata.get("current", {})
    if "n_modes" not in options:
        names = [f"n_modes_{side}" for side in ("height", "width", "depth")]
        options["n_modes"] = [options[name] for name in names if name in options]
    if hasattr(options["n_modes"], "stands_for"):
        raise ValueError(
            "the file holds n_modes as a NumPy array, which is not opened; pass n_modes="
        )
    options["n_modes"] = mode_counts(options["n_modes"])
    if not options["n_modes"]:
        raise refuse("the class", options.get("_name"))
    if isinstance(options.get("domain_padding"), tuple):
        options["domain_padding"] = None  # they take a list or a number, and ignore a tuple
    for name, plain in (("complex_data", False), ("joint_factorization", False)):
        if options.get(name, plain) != plain:
            raise refuse(name, options[name])
    for name in ("norm", "preactivation", "resolution_scaling_factor") if _is_0_3(state) else ():
        if options.get(name):
            raise refuse(f"version 0.3 and {name}", options[name])
    return options


def _activation(stored: Any) -> Activation | str:
    """A file names a function or a module's class, and holds that module's attributes."""
    if isinstance(stored, str) or getattr(stored, "stands_for", None) is None:
        return stored
    name = stored.stands_for.rpartition(".")[2]
    settings = {} if isinstance(stored, type) else vars(stored)
    if isinstance(kind := getattr(nn, name, None), type) and not settings.get("_parameters"):
        (module := kind()).__dict__.update((k, settings[k]) for k in vars(module) if k[0] != "_")
        return module
    if stored.stands_for.startswith("torch.") and name in ACTIVATIONS:
        return name
    raise ValueError(f"the file names the activation {name} but cannot hold it; pass activation=")


def read(
    state: Mapping[str, Any], metadata: Mapping[str, Any]
) -> tuple[Architecture, dict[str, Tensor], Activation | str]:
    """The architecture, its weights, and its activation."""
    options, old = _options(state, metadata), _is_0_3(state)
    activation = _activation(options.get("non_linearity", "gelu"))
    given = {k: v for k, v in options.items() if k in keywords() and k not in _SHOWN}
    given |= {
        "non_linearity": activation,
        "lifting_channel_ratio": 1,
        "projection_channel_ratio": 1,
    }
    weights = _weights(state, len(options["n_modes"]))

    def widths(name: str) -> list[int]:
        shapes = [w.shape for key, w in weights.items() if re.fullmatch(rf"{name}.*weight", key)]
        return [shapes[0][1], *(shape[0] for shape in shapes)] if shapes else []

    lifting, projection, mlp = (
        widths(n + r"\.layers") for n in ("lifting", "projection", "blocks.0.mlp")
    )
    if old and bool(mlp) != options.get("use_mlp", bool(mlp)):
        raise ValueError("the keys are of version 0.3, but they do not fit its metadata's use_mlp")
    depth = sum(re.fullmatch(r"blocks\.\d+\.bias", key) is not None for key in weights)
    dims, has_positions = len(options["n_modes"]), options.get("positional_embedding", "grid")
    inputs = lifting[0] - dims * (has_positions is not None)
    design = architecture_from(
        options["n_modes"], inputs, projection[-1], lifting[-1], depth, **given
    )
    kind, ranks, stored = _spectral_layout(weights, dims)
    kept = [min(pair) for pair in zip(design.kept_modes, stored, strict=True)]
    design = dataclasses.replace(
        design,
        n_modes=design.n_modes if (*kept,) == design.kept_modes else (*kept[:-1], 2 * kept[-1] - 1),
        lifting=tuple(lifting[1:-1]),
        projection=tuple(projection[1:-1]),
        block="gated" if mlp else "plain" if old else "plain_twice",
        block_mlp_channels=mlp[1] if mlp else 1,
        activate_before_last_mlp=old and bool(mlp),
        max_n_modes=() if stored == (*kept,) else stored,
        factorization=kind,
        ranks=ranks,
        one_sided_padding=options.get("domain_padding_mode", "").lower() == "one-sided",
        lower_odd_modes=old or "domain_padding_mode" in options,
        odd_axis_shift=shifts_odd_axes(options),
    )
    return design, weights, activation if name_of(activation) == CUSTOM else design.activation


def doubts(design: Architecture, metadata: Mapping[str, Any]) -> list[Doubt]:
    found = [ODD_AXES]
    if design.max_n_modes and "n_modes" not in metadata.get("current", {}):
        message = (
            f"its modes may have grown since it was built with {design.n_modes}; pass n_modes="
        )
        found.append(Doubt([{}], message))
    if not re.fullmatch(r"T?FNO(\dd)?", name := metadata.get("_name", "FNO"), re.IGNORECASE):
        found.append(Doubt([{}], f"it is a {name}, whose own forward is left out"))
    return found


def weights_for(design: Architecture, state: Mapping[str, Any]) -> dict[str, Tensor]:
    """For a model that was built with their arguments."""
    if _is_0_3(state) or "domain_padding_mode" in state.get("_metadata", {}):
        raise ValueError(
            "this state is of a neuraloperator before 2.0, which computes something else from the "
            "same arguments; use nstagger.convert"
        )
    return _weights(state, design.dims)


def _spectral_layout(weights: Mapping[str, Tensor], dims: int) -> tuple[Any, Any, tuple[int, ...]]:
    """The factorisation, its ranks and the stored modes."""
    if "blocks.0.weight" in weights:
        return None, (), tuple(weights["blocks.0.weight"].shape[:dims])
    factors = [w[..., 0] for key, w in weights.items() if key.startswith("blocks.0.factors.")]
    if not factors:
        raise ValueError(
            "the checkpoint lacks spectral weights; it is incomplete or another variant"
        )
    kind = "tt" if factors[-1].dim() == 3 else "cp" if factors[0].dim() == 1 else "tucker"
    return kind, ranks_of(kind, factors), tuple(factor.shape[-2] for factor in factors[-dims:])


def _weights(state: Mapping[str, Any], dims: int) -> dict[str, Tensor]:
    transfer = Transfer(_with_current_keys(state))

    def mlp(target: str, source: str) -> None:
        count = max(1, transfer.count(source + ".fcs.{}.weight"))
        transfer.layers(target, [f"{source}.fcs.{i}" for i in range(count)])

    mlp("lifting", "lifting")
    mlp("projection", "projection")
    for index in range(transfer.count("fno_blocks.convs.{}.bias")):
        block, layer = f"blocks.{index}.", f"fno_blocks.convs.{index}."
        transfer.put(block, {"bias": transfer.take(f"{layer}bias").flatten()})
        transfer.put(block, spectral_tensors(transfer.under(f"{layer}weight."), dims))
        transfer.put(block, transfer.under(layer))  # our own layer inside their model
        for ours, theirs in (("skip", "fno_skips"), ("gate", "channel_mlp_skips")):
            for name, weight in transfer.under(f"fno_blocks.{theirs}.{index}.").items():
                gating = name == "weight" and weight.shape[0] == 1 and weight.shape[1] > 1
                transfer.put(block, {ours: weight.flatten(0 if gating else 1)})
        if f"fno_blocks.channel_mlp.{index}.fcs.0.weight" in transfer:
            mlp(f"{block}mlp", f"fno_blocks.channel_mlp.{index}")
        for side in (0, 1):
            norm = transfer.under(f"fno_blocks.norm.{2 * index + side}.")
            transfer.put(
                f"{block}norms.{side}.", {k.removeprefix("norm."): v for k, v in norm.items()}
            )
    # An activation with parameters is one module that all parts share.
    shared = transfer.under("non_linearity.")
    for part in ("lifting", "fno_blocks", "projection"):
        transfer.under(f"{part}.non_linearity.")
    blocks = {
        key.partition("bias")[0] for key in transfer.result if re.match(r"blocks\.\d+\.bias", key)
    }
    for owner in ("lifting.", "projection.", *(f"{block}custom_" for block in blocks)):
        transfer.put(f"{owner}activation.", shared)
    return transfer.finish()
