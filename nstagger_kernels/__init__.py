"""Tensor ops for staggered neural PDE solvers, each with a plain PyTorch reference.

Tensors are ``(batch, channel, *grid)``. The names in ``__all__`` are the public interface.
"""

from . import constants, flow, inputs, layout, parts, shapes, soap, stencils
from .activation.ops import gelu
from .backends import (
    BackendError,
    backend_status,
    check_kernels,
    record_backends,
    use_backend,
    uses_kernels,
)
from .convolution.ops import convolution
from .mac.ops import mac_loss, mac_residual
from .network.ops import bind_fno, bind_unet
from .pointwise.ops import pointwise_mlp
from .precision import precision_in_force, without_tf32
from .spectral.ops import fno_block, gated_block, spectral_conv
from .stagger.ops import decompose, reconstruct
from .torch_state import is_eager
from .truncated.ops import truncated_irdft, truncated_rdft
from .vorticity.ops import vorticity_loss, vorticity_residual, vorticity_tendency

__all__ = [
    "BackendError",
    "backend_status",
    "bind_fno",
    "bind_unet",
    "check_kernels",
    "constants",
    "convolution",
    "decompose",
    "flow",
    "fno_block",
    "gated_block",
    "gelu",
    "inputs",
    "is_eager",
    "layout",
    "mac_loss",
    "mac_residual",
    "parts",
    "pointwise_mlp",
    "precision_in_force",
    "reconstruct",
    "record_backends",
    "shapes",
    "soap",
    "spectral_conv",
    "stencils",
    "truncated_irdft",
    "truncated_rdft",
    "use_backend",
    "uses_kernels",
    "vorticity_loss",
    "vorticity_residual",
    "vorticity_tendency",
    "without_tf32",
]
