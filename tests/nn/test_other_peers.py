"""The original FNO and PhysicsNeMo, against NumPy models of their documented arithmetic."""

import io
import itertools
import json
import os
import tarfile
import warnings
import zipfile

import numpy as np
import pytest
import torch
from scipy.special import erf
from torch.nn import functional as F

import nstagger

from .peers import Corners, Script

WIDTH, MODES, DEPTH = 6, (3, 2, 3), 3
LIFTS = [f"spec_encoder.lift_network.{i}.conv" for i in (0, 2)]
HIDDEN, LAST = "decoder_net.layers.0.linear", "decoder_net.final_layer.linear"
GRIDS = [(11,), (9, 8), (7, 6, 8)]


def gelu(x):
    return x * (1 + erf(x / np.sqrt(2))) / 2


def linear_state(name, inputs, outputs, dims=0):
    weight = torch.randn(outputs, inputs, *[1] * dims) / inputs**0.5
    return {f"{name}.weight": weight, f"{name}.bias": torch.randn(outputs)}


def spectral_state(name, dims, as_real):
    weights = [
        torch.randn(WIDTH, WIDTH, *MODES[:dims], dtype=torch.cfloat) / 2
        for _ in range(2 ** (dims - 1))
    ]
    return {
        f"{name}.weights{n + 1}": torch.view_as_real(w) if as_real else w
        for n, w in enumerate(weights)
    }


def linear(state, name, x):
    weight = state[f"{name}.weight"].flatten(1).numpy()
    return np.moveaxis(np.moveaxis(x, 1, -1) @ weight.T + state[f"{name}.bias"].numpy(), -1, 1)


def spectral(state, name, x):
    axes, modes = range(2, x.ndim), MODES[: x.ndim - 2]
    spectrum = np.fft.rfftn(x, axes=axes)
    result = np.zeros_like(spectrum)
    # weights1 is all-positive; the sign on the first axis alternates fastest.
    for number, signs in enumerate(itertools.product((1, -1), repeat=len(modes) - 1)):
        ends = [
            slice(m) if sign > 0 else slice(-m, None)
            for m, sign in zip(modes, signs[::-1], strict=False)
        ]
        corner, weight = (..., *ends, slice(modes[-1])), state[f"{name}.weights{number + 1}"]
        weight = weight if weight.is_complex() else torch.view_as_complex(weight)
        result[corner] = np.einsum("bi...,io...->bo...", spectrum[corner], weight.numpy())
    return np.fft.irfftn(result, x.shape[2:], axes)


def forward(x, lift, layer, head, padding):
    grid = x.shape[2:]
    where = np.stack(np.meshgrid(*[np.linspace(0, 1, n) for n in grid], indexing="ij"))
    x = lift(np.concatenate([x.double().numpy(), where[None]], 1))
    x = np.pad(x, [(0, 0), (0, 0), *[(0, cells) for cells in padding]])
    for index in range(DEPTH):
        x = layer(index, x) if index == DEPTH - 1 else gelu(layer(index, x))
    return torch.from_numpy(head(x[(..., *map(slice, grid))])).float()


def original_state(dims, later=False):
    names = ("p", "q.mlp1", "q.mlp2") if later else ("fc0", "fc1", "fc2")
    state = (
        linear_state(names[0], 2 + dims, WIDTH)
        | linear_state(names[1], WIDTH, 9)
        | linear_state(names[2], 9, 1)
    )
    for i in range(DEPTH):
        state |= spectral_state(f"conv{i}", dims, False) | linear_state(f"w{i}", WIDTH, WIDTH, dims)
        state |= {
            f"bn{i}.{key}": value for key, value in torch.nn.BatchNorm1d(WIDTH).state_dict().items()
        }
        for part in ("mlp1", "mlp2") if later else ():
            state |= linear_state(f"mlp{i}.{part}", WIDTH, WIDTH, dims)
    return names, state


@pytest.mark.parametrize("later", [False, True])
@pytest.mark.parametrize("grid", GRIDS)
def test_original(tmp_path, grid, later):
    (lift, hidden, last), state = original_state(len(grid), later)
    x, padding = torch.randn(1, 2, *grid), (0, 2, 3)[: len(grid)]

    def layer(i, x):
        y = spectral(state, f"conv{i}", x)
        if later:
            y = linear(state, f"mlp{i}.mlp2", gelu(linear(state, f"mlp{i}.mlp1", y)))
        return y + linear(state, f"w{i}", x)

    def head(x):
        return linear(state, last, gelu(linear(state, hidden, x)))

    torch.save(
        {"model_state_dict": {f"module.{k}": v for k, v in state.items()}}, tmp_path / "fno.pt"
    )
    expected = forward(x, lambda x: linear(state, lift, x), layer, head, padding)
    with pytest.warns(UserWarning, match="pass activation=" + ".*pass norm=" * later):
        torch.testing.assert_close(
            nstagger.convert(tmp_path / "fno.pt", padding=padding)(x), expected
        )
    with warnings.catch_warnings(action="error"):
        nstagger.convert(tmp_path / "fno.pt", padding=padding, activation="gelu", norm=None)


def test_a_live_script_shows_its_activation_and_padding_and_grid():
    class GivenGrid(Script):
        def forward(self, x, grid):
            return self.on_grid(x, grid)

    script, x = Script(torch.relu, 2), torch.randn(2, 4, 9, 8)
    expected = script(x[:, :2].movedim(1, -1)).movedim(-1, 1)
    torch.testing.assert_close(nstagger.convert(script)(x[:, :2]), expected)
    with pytest.raises(ValueError, match="other outputs"):
        nstagger.convert(script, activation="gelu")
    with pytest.warns(UserWarning, match="last input channels"):
        model = nstagger.convert(script := GivenGrid())
    torch.testing.assert_close(model(x), script(*x.movedim(1, -1).split(2, -1)).movedim(-1, 1))


def test_the_later_scripts_instance_norm():
    state, x = original_state(1, later=True)[1], torch.randn(1, 2, 11)

    def norm(x):
        return (x - x.mean(-1, keepdims=True)) / np.sqrt(x.var(-1, keepdims=True) + 1e-5)

    def mlp(name, x):
        return linear(state, f"{name}.mlp2", gelu(linear(state, f"{name}.mlp1", x)))

    def layer(i, x):
        return mlp(f"mlp{i}", norm(spectral(state, f"conv{i}", norm(x)))) + linear(
            state, f"w{i}", x
        )

    expected = forward(x, lambda x: linear(state, "p", x), layer, lambda x: mlp("q", x), [0])
    model = nstagger.convert(state, padding=0, activation="gelu", norm="instance_norm")
    torch.testing.assert_close(model(x), expected)


def test_what_the_original_weights_do_not_tell_is_asked_for():
    _, state = original_state(2)
    with pytest.raises(ValueError, match="padding=0"):
        nstagger.convert(state)
    with pytest.raises(ValueError, match=r"extra\.weight"):
        nstagger.convert(state | {"extra.weight": torch.ones(1)}, padding=0)
    with pytest.raises(ValueError, match="batch_norm"):
        nstagger.convert(state | {"bn0.num_batches_tracked": torch.tensor(7)}, padding=0)


def physicsnemo_state(dims):
    state = linear_state(LIFTS[0], 2 + dims, 3, dims) | linear_state(LIFTS[1], 3, WIDTH, dims)
    state |= (
        linear_state(HIDDEN, WIDTH, 7)
        | linear_state(LAST, 7, 2)
        | {"device_buffer": torch.empty(0)}
    )
    for i in range(DEPTH):
        state |= spectral_state(f"spec_encoder.spconv_layers.{i}", dims, True)
        state |= linear_state(f"spec_encoder.conv_layers.{i}", WIDTH, WIDTH, dims)
    return state


def write_mdlus(path, state, arguments, as_tar):
    torch.save(state, weights := io.BytesIO())
    members = {
        "model.pt": weights.getvalue(),
        "args.json": json.dumps({"__args__": arguments}).encode(),
    }
    with tarfile.open(path, "w") if as_tar else zipfile.ZipFile(path, "w") as archive:
        for name, data in members.items():
            if as_tar:
                (entry := tarfile.TarInfo(name)).size = len(data)
                archive.addfile(entry, io.BytesIO(data))
            else:
                archive.writestr(name, data)


@pytest.mark.parametrize("as_tar", [False, True])
@pytest.mark.parametrize("grid", GRIDS)
def test_physicsnemo(tmp_path, grid, as_tar):
    dims, x, path = len(grid), torch.randn(1, 2, *grid), tmp_path / "fno.mdlus"
    state = physicsnemo_state(dims)

    def layer(i, x):
        return spectral(state, f"spec_encoder.spconv_layers.{i}", x) + linear(
            state, f"spec_encoder.conv_layers.{i}", x
        )

    def head(x):
        x = linear(state, HIDDEN, x)
        return linear(state, LAST, x / (1 + np.exp(-x)))

    expected = forward(
        x,
        lambda x: linear(state, LIFTS[1], gelu(linear(state, LIFTS[0], x))),
        layer,
        head,
        [8] * dims if as_tar else [5, 0, 0][:dims],
    )
    options = {} if as_tar else {"padding": [5], "activation_fn": "GELU"}
    write_mdlus(path, state, {"dimension": dims, **options}, as_tar)
    torch.testing.assert_close(nstagger.convert(path)(x), expected)
    write_mdlus(path, state, {"padding_type": "reflect"}, as_tar)
    with pytest.raises(ValueError, match="padding_type"):
        nstagger.convert(path)


class MakesAFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.makedirs, (self.path,)


@pytest.mark.parametrize("zipped", [True, False])
def test_code_in_a_checkpoint_is_never_run(tmp_path, zipped):
    torch.save(
        {"fc0.weight": MakesAFolder(tmp_path / "ran")},
        tmp_path / "bad.pt",
        _use_new_zipfile_serialization=zipped,
    )
    with pytest.raises(ValueError, match="would run code"):
        nstagger.convert(tmp_path / "bad.pt")
    assert not (tmp_path / "ran").exists()


def test_a_truncated_checkpoint_is_named(tmp_path):
    torch.save(original_state(1)[1], path := tmp_path / "fno.pt")
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(ValueError, match="damaged"):
        nstagger.convert(path)


class Listed(torch.nn.Module):
    """With the names and the arithmetic of PINO's models."""

    def __init__(self, pad_ratio):
        super().__init__()
        self.pad_ratio = pad_ratio
        for index, widths in enumerate([(3, 4), (4, 8), (8, 4), (4, 1)]):
            self.add_module(f"fc{index}", torch.nn.Linear(*widths))
        self.sp_convs = torch.nn.ModuleList(Corners(4, 2) for _ in range(2))
        self.ws = torch.nn.ModuleList(torch.nn.Conv1d(4, 4, 1) for _ in range(2))

    def forward(self, x):
        (top, bottom), (left, right) = (
            [round(r * n) for r in self.pad_ratio] for n in x.shape[1:3]
        )
        h = F.pad(self.fc0(x).movedim(-1, 1), (left, right, top, bottom))
        for index, (spectral, skip) in enumerate(zip(self.sp_convs, self.ws, strict=True)):
            h = h.tanh() if index else h
            h = spectral(h) + skip(h.flatten(2)).reshape(h.shape)
        h = h.narrow(2, top, x.shape[1]).narrow(3, left, x.shape[2]).movedim(1, -1)
        return self.fc3(self.fc2(self.fc1(h).tanh()).tanh())


@pytest.mark.parametrize("pad_ratio", [(0, 0), (0, 0.0625), (0.2, 0.2)])
def test_pino(pad_ratio):
    source, x = Listed(pad_ratio), torch.randn(2, 32, 17, 3)
    models = [nstagger.convert(source)]
    if not pad_ratio[0]:
        models.append(
            nstagger.convert(source.state_dict(), padding=pad_ratio[1], activation="tanh")
        )
    for model in models:
        torch.testing.assert_close(model(x.movedim(-1, 1)), source(x).movedim(-1, 1))


class Arena(torch.nn.Module):
    """With the names and the arithmetic of PDEArena's FNO."""

    padding = 9

    def __init__(self):
        super().__init__()
        for name, widths in {"in1": (6, 4), "in2": (4, 4), "out1": (4, 4), "out2": (4, 3)}.items():
            self.add_module(f"conv_{name}", torch.nn.Conv2d(*widths, 1))
        self.layers = torch.nn.ModuleList(torch.nn.Sequential(torch.nn.Module()) for _ in range(2))
        for (block,), half in itertools.product(self.layers, "12"):
            block.add_module(f"fourier{half}", Corners(4, 2))
            block.add_module(f"conv{half}", torch.nn.Conv2d(4, 4, 1))

    def forward(self, x):
        h = F.pad(F.gelu(self.conv_in2(F.gelu(self.conv_in1(x.flatten(1, 2))))), (0, 9, 0, 9))
        for (block,) in self.layers:
            h = F.gelu(block.fourier1(h) + block.conv1(h))
            h = F.gelu(block.fourier2(h) + block.conv2(h))
        return self.conv_out2(F.gelu(self.conv_out1(h[..., :-9, :-9])))[:, None]


def test_pdearena():
    source, x = Arena(), torch.randn(2, 2, 3, 8, 7)
    saved = {"state_dict": {f"model.{key}": value for key, value in source.state_dict().items()}}
    for model in (nstagger.convert(source), nstagger.convert(saved, activation="gelu")):
        torch.testing.assert_close(model(x.flatten(1, 2)), source(x)[:, 0])


def test_a_state_is_found_under_any_key(tmp_path):
    first, second, x = Script(), Script(), torch.randn(1, 8, 8, 2)

    def check(saved, source, **choice):
        torch.save(saved, tmp_path / "a.pt")
        model = nstagger.convert(tmp_path / "a.pt", padding=0, activation="gelu", **choice)
        torch.testing.assert_close(model(x.movedim(-1, 1)), source(x).movedim(-1, 1))

    optimiser = torch.optim.Adam(first.parameters()).state_dict()
    check({"opt": optimiser, "best": {"G": first.state_dict()}, "model": {"width": 6}}, first)
    check([first.state_dict(), optimiser, 7], first)
    both = {"ema": second.state_dict(), "model": first.state_dict()}
    check(both, first)
    check(both, second, prefix="ema.")
    with pytest.raises(ValueError, match=r"prefix=.*'a\.', 'b\.'"):
        check({"a": first.state_dict(), "b": second.state_dict()}, first)
