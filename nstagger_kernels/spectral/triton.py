"""``fno_block`` on channels-last data: a product per axis, a product per mode, and the way back.

The last product also adds the skip and the bias, and applies GELU. The backward pass is the same
chain with the two sets of tables exchanged. Spectra are ``(B, 2, modes, C)``, and never in half
precision.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import memory, native
from ..constants import constant
from ..pointwise import triton as pointwise
from ..triton_support.launch import Launch, Target, kind_of, tile, tiles_in
from ..triton_support.totals import Totals
from . import triton_kernels as kernels
from .layout import GatedMlp, planar_shape, readable
from .tables import table

# Smaller products wait for their weights, not for arithmetic.
_FEWEST_FOR_GAUSS = 16
# A smaller weight with its modes last is read where it lies: another launch would cost more.
_FEWEST_TO_TRANSPOSE = 1 << 16
_NO_END = dict.fromkeys(("x", "skip", "bias", "added", "before_gelu", "planes"))

_Strides = tuple[int, int, int, int]


def _along_axis(
    target: Target,
    width: int,
    shape: tuple[int, int, int],
    matrix: Tensor | None,
    skip: tuple[int, ...] | None = None,
    activations: int = 0,
) -> Launch:
    """Fills ``(slabs, rows, columns)``. With ``skip``, its depth and strides, it ends a block."""
    (slabs, rows, columns), settings = shape, target.settings("axis", width)
    down, across = tile(rows, settings.rows), tile(columns, settings.columns)
    return Launch(
        kernels.axis_kernel, (slabs * tiles_in(rows, down) * tiles_in(columns, across),),
        rows=rows, columns=columns, ROWS=down, COLUMNS=across, STEP=settings.step,
        MATRIX=(0,) if matrix is None else (matrix.shape[1], *matrix.stride()), SKIP=skip or (0,),
        ACTIVATIONS=activations, ON_SPECTRA=target.on_spectra, ON_FIELDS=target.on_fields,
        **target.options(settings), **({} if skip else _NO_END),
    )  # fmt: skip


class Analysis:
    """From the memory of a channels-last field of this shape to its spectra, by a table an axis."""

    def __init__(self, target: Target, shape: Sequence[int], tables: Sequence[Tensor]) -> None:
        slabs, columns = shape[0] * math.prod(shape[2:]), shape[1]
        self._steps = []
        for points, matrix in zip(reversed(shape[2:]), reversed(tables), strict=True):
            slabs //= points
            result = slabs, len(matrix), columns
            self._steps.append((_along_axis(target, shape[1], result, matrix), matrix, result))
            columns *= len(matrix) // 2
        modes = columns // shape[1]
        self._steps[-1] = *self._steps[-1][:2], (modes, 2, *shape[:2])  # type: ignore[assignment]

    def __call__(self, field: Tensor) -> Tensor:
        for launch, matrix, shape in self._steps:
            source, field = field, matrix.new_empty(shape)
            launch(matrix, source, field)
        return field


class Synthesis:
    """The transpose of :class:`Analysis`, and a block's end."""

    def __init__(
        self,
        target: Target,
        shape: Sequence[int],
        tables: Sequence[Tensor],
        skip: tuple[int, ...] = (0,),
        activations: int = 0,
    ) -> None:
        slabs, width = shape[:2]
        columns, self._steps = width * math.prod(len(matrix) // 2 for matrix in tables), []
        for matrix in tables[:-1]:
            columns //= len(matrix) // 2
            result = slabs, matrix.shape[1], columns
            self._steps.append((_along_axis(target, width, result, matrix.T), matrix, result))
            slabs *= matrix.shape[1] // 2
        self._matrix, result = tables[-1], (slabs, shape[-1], width)
        self._last = _along_axis(target, width, result, self._matrix.T, skip, activations)

    def __call__(
        self,
        spectra: Tensor,
        field: Tensor,
        x: Tensor | None = None,
        skip: Tensor | None = None,
        bias: Tensor | None = None,
        added: Tensor | None = None,
        before_gelu: Tensor | None = None,
    ) -> None:
        for launch, matrix, shape in self._steps:
            source, spectra = spectra, matrix.new_empty(shape)
            launch(matrix, source, spectra)
        x, skip, bias = None if skip is None else x, native.dense(skip), native.dense(bias)
        self._last(self._matrix, spectra, field, x, skip, bias, added, before_gelu, None)


def _mixing(
    target: Target,
    width: int,
    sizes: tuple[int, int, int, int],
    strides: tuple[_Strides, _Strides, _Strides],
    signs: tuple[int, int],
) -> Launch:
    """``c = a @ b`` for ``sizes`` modes, rows, depth and columns."""
    (modes, rows, depth, columns), settings = sizes, target.settings("mixing", width)
    down, across = tile(rows, settings.rows), tile(columns, settings.columns)
    step = tile(depth, settings.step)
    # Its sums of operands would cost lower precisions a rounding more.
    gauss = min(sizes[1:]) >= _FEWEST_FOR_GAUSS and target.precision in ("float32", "float64")
    steps = {
        f"{name}_{axis}": stride
        for name, own in zip("abc", strides, strict=True)
        for axis, stride in zip(("mode", "part", "row", "column"), own, strict=True)
    }
    return Launch(
        kernels.mixing_kernel, (modes * tiles_in(rows, down) * tiles_in(columns, across),),
        rows=rows, depth=depth, columns=columns, SIGN_A=signs[0], SIGN_B=signs[1],
        MOST_DEPTH=step * tiles_in(depth, step), GAUSS=gauss, ROWS=down, COLUMNS=across, STEP=step,
        PRECISION=target.on_spectra, **steps, **target.options(settings),
    )  # fmt: skip


def _transposing(target: Target, rows: int, columns: int, runs: tuple[int, int] = (0, 0)) -> Launch:
    settings = target.settings("transpose")
    return Launch(
        kernels.transpose_kernel,
        (tiles_in(rows, settings.rows) * tiles_in(columns, settings.columns),),
        rows=rows, columns=columns, ROWS=settings.rows, COLUMNS=settings.columns,
        SOURCE_RUN=runs[0], TARGET_RUN=runs[1], **target.options(settings),
    )  # fmt: skip


@constant
def _corner_plan(shape: torch.Size, *kind: Any) -> tuple[Launch, Launch, list[int]]:
    """To the planar weight and back, and where in that each corner begins."""
    target, channels, rows = Target(*kind), shape[0] * shape[1], math.prod(shape[2:])
    run = math.prod(shape[3:]) if len(shape) == 6 else 0
    starts = [2 * rows + run, run, 2 * rows, 0] if run else [rows, 0][5 - len(shape) :]
    there, back = (0, run), (run, 0)
    launches = (
        _transposing(target, channels, rows, there),
        _transposing(target, rows, channels, back),
    )
    return *launches, [start * channels for start in starts]


def from_corners(corners: Sequence[Tensor]) -> Tensor:
    """The planar weight, by one pass over corners that are read where they lie."""
    weight = corners[0].new_empty(planar_shape(corners))
    with native.on_device(weight):
        launch, _, starts = _corner_plan(corners[0].shape, *kind_of(weight))
        for corner, start in zip(corners, starts, strict=True):
            launch(corner.contiguous(), weight.view(-1)[start:])
    return weight


def to_corners(weight: Tensor, shape: torch.Size) -> list[Tensor]:
    with native.on_device(weight):
        _, launch, starts = _corner_plan(shape, *kind_of(weight))
        corners = [weight.new_empty(shape) for _ in starts]
        for corner, start in zip(corners, starts, strict=True):
            launch(weight.view(-1)[start:], corner)
    return corners


def _swapped(strides: _Strides) -> _Strides:
    return strides[0], strides[1], strides[3], strides[2]


class _Layer:
    """The launches of a block, both ways."""

    def __init__(
        self,
        shape: torch.Size,
        weight: torch.Size,
        modes_last: bool,
        shifts: tuple[int, ...],
        activations: int,
        *kind: Any,
    ) -> None:
        target, (batch, inputs, *grid), outputs = Target(*kind), shape, weight[-1]
        result, modes, width = (batch, outputs, *grid), weight[:-3].numel(), max(inputs, outputs)

        def tables(leading: Sequence[int], inverse: bool) -> list[Tensor]:
            axes = zip(grid, weight, [*leading, None], strict=False)
            return [table(*axis, inverse, target.wide, target.device) for axis in axes]

        first, second = tables([0] * (len(grid) - 1), False), tables(shifts[:-1], True)
        self.analyse_x = Analysis(target, shape, first)
        self.analyse_grad = Analysis(target, result, second)
        self.to_y = Synthesis(target, result, second, (inputs, 1, inputs), activations)
        self.to_grad_x = Synthesis(target, shape, first, (outputs, inputs, 1))

        self.transposes = modes_last and weight.numel() >= _FEWEST_TO_TRANSPOSE
        self.to_modes_first = _transposing(target, inputs * outputs, 2 * modes)
        self.to_modes_last = _transposing(target, 2 * modes, inputs * outputs)
        x, y = ((n, modes * n, 2 * modes * n, 1) for n in (inputs, outputs))
        w = 2 * inputs * outputs, inputs * outputs, outputs, 1
        if modes_last and not self.transposes:
            w = 2, 1, 2 * modes * outputs, 2 * modes
        self.mixed_size = batch * 2 * modes * outputs
        self.mix = _mixing(target, width, (modes, batch, inputs, outputs), (x, w, y), (1, 1))
        self.unmix = _mixing(
            target, width, (modes, batch, outputs, inputs), (y, _swapped(w), x), (1, -1)
        )
        self.to_grad_weight = _mixing(
            target, width, (modes, inputs, batch, outputs), (_swapped(x), y, w), (-1, 1)
        )

    def read(self, weight: Tensor) -> Tensor:
        if not self.transposes:
            return weight
        self.to_modes_first(weight, moved := weight.new_empty(weight.shape))
        return moved


_layer = constant(_Layer)


def _plan(x: Tensor, weight: Tensor, shifts: Sequence[int], activations: int) -> _Layer:
    modes_last = not weight.is_contiguous()
    return _layer(x.shape, weight.shape, modes_last, tuple(shifts), activations, *kind_of(x))


def _optional_field(x: Tensor, channels: int, wanted: bool) -> Tensor | None:
    return memory.empty_channels_last(x, channels) if wanted else None


def _or_empty(like: Tensor, *tensors: Tensor | None) -> tuple[Tensor, ...]:
    return tuple([like.new_empty(0) if tensor is None else tensor for tensor in tensors])


def forward(
    x: Tensor,
    weight: Tensor,
    skip: Tensor | None,
    bias: Tensor | None,
    activations: int,
    shifts: Sequence[int],
    save: bool,
    mlp: GatedMlp | None = None,
) -> tuple[Tensor, ...]:
    if mlp:  # its kernel applies the first GELU, which is therefore never stored
        z, none, spectra = forward(x, weight, skip, bias, 0, shifts, False)
        y = pointwise.forward((z, *mlp.layers, x, mlp.gate), mlp.activate, activations > 0)
        return y, z if save else none, spectra
    weight, outputs, dense = readable(weight), weight.shape[-1], native.channels_last(x)
    y = memory.empty_channels_last(x, outputs)
    before_gelu = _optional_field(x, outputs, save and activations > 0)
    with native.on_device(x):
        layer = _plan(x, weight, shifts, activations)
        spectra = layer.analyse_x(dense)
        layer.mix(spectra, layer.read(weight), mixed := spectra.new_empty(layer.mixed_size))
        layer.to_y(mixed, y, dense, skip, bias, None, before_gelu)
    return _or_empty(x, y, before_gelu, spectra)


def backward(
    grad: Tensor,
    x: Tensor,
    weight: Tensor,
    skip: Tensor | None,
    before_gelu: Tensor | None,
    spectra: Tensor,
    activations: int,
    shifts: Sequence[int],
    needs: Sequence[bool],
    mlp: GatedMlp | None = None,
) -> tuple[Tensor, ...]:
    if mlp:  # one kernel makes every pointwise gradient
        operands = before_gelu, *mlp.layers, x, mlp.gate
        grad_z, *of_layers, direct, of_gate, of_skip, of_bias = pointwise.backward(
            grad, operands, mlp.activate, True, activations > 0, skip
        )
        first = through_modes(grad_z, x, weight, spectra, shifts, needs, added=direct)
        return *first, of_skip, of_bias, *of_layers, of_gate
    grad_z, *others = through_gelu(grad, x, before_gelu, activations, needs[2:])
    return *through_modes(grad_z, x, weight, spectra, shifts, needs, skip), *others


def through_modes(
    grad_z: Tensor,
    x: Tensor,
    weight: Tensor,
    spectra: Tensor,
    shifts: Sequence[int],
    needs: Sequence[bool],
    skip: Tensor | None = None,
    added: Tensor | None = None,
) -> tuple[Tensor, ...]:
    """From a channels-last gradient, those of ``x``, plus ``added``, and of the weight."""
    if not any(needs[:2]):
        return _or_empty(x, None, None)
    weight, spectra, grad_x, grad_weight = readable(weight), spectra.contiguous(), None, None
    with native.on_device(x):
        layer = _plan(x, weight, shifts, 0)
        mixed = layer.analyse_grad(grad_z)
        if needs[0]:
            grad_x = memory.empty_channels_last(x, x.shape[1])
            layer.unmix(mixed, layer.read(weight), unmixed := torch.empty_like(spectra))
            layer.to_grad_x(unmixed, grad_x, grad_z, skip, None, added)
        if needs[1]:
            grad_weight = weight.new_empty_strided(weight.shape, weight.stride())
            found = weight.new_empty(weight.shape) if layer.transposes else grad_weight
            layer.to_grad_weight(spectra, mixed, found)
            if layer.transposes:
                layer.to_modes_last(found, grad_weight)
    return _or_empty(x, grad_x, grad_weight)


@constant
def _gelu_plan(
    rows: int, inputs: int, outputs: int, activations: int, *kind: Any
) -> tuple[Launch, Totals]:
    target = Target(*kind)
    settings = target.settings("epilogue_backward", max(inputs, outputs))
    shapes = [(outputs, inputs), (outputs,)][not inputs :]
    totals = Totals(target, shapes, rows, settings.step, settings.programs)
    ins, outs = tile(inputs, settings.rows), tile(outputs, settings.columns)
    grid = totals.chunks, tiles_in(outputs, outs), max(1, tiles_in(inputs, ins))
    return Launch(
        kernels.epilogue_backward_kernel, grid, rows=rows, IN=inputs, OUT=outputs,
        ACTIVATIONS=activations, CHUNK=totals.chunk, INS=ins, OUTS=outs, STEP=settings.step,
        PRECISION=target.on_fields, **target.options(settings),
    ), totals  # fmt: skip


def through_gelu(
    grad: Tensor, x: Tensor, before_gelu: Tensor | None, activations: int, needs: Sequence[bool]
) -> tuple[Tensor, ...]:
    """The gradient before GELU, channels last, and those of the skip and the bias."""
    rows, inputs, outputs = x.numel() // x.shape[1], x.shape[1] * needs[0], grad.shape[1]
    dense = grad.movedim(1, -1).contiguous().movedim(-1, 1)
    if before_gelu is None and not any(needs):
        return _or_empty(x, dense, None, None)
    grad_z = dense if before_gelu is None else memory.empty_channels_last(x, outputs)
    before_gelu = None if before_gelu is None else native.channels_last(before_gelu)
    with native.on_device(x):
        launch, totals = _gelu_plan(rows, inputs, outputs, activations, *kind_of(x))
        field = native.channels_last(x) if inputs else None
        launch(dense, field, before_gelu, grad_z, sums := totals.empty())
        summed = totals(sums)
    return _or_empty(x, grad_z, summed[0] if inputs else None, summed[-1] if needs[1] else None)


@constant
def _end_plan(shape: torch.Size, inputs: int, activations: int, *kind: Any) -> Launch:
    result = shape[0], shape[2:].numel(), shape[1]
    return _along_axis(Target(*kind), shape[1], result, None, (inputs, 1, inputs), activations)


def epilogue(
    spectral: Tensor,
    x: Tensor,
    skip: Tensor | None,
    bias: Tensor | None,
    activations: int,
    save: bool,
) -> tuple[Tensor, ...]:
    """The end of the block alone, after a spectral part that an FFT left channels first."""
    y = memory.empty_channels_last(x, outputs := spectral.shape[1])
    before_gelu = _optional_field(x, outputs, save and activations > 0)
    with native.on_device(x):
        _end_plan(y.shape, x.shape[1], activations, *kind_of(x))(
            None, None, y, None if skip is None else native.channels_last(x), native.dense(skip),
            native.dense(bias), None, before_gelu, spectral.contiguous(),
        )  # fmt: skip
    return _or_empty(x, y, before_gelu)
