"""neuraloperator's keywords as an :class:`Architecture`."""

import dataclasses
import inspect
import warnings
from collections.abc import Sequence
from typing import Any

from .. import schema
from ..limits import require_count, require_positive
from .activations import Activation, name_of
from .architecture import Architecture
from .factorization import Rank, factorization_name, ranks_for
from .modes import mode_counts

# Fields of the architecture that are keywords as they stand.
_FIELDS = {f.name: f.default for f in dataclasses.fields(Architecture) if f.metadata.get("keyword")}


def refusal(option: str, value: object) -> ValueError:
    return ValueError(
        f"StaggerFNO does not support {option}={value!r}; build neuraloperator's FNO, and pass it "
        "to nstagger.accelerate"
    )


def architecture_from(
    n_modes: Sequence[int],
    in_channels: int,
    out_channels: int,
    hidden_channels: int,
    n_layers: int = 4,
    *,
    lifting_channel_ratio: float = 2,
    projection_channel_ratio: float = 2,
    positional_embedding: Any = "grid",
    non_linearity: Activation | str = "gelu",
    complex_data: bool = False,
    use_channel_mlp: bool = True,
    channel_mlp_expansion: float = 0.5,
    resolution_scaling_factor: float | Sequence[Any] | None = None,
    domain_padding: float | Sequence[float] | None = None,
    fno_block_precision: str = "full",
    max_n_modes: Sequence[int] | None = None,
    factorization: str | None = None,
    rank: Rank = 1.0,
    fixed_rank_modes: bool | Sequence[int] | None = False,
    implementation: str = "factorized",
    decomposition_kwargs: dict[str, Any] | None = None,
    conv_module: Any = None,
    conv_bias_kernel: int = 1,
    enforce_hermitian_symmetry: bool = True,
    **fields: Any,
) -> Architecture:
    """``implementation``, ``decomposition_kwargs`` and ``enforce_hermitian_symmetry`` do not change
    what neuraloperator computes on a CPU, and have no effect here.
    """
    for name in fields.keys() - _FIELDS.keys():
        raise TypeError(str(schema.unknown("keyword", name, keywords())))
    n_modes = mode_counts(n_modes)
    unsupported = {
        "n_modes": len(n_modes) > 3 and tuple(n_modes),
        "complex_data": complex_data,
        "conv_module": getattr(conv_module, "__name__", conv_module) != "SpectralConv"
        and conv_module,
        "conv_bias_kernel": conv_bias_kernel != 1 and conv_bias_kernel,
        "norm": fields.get("norm") == "ada_in" and "ada_in",
    }
    for name, value in unsupported.items():
        if value:
            raise refusal(name, value)
    if fno_block_precision not in (precisions := ("full", "half", "mixed")):
        raise schema.unknown("fno_block_precision", fno_block_precision, precisions)
    if fno_block_precision != "full":
        warnings.warn("fno_block_precision has no effect: transforms run in float32", stacklevel=3)
    require_count("hidden_channels", width := hidden_channels)
    require_count("n_layers", n_layers, most=1000)
    require_positive("lifting_channel_ratio", lifting_channel_ratio, or_zero=True)
    require_positive("projection_channel_ratio", projection_channel_ratio)
    require_positive("channel_mlp_expansion", channel_mlp_expansion)
    for name in fields.keys() & {"fno_skip", "channel_mlp_skip"}:
        fields[name] = fields[name] and str(fields[name]).lower()
    dims, lifting = len(n_modes), int(lifting_channel_ratio * width)
    if isinstance(domain_padding, (int, float)):
        domain_padding = [domain_padding] * dims
    activation = name_of(non_linearity)
    max_n_modes = () if max_n_modes is None else max_n_modes
    stored = (max_n_modes,) if isinstance(max_n_modes, int) else mode_counts(max_n_modes)
    kind, ranks = factorization_name(factorization), ()
    if kind:
        channels = (width,) if fields.get("separable") else (width, width)
        modes = stored or (*n_modes[:-1], n_modes[-1] // 2 + 1)
        ranks = ranks_for(kind, (*channels, *modes), rank, fixed_rank_modes)  # type: ignore[assignment]
    return Architecture(
        tuple(n_modes),
        in_channels,
        out_channels,
        width,
        n_layers,
        lifting=(lifting,) if lifting else (),
        projection=(int(projection_channel_ratio * width),),
        activation=activation,
        projection_activation=activation,
        block="gated" if use_channel_mlp else "plain_twice",
        block_mlp_channels=max(1, round(width * channel_mlp_expansion)),
        padding_fraction=tuple(domain_padding or ()),
        crop_modes=True,
        max_n_modes=stored,
        factorization=kind,
        ranks=ranks,
        resolution_scaling_factor=_per_layer(resolution_scaling_factor, n_layers, dims),
        **_positions(positional_embedding),
        **fields,
    )


def keywords() -> dict[str, Any]:
    """Each keyword of :func:`architecture_from`, with its default."""
    listed = inspect.signature(architecture_from).parameters.values()
    return {p.name: p.default for p in listed if p.kind is p.KEYWORD_ONLY} | _FIELDS


def _per_layer(scaling: Any, layers: int, dims: int) -> tuple[tuple[float, ...], ...]:
    if scaling is None:
        return ()
    each = scaling if isinstance(scaling, Sequence) else [scaling] * layers
    return tuple(tuple(f) if isinstance(f, Sequence) else (f,) * dims for f in each[:layers])


def _positions(embedding: Any) -> dict[str, Any]:
    if embedding is None or embedding == "grid":
        return {"positions": "open" if embedding else "none"}
    if type(embedding).__name__ not in ("GridEmbedding2D", "GridEmbeddingND"):
        raise ValueError(
            f"positional_embedding is 'grid', None or a GridEmbeddingND; got {embedding!r}"
        )
    return {"position_bounds": tuple(tuple(map(float, ends)) for ends in embedding.grid_boundaries)}
