"""Other packages' FNOs to test against: neuraloperator's own, and one in the original's style."""

import torch
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F

SKIPS = st.sampled_from(["linear", "identity", "soft-gating", None])


def peer(modes=(6, 6), cls=None, **options):
    from neuralop.models import FNO  # the tests of a GPU need the rest of this file without it

    model = (cls or FNO)(modes, 2, 3, 10, **{"n_layers": 2, **options}).eval()
    with torch.no_grad():  # gates start at one, where a lost gate would not show
        for name, parameter in model.named_parameters():
            parameter.mul_(torch.rand(parameter.shape) + (1 if "convs" in name else 0.5))
    return model


@st.composite
def option_sets(draw):
    """Modes, a grid, and keywords that neuraloperator 2.0 can run together."""
    dims = draw(st.integers(1, 3))
    modes = draw(st.tuples(*[st.integers(2, 7)] * dims))
    grid = draw(st.tuples(*[st.integers(5, 30 // dims)] * dims))
    optional = {
        "lifting_channel_ratio": st.sampled_from([0, 1, 2.5]),
        "projection_channel_ratio": st.sampled_from([0.8, 3]),
        "channel_mlp_expansion": st.sampled_from([0.25, 2]),
        "positional_embedding": st.none(),
        "non_linearity": st.sampled_from([F.silu, torch.tanh, nn.GELU(), nn.Softplus(2)]),
        "norm": st.sampled_from(["group_norm", "instance_norm", "batch_norm"]),
        "use_channel_mlp": st.just(False),
        "channel_mlp_dropout": st.just(0.3),
        "channel_mlp_skip": SKIPS,
        "fno_skip": SKIPS,
        "stabilizer": st.just("tanh"),
        "preactivation": st.just(True),
        "separable": st.just(True),
        "max_n_modes": st.just((8,) * dims),
        "factorization": st.sampled_from(["Tucker", "cp", "tt"]),
        "rank": st.sampled_from([0.1, 0.6]),
        "fixed_rank_modes": st.just(True),
    }
    options = draw(st.fixed_dictionaries({}, optional=optional))
    sizing = [{}, {"domain_padding": 0.2}, {"resolution_scaling_factor": [1.5, 0.8]}]
    return (
        modes,
        grid,
        options | draw(st.sampled_from(sizing)) | {"implementation": "reconstructed"},
    )


def results(model, x, **named):
    """The output, then the gradients of the input and of each parameter."""
    x = x.detach().requires_grad_()
    y = model(x, **named)
    cotangent = torch.randn(y.shape, generator=torch.Generator().manual_seed(1))
    return y, *torch.autograd.grad(y, [x, *model.parameters()], cotangent, materialize_grads=True)


def assert_close(found, expected, scale=0):
    assert found.shape == expected.shape
    assert (found - expected).norm() <= 1e-5 * max(expected.norm(), scale)


def assert_equal_models(theirs, ours, grid, **named):
    x = torch.randn(2, 2, *grid)
    for pair in zip(*(results(model, x, **named)[:2] for model in (ours, theirs)), strict=True):
        assert_close(*pair)


class Corners(nn.Module):
    def __init__(self, width, modes):
        super().__init__()
        self.modes1 = self.modes2 = modes
        self.weights1, self.weights2 = (
            nn.Parameter(torch.randn(width, width, modes, modes, dtype=torch.cfloat) / width**0.5)
            for _ in range(2)
        )

    def forward(self, x):
        spectrum, rows, columns = torch.fft.rfft2(x), self.modes1, self.modes2
        result = torch.zeros_like(spectrum)
        for part, weight in ((slice(rows), self.weights1), (slice(-rows, None), self.weights2)):
            corner = ..., part, slice(columns)
            result[corner] = torch.einsum("bixy,ioxy->boxy", spectrum[corner], weight)
        return torch.fft.irfft2(result, x.shape[2:])


class Script(nn.Module):
    """Channels last, with the key names and the arithmetic of Li et al.'s 2D scripts."""

    def __init__(self, activation=F.gelu, padding=0, width=6, modes=3, inputs=2):
        super().__init__()
        self.activation, self.padding = activation, padding
        self.fc0 = nn.Linear(inputs + 2, width)
        for i in range(4):
            self.add_module(f"conv{i}", Corners(width, modes))
            self.add_module(f"w{i}", nn.Conv2d(width, width, 1))
        self.fc1, self.fc2 = nn.Linear(width, 128), nn.Linear(128, 1)

    def forward(self, x):
        axes = torch.meshgrid(*(torch.linspace(0, 1, n) for n in x.shape[1:3]), indexing="ij")
        return self.on_grid(x, torch.stack(axes, -1).expand(len(x), -1, -1, -1))

    def on_grid(self, x, grid):
        h = self.fc0(torch.cat([x, grid], -1)).permute(0, 3, 1, 2)
        h = F.pad(h, [0, self.padding, 0, self.padding])
        for i in range(4):
            h = getattr(self, f"conv{i}")(h) + getattr(self, f"w{i}")(h)
            h = self.activation(h) if i < 3 else h
        h = h[..., : x.shape[1], : x.shape[2]].permute(0, 2, 3, 1)
        return self.fc2(self.activation(self.fc1(h)))
