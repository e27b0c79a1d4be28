"""What every fused residual shares: dispatch, registration and gradients."""

import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from . import backends, native, precision, registration, torch_state
from .shapes import check_factors, check_operands

Shapes = tuple[tuple[int, ...], tuple[int, ...]]
Cotangent = tuple[Tensor, Tensor | None, Tensor | None]


def native_cotangent(cotangent: Sequence[Tensor | None]) -> native.Struct:
    names = "residual", "grad_residual", "grad_losses"
    return dict(zip(names, map(native.dense, cotangent), strict=True))


class ResidualOp:
    """An op from fields in lanes to a residual and its losses, named ``<family>_residual``.

    The family's ``cpu.py`` and ``triton.py`` have ``forward(fields, factors, scheme)`` and
    ``backward(fields, factors, scheme, cotangent)``. A cotangent is the residual, its gradient and
    the losses' gradient; the last two may be None.

    Args:
        fields: Their schema, as in ``"Tensor psi, Tensor? omega"``.
        scheme: A named tuple of floats, some of which may be None.
        reference: ``(*fields, factors, scheme)`` to the residual and the losses.
        check: ``(fields, factors, scheme)`` to the shapes of both. It must refuse whatever the
            kernels cannot take.
        kernel_gradients: For how many of the first fields ``backward`` gives a gradient.
        formulas: Gradients of other fields, by position, from ``(fields, cotangent)``. The rest
            come from the reference.
    """

    def __init__(
        self,
        family: str,
        fields: str,
        scheme: type[Any],
        reference: Callable[..., tuple[Tensor, Tensor]],
        check: Callable[..., Shapes],
        kernel_gradients: int,
        formulas: Mapping[int, Callable[[Sequence[Any], Cotangent], Tensor]] | None = None,
    ) -> None:
        self._family, self._name, self._scheme = family, f"{family}_residual", scheme
        self._reference, self._check, self._field_count = reference, check, fields.count(",") + 1
        self._kernel_gradients, self._formulas = kernel_gradients, formulas or {}
        numbers = ", ".join(
            f"float{'' if hint is float else '?'} {name}"
            for name, hint in typing.get_type_hints(scheme).items()
        )
        arguments = f"{fields}, int[] factors, {numbers}, str backend"
        self._forward = registration.Op(
            f"{self._name}({arguments}) -> (Tensor, Tensor)", self._run_forward, self._fake_forward
        )
        self._backward = registration.Op(
            f"{self._name}_backward({arguments}, Tensor residual, Tensor? grad_residual, "
            "Tensor? grad_losses) -> Tensor[]",
            self._run_backward,
            self._fake_backward,
        )
        self._forward.register_autograd(self._differentiate, self._remember)

    def __call__(
        self, fields: Sequence[Any], factors: Sequence[int], scheme: Any
    ) -> tuple[Tensor, Tensor]:
        fields, factors = precision.widen(*fields)[1], check_factors(factors)
        covering = ("cpu", "triton") if fields[0].numel() else ()
        backend = backends.choose(self._family, covering, fields[0])
        if backend == "reference":
            self._check(fields, factors, scheme)
            backends.record(self._name, backend)
            return self._reference(*fields, factors, scheme)
        return self._forward(*fields, factors, *scheme, backend)

    def _unpack(self, arguments: Sequence[Any]) -> tuple[tuple[Any, ...], str, Sequence[Any]]:
        """``(fields, factors, scheme)``, the back end, and what follows it."""
        fields, (factors, *rest) = arguments[: self._field_count], arguments[self._field_count :]
        count = len(self._scheme._fields)
        return (fields, tuple(factors), self._scheme(*rest[:count])), rest[count], rest[count + 1 :]

    def _run_forward(self, *arguments: Any) -> tuple[Tensor, Tensor]:
        call, backend, _ = self._unpack(arguments)
        self._check(*call)
        return registration.launcher(self._family, self._name, backend, arguments[0]).forward(*call)

    def _fake_forward(self, *arguments: Any) -> tuple[Tensor, ...]:
        return tuple(map(arguments[0].new_empty, self._check(*self._unpack(arguments)[0])))

    def _run_backward(self, *arguments: Any) -> list[Tensor]:
        call, backend, cotangent = self._unpack(arguments)
        shape, loss_shape = self._check(*call)
        check_operands(
            arguments[0],
            residual=(cotangent[0], shape),
            grad_residual=(cotangent[1], shape),
            grad_losses=(cotangent[2], loss_shape),
        )
        name = f"{self._name}_backward"
        kernels = registration.launcher(self._family, name, backend, arguments[0])
        return list(kernels.backward(*call, cotangent))

    def _fake_backward(self, *arguments: Any) -> list[Tensor]:
        fields = arguments[: self._kernel_gradients]
        return [fields[0].new_empty((0,) if field is None else field.shape) for field in fields]

    def _remember(self, ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.settings = inputs[self._field_count :]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[: self._field_count], output[0])

    def _differentiate(self, ctx: Any, *grads: Any) -> tuple[Tensor | None, ...]:
        *fields, residual = ctx.saved_tensors
        used = any(grad is not None for grad in grads)
        wanted = [i for i in range(len(fields)) if used and ctx.needs_input_grad[i]]
        found: dict[int, Tensor | None] = {}
        if not (torch.is_grad_enabled() or any(map(torch_state.is_batched, grads))):
            if any(i < self._kernel_gradients for i in wanted):
                found |= enumerate(self._backward(*fields, *ctx.settings, residual, *grads))
            for i in self._formulas.keys() & wanted:
                found[i] = self._formulas[i](fields, (residual, *grads))
        if any(i not in found for i in wanted):
            _, factors, scheme = self._unpack([*fields, *ctx.settings])[0]
            slow = registration.reference_gradients(
                self._name, lambda *each: self._reference(*each, factors, scheme), fields, grads
            )
            found = dict(enumerate(slow)) | found
        count = len(fields) + len(ctx.settings)
        return tuple(found[i] if i in wanted else None for i in range(count))
