"""Launchers of csrc/cpu/fno.h and unet.h."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import memory, native
from ..linear import cpu as linear
from ..pointwise import cpu as pointwise
from ..shapes import merging_pays
from ..spectral import cpu as spectral
from ..spectral.layout import GatedMlp, planar_shape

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


def _aliases(weights: Sequence[Tensor]) -> list[Tensor]:
    """They keep their shapes and memory, whatever is assigned to a parameter's ``data``."""
    return [weight.detach() for weight in weights]


def _end(layers: Sequence[Tensor], kind: str) -> native.Struct | None:
    return pointwise.weights(_aliases(layers), None, False, kind) if layers else None


def _gated(mlp: Sequence[Tensor], activate: bool) -> GatedMlp:
    return GatedMlp(_aliases(mlp[:4]), mlp[4].detach(), activate)


def _block(block: Any, kind: str) -> native.Struct:
    weight, skip, bias, activations, mlp, activate = block
    weight = weight.detach() if isinstance(weight, Tensor) else tuple(_aliases(weight))
    after = _gated(mlp, activate) if mlp else None
    return spectral.weights(weight, skip.detach(), bias.detach(), activations, after, kind)


def _empty_gradients(x: Tensor, block: native.Struct, needs: Sequence[bool]) -> native.Struct:
    """Only a spectral weight's is dear enough to leave out. The bias has one per sample."""
    parts = zip(block["parts"], needs, strict=False)
    return {
        "parts": [memory.empty(x, t.shape, t.stride()) if need else None for t, need in parts],
        "skip": x.new_empty(block["skip"].shape),
        "bias": x.new_empty(len(x), block["outputs"]),
        "mlp": block["mlp"] and pointwise.empty_gradients(block["mlp"]),
    }


def _by_layer(fields: Sequence[Tensor | None]) -> list[native.Struct]:
    layers = zip(fields[::3], fields[1::3], fields[2::3], strict=True)
    return [{"input": x, "before_gelu": z, "spectra": spectra} for x, z, spectra in layers]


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
        plan = spectral.plan(x, modes, shifts, in_corners=not isinstance(first, Tensor))
        self._network: native.Struct = {
            "plan": plan.tables,
            "lifting": _end(lifting, kinds[0]),
            "blocks": [_block(block, kinds[1]) for block in blocks],
            "head": _end(head, kinds[2]),
            "merges": merged > 0,
        }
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
        field, workspace = memory.empty(x, (samples * self._field,)), self._workspace(x, samples)
        shared = [field, None, workspace["spectra"]] * (len(self.saved_sizes) // 3)
        return self._forward(x, self._group, shared, workspace)

    def forward(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The result, and what :meth:`backward` needs."""
        saved = [memory.empty(x, (size,)) for size in self.saved_sizes]
        return self._forward(x, 0, saved, self._workspace(x, len(x))), saved

    def backward(
        self, grad: Tensor, x: Tensor, saved: Sequence[Tensor], needs: Sequence[bool]
    ) -> list[Tensor | None]:
        """The gradients of ``x``, the lifting, the head and each block, ordered as ``needs`` is."""
        grad_x = memory.empty_channels_last(x, x.shape[1]) if needs[0] else None
        ends = {name: self._network[name] for name in ("lifting", "head")}
        ends = {name: mlp and pointwise.empty_gradients(mlp) for name, mlp in ends.items()}
        found = [grad_x, *(t for end in ends.values() if end for t in list(end.values())[:4])]
        blocks, biases = [], []
        for block in self._network["blocks"]:
            blocks.append(own := _empty_gradients(x, block, needs[len(found) :]))
            found += *own["parts"], own["skip"]
            biases.append(len(found))
            found += own["bias"], *(own["mlp"] or {}).values()
        in_place = grad_x is not None and not self._lifts
        self._call(
            "fno_backward", x, [*map(native.dense, saved)], grad=native.cpu_field(grad),
            field=grad_x if in_place else memory.empty(x, (len(x) * self._field,)),
            gradients={"x": grad_x, "blocks": blocks, **ends}, **self._workspace(x, len(x)),
        )  # fmt: skip
        for place, own in zip(biases, blocks, strict=True):
            found[place] = own["bias"].sum(0)
        return found

    def _workspace(self, x: Tensor, samples: int) -> native.Struct:
        sizes = {"spectra": self._spectra, "merged": self._merged}
        return {name: memory.empty(x, (samples * size,)) for name, size in sizes.items()}

    def _forward(
        self, x: Tensor, group: int, saved: Sequence[Tensor | None], workspace: native.Struct
    ) -> Tensor:
        y = memory.empty_channels_last(x, self._outputs)
        self._call("fno_forward", x, saved, group=group, y=y, **workspace)
        return y

    def _call(self, kernel: str, x: Tensor, saved: Sequence[Tensor | None], **others: Any) -> None:
        dense = x.contiguous() if self._lifts else native.cpu_field(x)
        native.call(
            kernel,
            x,
            network=self._network,
            batch=len(x),
            x=dense,
            saved=_by_layer(saved),
            **others,
        )


def unet(
    x: Tensor,
    lifting: Sequence[Tensor],
    down: Sequence[Sequence[Tensor]],
    up: Sequence[Sequence[Tensor]],
    head: Sequence[Tensor],
) -> Launch:
    def block(kernel: Tensor, *mlp: Tensor) -> native.Struct:
        return {
            "kernel": kernel.detach().contiguous(),
            "mlp": pointwise.weights(*_gated(mlp, False)),
        }

    grid = native.three_axes(x.shape[2:])
    levels = [{"down": block(*operands)} for operands in down]
    for level, (narrow, *operands) in zip(levels, up, strict=False):
        level.update(up=block(*operands), narrow=linear.weights(narrow.detach()))
    network = {
        "dims": x.dim() - 2,
        "grid": grid,
        "lifting": linear.weights(*_aliases(lifting)),
        "levels": levels,
        "head": linear.weights(*_aliases(head)),
    }
    fields = [
        math.prod(-(-n // 2**level) for n in grid) * len(operands[0])
        for level, operands in enumerate(down)
    ]
    group = _group(len(x), fields[0] * x.itemsize, down[0][0].nbytes)
    room, outputs = 2 * max(fields) + sum(fields), len(head[0])

    def launch(x: Tensor) -> Tensor:
        y = memory.empty_channels_last(x, outputs)
        workspace = memory.empty(x, (room * (group * torch.get_num_threads() or len(x)),))
        native.call(
            "unet_network", x, network=network, batch=len(x), group=group, room=room,
            x=x.contiguous(), y=y, workspace=workspace,
        )  # fmt: skip
        return y

    return launch
