"""Launchers of csrc/cpu/fno.h and unet.h."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import memory, native
from ..pointwise import cpu as pointwise
from ..shapes import merging_pays
from ..spectral import cpu as spectral
from ..spectral.layout import parts_of, planar_shape

# A thread's own samples should fit its second-level cache, and the weights that every thread then
# reads must be cheap beside the work on them.
_GROUP_BYTES, _WEIGHTS_PER_FIELD = 1 << 19, 8
# From this width on, a head's hidden layer is cheaper to store than to compute again.
_WIDE_HEAD = 48

Launch = Callable[[Tensor], Tensor]


def _group(batch: int, field: int, weight: int) -> int:
    """How many samples a thread takes through all layers; 0 if the threads share each layer."""
    threads = torch.get_num_threads()
    group = min(batch // threads, max(1, _GROUP_BYTES // (2 * field)))
    groups = -(-batch // max(group, 1))
    is_even = groups % threads == 0 or groups >= 8 * threads
    return group if is_even and weight <= _WEIGHTS_PER_FIELD * group * field else 0


def _merged_width(x: Tensor, last: Any, head: Sequence[Tensor]) -> int:
    """That of the layer after the last block, if the two are merged; else 0."""
    weight, _, _, activations, mlp, _ = last
    if activations or not (mlp or head):
        return 0
    hidden, width = (mlp or head)[0].shape
    sizes = len(x), x.shape[2:], planar_shape(weight)[:-3], width, hidden
    return hidden if merging_pays(*sizes) else 0


def _joined(parts: Sequence[native.Arguments]) -> native.Arguments:
    # Aliases keep their shapes and memory, whatever is assigned to a parameter's `data`.
    weights = [None if t is None else t.detach() for _, own in parts for t in own]
    return [size for own, _ in parts for size in own], weights


def _empty_gradient(x: Tensor, weight: Tensor, is_needed: bool, role: str) -> Tensor | None:
    """Only a spectral weight's is dear enough to leave out. A block's bias has one per sample."""
    if role == "spectral":
        return memory.empty(x, weight.shape, weight.stride()) if is_needed else None
    return x.new_empty((len(x), len(weight)) if role == "bias" else weight.shape)


class Fno:
    """For inputs like ``x``. The lifting and the head may be empty."""

    def __init__(
        self,
        x: Tensor,
        lifting: Sequence[Tensor],
        blocks: Sequence[Any],
        head: Sequence[Tensor],
        shifts: Sequence[int],
        kinds: Sequence[str],
    ) -> None:
        first = blocks[0][0]
        *modes, _, _, width = planar_shape(first)
        merged = _merged_width(x, blocks[-1], head)
        parts = [
            pointwise.weights(layers, None, False, kind) if layers else pointwise.NO_MLP
            for layers, kind in ((lifting, kinds[0]), (head, kinds[2]))
        ]
        parts.append(((merged > 0, len(blocks)), ()))
        for weight, skip, bias, activations, mlp, activate in blocks:
            after = pointwise.weights(mlp[:4], mlp[4], activate) if mlp else pointwise.NO_MLP
            parts.append(spectral.weights(weight, skip, bias, activations, after, kinds[1]))
        self._sizes, self._weights = _joined(parts)
        roles = [*["spectral"] * len(parts_of(first)), "", "bias", *[""] * 5]
        self._roles = [""] * 10 + roles * len(blocks)
        self._plan = spectral.plan(x, modes, shifts, in_corners=not isinstance(first, Tensor))
        self._lifts, self._outputs = bool(lifting), len(head[3]) if head else width
        points, kept = x.shape[2:].numel(), 2 * math.prod(modes)
        self._field, self._spectra, self._merged = points * width, kept * width, kept * merged
        self._group = _group(len(x), self._field * x.itemsize, self._spectra * width * x.itemsize)
        # Per sample: the input, the sum before GELU and the spectra of each block and the head.
        rooms = [[self._field, self._field * bool(b[3] or b[4]), self._spectra] for b in blocks]
        rooms[0][0] *= self._lifts
        has_mlp = bool(blocks[-1][4])
        keeps_sums = has_mlp and width >= _WIDE_HEAD
        rooms.append([self._field, points * len(head[1]) * keeps_sums, 0] if head else [0, 0, 0])
        if merged:
            rooms[-2][1], rooms[-1][2] = points * merged, self._spectra
            rooms[-1][0] *= has_mlp
        self.saved_sizes = [len(x) * n for room in rooms for n in room]

    def __call__(self, x: Tensor) -> Tensor:
        samples = self._group * torch.get_num_threads() or len(x)
        field, *spectra = self._workspace(x, samples, self._field)
        shared = [field, None, spectra[0]] * (len(self.saved_sizes) // 3)
        return self._forward(x, self._group, *spectra, *shared)

    def forward(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The result, and what :meth:`backward` needs."""
        saved = [memory.empty(x, (size,)) for size in self.saved_sizes]
        return self._forward(x, 0, *self._workspace(x, len(x)), *saved), saved

    def backward(
        self, grad: Tensor, x: Tensor, saved: Sequence[Tensor], needs: Sequence[bool]
    ) -> list[Tensor | None]:
        """The gradients of ``x``, the lifting, the head and each block, ordered as ``needs`` is."""
        grad_x = memory.empty_channels_last(x, x.shape[1]) if needs[0] else None
        wanted = iter(needs[1:])
        found = [
            None if t is None else _empty_gradient(x, t, next(wanted), role)
            for t, role in zip(self._weights, self._roles, strict=True)
        ]
        workspace = self._workspace(x, len(x))
        in_place = grad_x is not None and not self._lifts
        workspace.insert(0, grad_x if in_place else memory.empty(x, (len(x) * self._field,)))
        fields = native.cpu_field(grad), *workspace, *map(native.dense, saved)
        self._call("fno_backward", x, (len(x),), (*fields, grad_x, *found))
        return [grad_x] + [
            gradient.sum(0) if role == "bias" and gradient is not None else gradient
            for gradient, t, role in zip(found, self._weights, self._roles, strict=True)
            if t is not None
        ]

    def _workspace(self, x: Tensor, samples: int, *first: int) -> list[Any]:
        sizes = *first, self._spectra, self._merged
        return [memory.empty(x, (samples * size,)) for size in sizes]

    def _forward(self, x: Tensor, group: int, *fields: Tensor | None) -> Tensor:
        y = memory.empty_channels_last(x, self._outputs)
        self._call("fno_forward", x, (len(x), group), (y, *fields))
        return y

    def _call(
        self, kernel: str, x: Tensor, sizes: Sequence[int], tensors: Sequence[Tensor | None]
    ) -> None:
        x = x.contiguous() if self._lifts else native.cpu_field(x)
        operands = [*self._weights, x, *tensors]
        native.call(kernel, x, [*self._sizes, *sizes], operands, plan=self._plan[:1])


def unet(
    x: Tensor,
    lifting: Sequence[Tensor],
    down: Sequence[Sequence[Tensor]],
    up: Sequence[Sequence[Tensor]],
    head: Sequence[Tensor],
) -> Launch:
    def linear(weight: Tensor, bias: Tensor | None = None) -> native.Arguments:
        return weight.shape[::-1], (weight.contiguous(), native.dense(bias))

    def block(kernel: Tensor, *mlp: Tensor) -> native.Arguments:
        sizes, tensors = pointwise.weights(mlp[:4], mlp[4], False)
        return sizes, (kernel.contiguous(), *tensors)

    grid, fields = (1, *x.shape[2:])[-3:], []
    parts = [((x.dim() - 2,), ()), linear(*lifting), linear(*head), ((*grid, len(down)), ())]
    for level, operands in enumerate(down):
        parts.append(block(*operands))
        if level < len(up):
            parts += [block(*up[level][1:]), linear(up[level][0])]
        fields.append(math.prod(-(-n // 2**level) for n in grid) * len(operands[0]))
    group = _group(len(x), fields[0] * x.itemsize, down[0][0].nbytes)
    (sizes, weights), room, outputs = _joined(parts), 2 * max(fields) + sum(fields), len(head[0])

    def launch(x: Tensor) -> Tensor:
        y = memory.empty_channels_last(x, outputs)
        workspace = memory.empty(x, (room * (group * torch.get_num_threads() or len(x)),))
        tensors = [*weights, x.contiguous(), y, workspace]
        native.call("unet_network", x, [*sizes, len(x), group, room], tensors)
        return y

    return launch
