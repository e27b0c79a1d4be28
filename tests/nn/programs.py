"""Random FNO programs, in the idioms of public codebases and with their bad habits."""

import itertools
import random

import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

ACTIVATIONS = [F.gelu, F.gelu, F.relu, F.relu_, torch.tanh, F.silu, F.leaky_relu, F.elu]
PLACINGS = "assigned", "padded", "accumulated", "copied", "joined", "shifted", "gathered"


def parameter(*shape, dtype=torch.float64, size=0.5):
    return nn.Parameter(torch.randn(shape, dtype=dtype) * size)


class Spectral(nn.Module):
    """One spelling of a spectral layer over some of the axes of ``(B, C, *grid)``."""

    def __init__(self, draw, width, grid, modes=None, dtype=torch.float64, **fixed):
        super().__init__()
        choices = {
            "placing": PLACINGS,
            "storing": ["complex", "pairs", "parts"],
            "product": ["einsum", "einsum", "swapped", "matmul", "four", "scaled"],
            "spectrum": ["complex", "complex", "pairs"],
            "norm": ["backward", "ortho", "forward"],
            "resize": [0, 0, 0, 0, 1, -2, 4],
            "one_axis": [False, False, False, True],
            "overlap": [False] * 5 + [True],
        }
        vars(self).update({name: draw.choice(each) for name, each in choices.items()} | fixed)
        self.axes = list(range(2, 2 + len(grid)))
        self.axes = [draw.choice(self.axes)] if self.one_axis else self.axes
        self.overlap &= self.placing in PLACINGS[:4]
        sizes = [grid[axis - 2] + min(self.resize, 0) for axis in self.axes]
        self.modes = [n // 2 + 1 if self.overlap else draw.randint(1, n // 2) for n in sizes]
        self.modes = [modes] * len(sizes) if modes else self.modes
        is_whole = self.placing in ("shifted", "gathered")
        kept = [*(m * (1 + is_whole) for m in self.modes[:-1]), self.modes[-1]]
        tail = {"complex": (), "pairs": (2,), "parts": (2,)}[self.storing]
        dtype = dtype if tail else dtype.to_complex()
        count = 1 if is_whole else 2 ** (len(sizes) - 1)
        self.weights = nn.ParameterList(
            parameter(width, width, *kept, *tail, dtype=dtype, size=1 / width) for _ in range(count)
        )

    def mixed(self, z, index):
        w, axes = self.weights[index], self.axes
        if self.storing != "complex":
            w = (
                torch.view_as_complex(w)
                if self.storing == "pairs"
                else torch.complex(w[..., 0], w[..., 1])
            )
        z = torch.view_as_complex(z.contiguous()) if self.spectrum == "pairs" else z
        field = "xyzt"[: z.dim() - 2]
        own = "".join([field[axis - 2] for axis in axes])
        equation = f"bi{field},io{own}->bo{field}"
        if self.product == "four":
            a, b = torch.einsum(equation, z.real, w.real), torch.einsum(equation, z.imag, w.imag)
            c, d = torch.einsum(equation, z.imag, w.real), torch.einsum(equation, z.real, w.imag)
            z = torch.complex(a - b, c + d)
        elif self.product == "matmul" and own == field:
            z = z.movedim((0, 1), (-2, -1)) @ w.movedim((0, 1), (-2, -1))
            z = z.movedim((-2, -1), (0, 1))
        elif self.product == "swapped":
            z = torch.einsum(f"io{own},bi{field}->bo{field}", w, z)
        else:
            z = torch.einsum(equation, z * (z.abs() if self.product == "scaled" else 1), w)
        return torch.view_as_real(z) if self.spectrum == "pairs" else z

    def index(self, x, slices):
        chosen = dict(zip(self.axes, slices, strict=True))
        return tuple([chosen.get(axis, slice(None)) for axis in range(x.dim())])

    def forward(self, x):
        axes, modes, grid = self.axes, self.modes, [x.shape[axis] for axis in self.axes]
        sizes = [n + self.resize for n in grid]
        z = torch.fft.rfftn(x, dim=axes, norm=self.norm)
        shape = list(z.shape)
        for axis, n in zip(axes, [*sizes[:-1], sizes[-1] // 2 + 1], strict=True):
            shape[axis] = n
        if self.spectrum == "pairs":
            z, shape = torch.stack([z.real, z.imag], -1), [*shape, 2]
        ends = [(slice(m), slice(-m, None)) for m in modes[:-1]]
        corners = [self.index(x, (*each, slice(modes[-1]))) for each in itertools.product(*ends)]
        out = z.new_zeros(shape)
        if self.placing == "shifted":
            z = torch.fft.fftshift(z, axes[:-1]) if axes[:-1] else z
            middles = [
                [slice(n // 2 - m, n // 2 + m) for n, m in zip(each[:-1], modes[:-1], strict=True)]
                for each in (grid, sizes)
            ]
            read, written = (self.index(x, (*each, slice(modes[-1]))) for each in middles)
            out[written] = self.mixed(z[read], 0)
            out = torch.fft.ifftshift(out, axes[:-1]) if axes[:-1] else out
        elif self.placing == "gathered":
            z = z.narrow(axes[-1], 0, modes[-1])
            for axis, m in zip(axes[:-1], modes[:-1], strict=True):
                z = torch.cat([z.narrow(axis, 0, m), z.narrow(axis, -m, m)], axis)
            z = self.mixed(z, 0)
            for corner in corners:
                out[corner] = z[corner]
        elif self.placing == "joined":
            parts = [self.mixed(z[corner], index) for index, corner in enumerate(corners)]
            for axis in reversed(axes[:-1]):
                gap = list(parts[0].shape)
                gap[axis] = shape[axis] - 2 * gap[axis]
                pairs = zip(parts[::2], parts[1::2], strict=True)
                parts = [torch.cat([a, a.new_zeros(gap), b], axis) for a, b in pairs]
            out = parts[0]
        for index, corner in enumerate(corners):
            if self.placing == "assigned":
                out[corner] = self.mixed(z[corner], index)
            elif self.placing == "copied":
                out[corner].copy_(self.mixed(z[corner], index))
            elif self.placing == "accumulated":
                out[corner] += self.mixed(z[corner], index)
            elif self.placing == "padded":
                part, amounts = self.mixed(z[corner], index), [0, 0] * (z.dim() - x.dim())
                for axis in reversed(range(x.dim())):
                    gap = shape[axis] - part.shape[axis]
                    amounts += [gap, 0] if corner[axis].start else [0, gap]
                out = out + F.pad(part, amounts)
        out = torch.view_as_complex(out.contiguous()) if self.spectrum == "pairs" else out
        y = torch.fft.irfftn(out, sizes, axes, self.norm)
        for axis, n in zip(axes, grid, strict=True):
            y = y.narrow(axis, 0, n) if self.resize > 0 else y
            y = torch.cat([y, y.narrow(axis, 0, 2)], axis) if self.resize < 0 else y
        return y


class OneByOne(nn.Module):
    def __init__(self, draw, inputs, outputs, dims):
        super().__init__()
        self.way = draw.choice(
            ["flat", "linear", "points", "einsum", *["convolution"] * (dims < 4)]
        )
        self.weight = parameter(outputs, inputs)
        self.bias = parameter(outputs) if draw.random() < 0.8 and self.way != "einsum" else None

    def forward(self, x):
        weight, bias = self.weight, self.bias
        if self.way == "flat":
            y = F.conv1d(x.reshape(*x.shape[:2], -1), weight[..., None], bias)
            return y.view(len(x), -1, *x.shape[2:])
        if self.way == "convolution":
            convolve = (F.conv1d, F.conv2d, F.conv3d)[x.dim() - 3]
            return convolve(x, weight.view(*weight.shape, *[1] * (x.dim() - 2)), bias)
        if self.way == "einsum":
            return torch.einsum("bi...,oi->bo...", x, weight)
        x = x.movedim(1, -1)
        y = F.linear(x.flatten(0, -2) if self.way == "points" else x, weight, bias)
        return y.view(*x.shape[:-1], -1).movedim(-1, 1)


class Habit(nn.Module):
    """Something that code does to a field between its layers. Most often it is nothing."""

    NAMES = (
        *("view", "write", "flat write", "late write", "old alias", "add in place", "clone"),
        *("instance norm", "group norm", "batch norm", "dropout", "no gradient", "detach"),
        *("transpose", "pad", "bias", "keep", "strided", "roll", "split"),
    )

    def __init__(self, draw, width, dims):
        super().__init__()
        self.name = draw.choice(self.NAMES) if draw.random() < 0.25 else None
        self.bias, self.mends_torch = parameter(width, *[1] * dims), False
        self.norm = (
            nn.BatchNorm1d(width, dtype=torch.float64) if self.name == "batch norm" else None
        )

    def forward(self, x, kept):
        name = self.name
        if name == "view":
            x = x.contiguous().view(len(x), -1).cumsum(1).view(x.shape) / 9
        elif name == "write":
            x = x * 2
            x[..., 0] = 1
        elif name == "flat write":
            x = x.clone()
            x.reshape(len(x), -1)[:, :3] += 1  # it reaches x or not, by the strides
        elif name == "late write":
            x = x + 1
            row = x[:, 0]
            kept.append(x.sum(1))
            row.mul_(0.5)
        elif name == "old alias":
            x = x - 1
            alias = x.transpose(1, 2)
            x += 2
            x = x + alias.transpose(1, 2)
        elif name == "add in place":
            x = x.clone()
            x += self.bias
        elif name == "instance norm":
            x = F.instance_norm(x)
            x = x.flatten().view_as(x) if self.mends_torch else x
        elif name == "no gradient":
            with torch.no_grad():
                level = x.abs().mean()
            x = x / level
        elif name == "keep":
            kept.append(x)
        elif name == "strided":
            x = x.contiguous()
            kept.append(x.as_strided((3,), (2,)) * 1)
        elif name == "pad":
            x = F.pad(x, (1, 2), value=0.5)[..., 2:-1]
        elif name == "batch norm":
            x = self.norm(x.flatten(2)).reshape(x.shape)
        elif name is not None:
            x = {
                "clone": lambda: x.clone(),
                "group norm": lambda: F.group_norm(x, 1),
                "dropout": lambda: F.dropout(x, 0.3),
                "detach": lambda: x + x.detach(),
                "transpose": lambda: x.transpose(1, -1).contiguous().transpose(1, -1),
                "bias": lambda: x + self.bias,
                "roll": lambda: x.roll(1, -1),
                "split": lambda: torch.cat(x.split(1, 1)[::-1], 1),
            }[name]()
        return x


class Block(nn.Module):
    def __init__(self, draw, width, grid):
        super().__init__()
        self.spectral = Spectral(draw, width, grid)
        self.skip = OneByOne(draw, width, width, len(grid)) if draw.random() < 0.85 else None
        self.habits = nn.ModuleList(Habit(draw, width, len(grid)) for _ in range(4))
        self.activation = draw.choice(ACTIVATIONS)
        self.adding = draw.choice(["left", "right", "in place"])

    def forward(self, x):
        kept = []
        y = self.habits[0](self.spectral(x), kept)
        other = x if self.skip is None else self.habits[1](self.skip(x), kept)
        if self.adding == "in place":
            y += other
        else:
            y = y + other if self.adding == "left" else other + y
        return self.habits[3](self.activation(self.habits[2](y, kept)), kept), kept


class Program(nn.Module):
    def __init__(self, seed):
        super().__init__()
        draw = random.Random(seed)
        torch.manual_seed(seed)
        dims, width = draw.choice([1, 2, 2, 2, 3, 4]), draw.choice([1, 2, 3, 9])
        grid = [draw.randint(4, (20, 9, 6, 5)[dims - 1]) for _ in range(dims)]
        self.shape, self.activation = (
            (draw.choice([1, 1, 2, 3]), 2, *grid),
            draw.choice(ACTIVATIONS),
        )
        widths = [(2, 5), (5, width), (width, 7), (7, 2)]
        self.ends = nn.ModuleList(OneByOne(draw, *each, dims) for each in widths)
        self.blocks = nn.ModuleList(Block(draw, width, grid) for _ in range(draw.randint(1, 2)))
        self.is_thrifty = draw.random() < 0.1 and not any(
            h.name == "batch norm" for h in self.habits()
        )

    def habits(self):
        return [module for module in self.modules() if isinstance(module, Habit)]

    def forward(self, x):
        x, results = self.ends[1](self.activation(self.ends[0](x))), []
        for block in self.blocks:
            x, kept = checkpoint(block, x, use_reentrant=False) if self.is_thrifty else block(x)
            results += kept
        return self.ends[3](self.activation(self.ends[2](x))), *results
