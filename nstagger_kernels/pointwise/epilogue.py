"""The end of an FNO block whose spectral part ran apart from it: skip, bias and GELU."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import backends, registration
from ..self_check import Probe
from ..shapes import check_field, check_operands
from . import reference


def block_epilogue(
    spectral: Tensor, x: Tensor, skip: Tensor | None, bias: Tensor | None, activations: int
) -> Tensor:
    if skip is None and bias is None and not activations:
        return spectral
    backend = backends.choose(
        "pointwise", ("triton",) if skip is not None and x.shape[0] > 0 else (), x
    )
    if backend == "reference":
        backends.record("block_epilogue", backend)
        return reference.block_epilogue(spectral, x, skip, bias, activations)
    save = registration.wants_gradient(spectral, x, skip, bias)
    return _forward(spectral, x, skip, bias, activations, save)[0]


def _check(x: Tensor, skip: Tensor, bias: Tensor | None, **fields: Tensor | None) -> None:
    check_field(x)
    outputs = skip.shape[0]
    result = (x.shape[0], outputs, *x.shape[2:])
    check_operands(
        x,
        skip=(skip, (outputs, x.shape[1])),
        bias=(bias, (outputs,)),
        **{name: (field, result) for name, field in fields.items()},
    )


def _run_forward(
    spectral: Tensor, x: Tensor, skip: Tensor, bias: Tensor | None, activations: int, save: bool
) -> tuple[Tensor, Tensor]:
    _check(x, skip, bias, spectral=spectral)
    kernels = registration.launcher("pointwise", "block_epilogue", "triton", x)
    return kernels.forward(spectral, x, skip, bias, activations, save)


def _fake_forward(spectral: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    *_, activations, save = rest
    saved = spectral.shape if activations and save else (0,)
    return spectral.new_empty(spectral.shape), spectral.new_empty(saved)


def _run_backward(
    grad: Tensor, x: Tensor, skip: Tensor, before_gelu: Tensor | None, activations: int
) -> tuple[Tensor, ...]:
    _check(x, skip, None, grad=grad, before_gelu=before_gelu)
    kernels = registration.launcher("pointwise", "block_epilogue_backward", "triton", x)
    return kernels.backward(grad, x, skip, before_gelu, activations)


def _fake_backward(grad: Tensor, x: Tensor, skip: Tensor, *_: Any) -> tuple[Tensor, ...]:
    return tuple(x.new_empty(shape) for shape in (grad.shape, x.shape, skip.shape, skip.shape[:1]))


def _remember(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    spectral, x, skip, bias, ctx.activations, _ = inputs
    ctx.mark_non_differentiable(output[1])
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(spectral, x, skip, bias, output[1] if ctx.activations else None)


def _differentiate(ctx: Any, grad: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
    if grad is None:
        return (None,) * 6
    spectral, x, skip, bias, before_gelu = ctx.saved_tensors
    if torch.is_grad_enabled():
        gradients = registration.reference_gradients(
            "block_epilogue",
            partial(reference.block_epilogue, activations=ctx.activations),
            (spectral, x, skip, bias),
            (grad,),
        )
    else:
        gradients = registration.selected(
            _backward(grad, x, skip, before_gelu, ctx.activations), ctx.needs_input_grad[:4]
        )
    return *gradients, None, None


_forward = registration.define(
    "block_epilogue(Tensor spectral, Tensor x, Tensor skip, Tensor? bias, int activations, "
    "bool save) -> (Tensor, Tensor)",
    _run_forward,
    _fake_forward,
)
_backward = registration.define(
    "block_epilogue_backward(Tensor grad, Tensor x, Tensor skip, Tensor? before_gelu, int "
    "activations) "
    "-> (Tensor, Tensor, Tensor, Tensor)",
    _run_backward,
    _fake_backward,
)
torch.library.register_autograd(_forward, _differentiate, setup_context=_remember)
backends.register_probes(
    "pointwise",
    "triton",
    lambda: [
        Probe(
            "block_epilogue",
            partial(block_epilogue, activations=1),
            [(2, 5, 37), (2, 3, 37), (5, 3), (5,)],
        )
    ],
)
