"""``accelerate`` on a user's own code, under what users do with their models."""

import copy
import functools
import io
import pickle
from unittest import mock

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import prune
from torch.utils.checkpoint import checkpoint

import nstagger
import nstagger_kernels as nk
from nstagger_kernels import backends, native

from ..helpers import ROOT
from .peers import Corners, Script, assert_close
from .test_accelerate import assert_same, pair


class Small(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.skip, self.factor = Corners(2, 2), nn.Conv2d(2, 2, 1), 1

    def block(self, x):
        return F.gelu(self.layer(x) + self.skip(x))

    def forward(self, x):
        return self.block(x) * self.factor


def field(batch=2, side=6):
    return torch.randn(batch, 2, side, side)


@pytest.mark.parametrize(
    ("activation", "padding", "expected"),
    [(F.gelu, 0, ["linear", "fno"]), (F.leaky_relu, 1, ["linear", "fno", "mlp"])],
)
def test_a_scripts_blocks_are_one_native_call(activation, padding, expected, capsys):
    plain = nn.Sequential(nn.Tanh(), Script(activation, padding))
    fast, x = nstagger.accelerate(copy.deepcopy(plain)), torch.randn(2, 12, 9, 2)
    for _ in range(2):
        assert_same(plain, fast, x)
    said = "nstagger: on the fused kernels: 1x1 layers (1), blocks (4), pointwise MLPs (1)\n"
    assert capsys.readouterr().err == said
    with mock.patch.object(native, "call", side_effect=native.call) as call:
        fast(x)
    assert [each.args[0].removesuffix("_forward") for each in call.call_args_list] == expected


def test_the_report_claims_no_kernels_that_are_missing(monkeypatch, capsys):
    monkeypatch.setattr(
        backends, "_obstacle", lambda name: None if name == "reference" else "absent"
    )
    monkeypatch.setattr(backends, "_warned", set())
    with pytest.warns(RuntimeWarning, match="reference ops in place of cpu"):
        nstagger.accelerate(Small())(field())
    assert capsys.readouterr().err.startswith("nstagger: on the reference back end")


def test_the_report_names_a_forced_reference(capsys):
    with nk.use_backend("reference"):
        nstagger.accelerate(Small())(field())
    assert capsys.readouterr().err.startswith("nstagger: on the reference back end")


def test_what_is_left_is_named_with_its_reason(capsys):
    class Whole(nn.Module):
        def forward(self, x):
            return torch.fft.irfft2(torch.fft.rfft2(x).tanh())

    class Branching(Small):
        def forward(self, x):
            return self.block(x) if x.sum() > -1e9 else x

    with pytest.warns(RuntimeWarning, match="nothing to speed up in Whole.*their whole spectrum"):
        nstagger.accelerate(Whole())(field())
    plain = Branching()
    assert "spectral_conv" in assert_same(plain, nstagger.accelerate(copy.deepcopy(plain)), field())
    said = capsys.readouterr().err
    assert "spectral layers (1); left the code of Branching around its layers, since" in said


def test_sizes_modes_and_attributes_may_change():
    plain, fast = pair(Small())
    for batch, side in [*((batch, 6) for batch in range(14, 0, -1)), (2, 9)]:
        assert "fno_block" in assert_same(plain, fast, field(batch, side))
    for model in (plain, fast):
        model.factor, model.skip = 3, nn.Identity()
    assert_same(plain, fast, field())
    with torch.inference_mode(), nk.record_backends() as calls:
        assert_close(fast.eval()(x := field()), plain(x))
    assert calls


def test_bad_input_gets_the_models_own_error():
    plain, fast = pair(Small())
    with pytest.raises(RuntimeError, match="einsum"):
        fast(torch.randn(2, 3, 6, 6))
    assert "fno_block" in assert_same(plain, fast, field())


def test_hooks_that_come_and_go():
    (plain, fast), seen = pair(Small()), []
    assert_same(plain, fast, x := field())

    def hook(module, inputs, y):
        seen.append(y.view(-1))
        return 2 * y

    handles = [model.layer.register_forward_hook(hook) for model in (plain, fast)]
    assert "spectral_conv" in assert_same(plain, fast, x)
    assert len(seen) == 2
    for model, handle in zip((plain, fast), handles, strict=True):
        handle.remove()
        prune.l1_unstructured(model.skip, "weight", 0.5)
    assert "fno_block" in assert_same(plain, fast, x)


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpoint_inside_draws_the_same_dropout(reentrant):
    class Thrifty(Small):
        def forward(self, x):
            return checkpoint(lambda x: F.dropout(self.block(x)), x, use_reentrant=reentrant)

    x, gradients = field().requires_grad_(), []
    for model in pair(Thrifty()):
        torch.manual_seed(0)
        with nk.record_backends() as calls:
            model(x).square().sum().backward()
        gradients.append(model.layer.weights1.grad)
    assert calls
    assert_close(*gradients)


@pytest.mark.parametrize("preserve_rng_state", [True, False])
def test_a_checkpoint_inside_keeps_its_options_and_may_hold_a_batch_norm(preserve_rng_state):
    class Normalising(Small):
        def __init__(self):
            super().__init__()
            self.norm = nn.BatchNorm2d(2)

        def part(self, x):
            return F.dropout(self.block(self.norm(x))).square()

        def forward(self, x):
            options = {"use_reentrant": False, "preserve_rng_state": preserve_rng_state}
            return checkpoint(self.part, x, **options)

    x, outcomes = field(), []
    for model in pair(Normalising()):
        torch.manual_seed(0)
        with nk.record_backends() as calls:
            (model(x) + model(x)).sum().backward()
        outcomes.append([model.skip.weight.grad, *(b.float() for b in model.buffers())])
    assert "fno_block" in {op for op, _ in calls}
    for expected, found in zip(*outcomes, strict=True):
        assert_close(found, expected)


def test_a_checkpoint_around_it():
    plain, fast = pair(Small())
    y = checkpoint(fast, x := field().requires_grad_(), use_reentrant=False)
    assert_close(*(torch.autograd.grad(z.sum(), x)[0] for z in (y, plain(x))))


def test_the_caller_may_change_an_input_that_the_model_copied():
    class Copying(Small):
        def forward(self, x):
            return self.block(x.clone())

    gradients = []
    for model in pair(Copying()):
        y = model(x := torch.ones(2, 6, 6, 2).movedim(-1, 1))
        x.zero_()
        gradients += torch.autograd.grad(y.sum(), model.skip.weight)
    assert_close(*gradients)


def test_the_caller_may_change_a_result_that_the_model_copied():
    class Returning(Small):
        def forward(self, x):
            return (y := x * 2), self.block(y.clone())

    gradients = []
    for model in pair(Returning()):
        first, second = model(torch.ones(2, 6, 6, 2).movedim(-1, 1))
        first.zero_()
        gradients += torch.autograd.grad(second.sum(), model.skip.weight)
    assert_close(*gradients)


def copied_to_channels_last(model, x):
    y = model.block(x)
    other = y.to(memory_format=torch.channels_last)
    other[:, 0] = 0
    return y + other


def corners_written_over_those_read(model, x):
    z = torch.fft.rfft2(x)
    low, high = z[..., :2, :2], z[..., -2:, :2]
    z[..., :2, :2] = torch.einsum("bixy,ioxy->boxy", low, model.layer.weights1)
    z[..., -2:, :2] = torch.einsum("bixy,ioxy->boxy", high, model.layer.weights2)
    return model.block(torch.fft.irfft2(z))


def bias_written_after_use(model, x):
    bias = model.skip.bias * 2
    y = F.conv2d(model.block(x), model.skip.weight, bias)
    bias[0] = 1
    return y + bias[:, None, None]


def shift_written_after_use(model, x):
    shift = model.skip.bias[:, None, None] * 2
    y = model.layer(x) + shift + F.conv2d(x, model.skip.weight)
    shift[0] = 1
    return y + shift


@pytest.mark.parametrize(
    "code",
    [
        copied_to_channels_last,
        corners_written_over_those_read,
        bias_written_after_use,
        shift_written_after_use,
    ],
)
def test_a_write_reaches_only_what_it_reached(code):
    class Writing(Small):
        forward = code

    assert "fno_block" in assert_same(*pair(Writing()), field())


def test_a_corner_that_a_smaller_grid_cuts_off_keeps_its_gradient_of_zeros():
    class Shrinking(Corners):
        def forward(self, x):
            z = torch.fft.rfft2(x)
            kept = torch.zeros_like(z)
            for rows, weight in ((slice(2), self.weights1), (slice(-2, None), self.weights2)):
                kept[..., rows, :2] = torch.einsum("bixy,ioxy->boxy", z[..., rows, :2], weight)
            return torch.fft.irfft2(kept, (4, 4))

    plain, fast = pair(Shrinking(2, 2))
    x = field(side=8)
    assert "truncated_irdft" in assert_same(plain, fast, x)
    fast(x).sum().backward()
    assert not fast.weights2.grad.any()


def test_an_empty_batch_does_not_end_the_acceleration():
    class Skipping(Small):
        def forward(self, x):
            return self.block(x) if len(x) else x + 1

    plain, fast = pair(Skipping())
    for batch in (2, 0, 2):
        assert bool(assert_same(plain, fast, field(batch))) == bool(batch)


def test_real_and_imaginary_parts_that_are_kept_apart_throughout():
    class Apart(Corners):
        def forward(self, x):
            z, parts = torch.fft.rfft2(x), torch.zeros(2, 2, 6, 4)
            real, imaginary = torch.zeros_like(parts), torch.zeros_like(parts)
            product = functools.partial(torch.einsum, "bixy,ioxy->boxy")
            for rows, w in ((slice(2), self.weights1), (slice(-2, None), self.weights2)):
                a, b = z.real[..., rows, :2], z.imag[..., rows, :2]
                real[..., rows, :2] = product(a, w.real) - product(b, w.imag)
                imaginary[..., rows, :2] = product(a, w.imag) + product(b, w.real)
            return torch.fft.irfft2(torch.complex(real, imaginary))

    assert "spectral_conv" in assert_same(*pair(Apart(2, 2)), field())


def test_a_cached_random_tensor_stays_cached():
    class Featured(Small):
        noise = staticmethod(functools.cache(lambda: torch.randn(6)))

        def forward(self, x):
            return self.block(x + self.noise())

    assert_same(*pair(Featured()), field())


def test_a_loss_on_derivatives_stays_on_the_kernels():
    x, gradients = field().requires_grad_(), []
    for model in pair(Small()):
        with nk.record_backends() as calls:
            (slope,) = torch.autograd.grad(model(x).sum(), x, create_graph=True)
            gradients += torch.autograd.grad(slope.square().sum(), model.layer.weights2)
    assert calls["truncated_rdft", "cpu"] >= 2
    assert_close(*gradients)


def test_autocast_gives_the_dtype_that_it_gave():
    models, x = pair(Script()), torch.randn(2, 8, 8, 2)
    with torch.autocast("cpu", torch.bfloat16), nk.record_backends() as calls:
        torch.testing.assert_close(*(model(x) for model in models), rtol=0.05, atol=0.02)
    assert calls["fno_block", "cpu"] == 4


def test_compiled_as_one_graph_it_keeps_the_kernels():
    plain, fast = pair(Small())
    compiled = torch.compile(fast, backend="aot_eager", fullgraph=True)
    for batch in (2, 3):
        assert "fno_block" in assert_same(plain, compiled, field(batch))


def test_distributed(tmp_path):
    plain, fast = pair(Small())
    torch.distributed.init_process_group("gloo", f"file://{tmp_path}/store", world_size=1, rank=0)
    try:
        with nk.record_backends() as calls:
            for model in (plain, nn.parallel.DistributedDataParallel(fast, bucket_cap_mb=1e-5)):
                model(torch.ones(2, 2, 6, 6)).sum().backward()
    finally:
        torch.distributed.destroy_process_group()
    assert calls["fno_block_backward", "cpu"] == 1
    assert_close(fast.skip.weight.grad, plain.skip.weight.grad)


def test_copies_are_their_own_and_restore_leaves_no_trace():
    plain, fast = pair(Small())
    assert_same(plain, fast, x := field())
    copies = copy.deepcopy(fast), pickle.loads(pickle.dumps(fast))
    nn.init.zeros_(fast.skip.weight)
    assert nstagger.restore(fast) is fast
    assert not assert_same(fast, fast, x)
    torch.save(fast, file := io.BytesIO())
    assert b"nstagger" not in file.getvalue()
    for other in copies:
        assert "fno_block" in assert_same(plain, other, x)


def test_a_model_that_a_release_pickled():
    fast = pickle.loads((ROOT / "tests/nn/accelerated.pickle").read_bytes())
    plain = nstagger.restore(copy.deepcopy(fast))
    assert "fno_block" in assert_same(plain, fast, torch.randn(2, 6, 6, 2))


class Scriptable(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(2, 2, 3, dtype=torch.cfloat))

    def forward(self, x):
        low = torch.einsum("bik,iok->bok", torch.fft.rfft(x)[..., :3], self.weight)
        return torch.fft.irfft(low, x.shape[-1])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_scripted_traced_and_exported():
    (plain, fast), x = pair(nn.Sequential(Scriptable())), torch.randn(2, 2, 8)
    exported = torch.export.export(fast, (x,)).module()
    for model in (torch.jit.script(fast), torch.jit.trace(fast, x), exported):
        assert not assert_same(plain, model, x)
    assert "spectral_conv" in assert_same(plain, fast, x)
    mixed = nn.Sequential(torch.jit.script(plain), Scriptable())
    assert "spectral_conv" in assert_same(mixed, nstagger.accelerate(copy.deepcopy(mixed)), x)
