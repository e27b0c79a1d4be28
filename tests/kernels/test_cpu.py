"""The C++ kernels against the reference, in every instruction set that this CPU runs."""

import contextlib
import ctypes
import importlib
import os
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import nstagger_kernels as nk
from nstagger_kernels import native
from nstagger_kernels.activation.ops import gelu

from . import cases, test_flow

SMALL = cases.SMALL + cases.GATED + cases.CONVOLUTIONS + cases.FNOS
LARGE = [
    cases.block(5, 64, 64, (32, 32), (24, 13)),
    cases.block(2, 64, 64, (26, 24), (24, 13)),
    cases.block(52, 20, 20, (15, 17), (7, 9), modes_last=True),
    cases.block(1, 16, 16, (300, 100), (24, 13)),
    cases.block(2, 8, 8, (16384,), (33,)),
    cases.block(1, 8, 8, (16, 12, 20), (8, 8, 5)),
    cases.mlp(4, 5, 128, 64, (100, 100)),
    cases.mlp(2, 64, 128, 1, (64, 64)),
    cases.mlp(2, 20, 10, 20, (33, 31), gated=True, activate=True),
    cases.vorticity(2, 11, (32, 32), (2, 2), "both", True),
    cases.vorticity(1, 3, (64, 64), (4, 4), "walls", True),
    cases.mac(2, 3, (100, 100), (3, 1), True),
    cases.mac(1, 3, (6, 20, 17), (2, 2, 2), True),
    cases.stagger(3, 5, (33, 40), (2, 2)),
    cases.activation((7, 129, 65), (0, 2, 1)),
    cases.convolution(3, 16, 32, (100, 75)),
    cases.convolution(2, 32, 16, (9, 12, 16)),
    cases.gated(3, 32, 32, 80, (40, 130), (8, 5)),
    cases.fno(3, (30, 44), (28, 15), 24, True),
    cases.fno(70, (10, 6), (5, 3), 16, False),
    cases.fno(3, (64, 50), (6, 4), 48, False, 96),
    cases.fno(5, (300,), (9,), 50, True, 100),
]


@pytest.fixture(params=["baseline", "avx2", "avx512"])
def instruction_set(request, monkeypatch):
    if request.param not in native.cpu_extension().supported_instruction_sets():
        pytest.skip(f"this CPU does not run {request.param}")
    monkeypatch.setenv("NSTAGGER_CPU_ISA", request.param)
    native.cpu_extension.cache_clear()
    assert native.cpu_extension().__name__.endswith(request.param)
    yield
    native.cpu_extension.cache_clear()


@pytest.fixture(autouse=True)
def restored_threads():
    threads = torch.get_num_threads()
    yield
    torch.set_num_threads(threads)


def test_a_module_for_another_cpu_refuses_to_load():
    supported = native.cpu_extension().supported_instruction_sets()
    for name in ("baseline", "avx2", "avx512"):
        with contextlib.nullcontext() if name in supported else pytest.raises(ImportError):
            importlib.import_module(f"nstagger_kernels._cpu_{name}")


@pytest.mark.parametrize("family", cases.CPU_FAMILIES)
@given(data=st.data())
def test_any_shape_and_thread_count(instruction_set, family, data):
    torch.set_num_threads(data.draw(st.integers(1, 3)))
    cases.assert_kernel_error(data.draw(family()), "cpu")


def test_explicit_flows(instruction_set):
    test_flow.assert_channel_steps((41, 45), torch.float32, True, False, 0.08)
    test_flow.assert_cavity_steps(39, torch.float32)
    test_flow.assert_duct_steps((14, 13, 41), torch.float32, True)


@pytest.mark.parametrize("case", SMALL + LARGE, ids=repr)
def test_error_rule(instruction_set, case):
    cases.assert_kernel_error(case, "cpu")


@pytest.mark.parametrize("case", LARGE, ids=repr)
def test_results_repeat_bit_for_bit(case):
    torch.set_num_threads(2)
    first = case.run("cpu", torch.float32)
    for _ in range(3):
        assert all(map(torch.equal, first, case.run("cpu", torch.float32)))


@pytest.mark.parametrize("case", LARGE[::3], ids=repr)
def test_results_repeat_when_fewer_threads_turn_up(case):
    if native.cpu_extension().thread_source != "OpenMP":
        pytest.skip("needs the OpenMP build")
    torch.set_num_threads(2)
    first, openmp = case.run("cpu", torch.float32), ctypes.CDLL("libgomp.so.1")
    levels = openmp.omp_get_max_active_levels()
    openmp.omp_set_max_active_levels(0)
    try:
        assert all(map(torch.equal, first, case.run("cpu", torch.float32)))
    finally:
        openmp.omp_set_max_active_levels(levels)


@pytest.mark.parametrize("case", SMALL, ids=repr)
def test_first_and_second_derivatives(case):
    with nk.use_backend("cpu"):
        assert torch.autograd.gradcheck(case.function, case.inputs())
        assert torch.autograd.gradgradcheck(case.function, case.inputs(), fast_mode=True)


@pytest.mark.parametrize(
    "case",
    [*cases.BLOCKS, *cases.MLPS, *cases.VORTICITIES[2:4], *cases.MACS[:2], *SMALL[-6:]],
    ids=repr,
)
def test_each_gradient_alone(case):
    expected = torch.autograd.grad(case.function(*(inputs := case.inputs())).square().sum(), inputs)
    for index, gradient in enumerate(expected):
        inputs = [t.requires_grad_(i == index) for i, t in enumerate(case.inputs())]
        case.function(*inputs).square().sum().backward()
        torch.testing.assert_close(inputs[index].grad, gradient)


@pytest.mark.parametrize("case", SMALL, ids=repr)
def test_any_strides(case):
    spread = [torch.stack([t, t], -1)[..., 0] for t in case.operands]
    assert torch.equal(case.function(*spread), case.function(*case.operands))


@given(
    shape=st.tuples(st.integers(1, 3), st.integers(1, 40), st.integers(1, 30), st.integers(1, 30)),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    threads=st.integers(1, 3),
)
def test_a_field_moves_its_channels_last(instruction_set, shape, dtype, threads):
    torch.set_num_threads(threads)
    field = torch.randn(shape, dtype=dtype)
    stored = native.cpu_field(field).as_strided([field.numel()], [1])
    assert torch.equal(stored, field.movedim(1, -1).flatten())


@pytest.mark.parametrize("walls", [False, True])
def test_the_tendency_is_minus_the_residual_of_a_still_flow(instruction_set, walls):
    cases.assert_tendency(walls)


def test_fields_without_a_gradient_kernel_leave_the_rest_on_the_kernels():
    psi, forcing = (torch.randn(shape).requires_grad_() for shape in [(2, 3, 1, 5, 6), (5, 6)])

    def gradients():
        scheme = {"factors": (1, 1), "spacing": 1, "dt": 1, "viscosity": 0.1}
        loss = nk.vorticity_loss(psi, forcing=forcing, **scheme).sum()
        return torch.autograd.grad(loss, (psi, forcing))

    with nk.record_backends() as calls:
        found = gradients()
    assert ("vorticity_residual", "cpu") in calls
    assert ("vorticity_residual_backward", "reference") in calls
    with nk.use_backend("reference"):
        torch.testing.assert_close(found, gradients())


def test_callers_on_several_threads_and_in_a_forked_child():
    torch.set_num_threads(2)
    case = cases.block(3, 8, 8, (12, 10), (4, 3))
    expected = case.function(*case.operands)

    def agrees(_=None):
        torch.set_num_threads(2)
        return all(torch.equal(case.function(*case.operands), expected) for _ in range(20))

    with ThreadPoolExecutor(3) as callers:
        assert all(callers.map(agrees, range(3)))
    if native.cpu_extension().thread_source == "own pool" and hasattr(os, "fork"):
        if (child := os.fork()) == 0:  # OpenMP's threads do not survive this, for torch either
            os._exit(not agrees())
        assert os.waitpid(child, 0)[1] == 0


def test_gelu_keeps_the_layout_and_has_a_second_derivative():
    x = torch.randn(2, 3, 4, 5, dtype=torch.float64).permute(0, 3, 1, 2).requires_grad_()
    assert gelu(x).stride() == x.stride()
    assert torch.autograd.gradgradcheck(gelu, x[0, ::2], fast_mode=True)
    for odd in (x[:0], x[0, 0, 0, 0], x.half(), x[:1].expand(3, -1, -1, -1)):
        torch.testing.assert_close(gelu(odd), torch.nn.functional.gelu(odd))


def test_gelu_and_its_slope_point_by_point(instruction_set):
    far = torch.tensor([-1e30, -1e6, -40, 40, 1e6, 1e30])
    x = torch.cat([torch.linspace(-9, 9, 100_001), far]).requires_grad_()
    exact_x = x.detach().double().requires_grad_()
    value, exact = gelu(x), torch.nn.functional.gelu(exact_x)
    value.sum().backward()
    exact.sum().backward()
    assert ((value - exact).abs() <= 3e-7 * x.abs()).all()
    assert (x.grad - exact_x.grad).abs().max() < 4e-7
    assert value[-6:-3].eq(0).all()


@pytest.mark.parametrize("bad", [float("nan"), float("inf"), -float("inf")])
@pytest.mark.parametrize("case", SMALL, ids=repr)
def test_nan_and_inf_propagate(instruction_set, case, bad):
    inputs = case.inputs(torch.float32)
    with torch.no_grad():
        inputs[0][tuple(n // 2 for n in inputs[0].shape)] = bad
    result = case.function(*inputs)
    with nk.use_backend("reference"):
        expected = case.function(*inputs)
    assert not result.isfinite().all()
    assert torch.equal(result.isfinite().flatten(1).all(1), expected.isfinite().flatten(1).all(1))
    assert not torch.autograd.grad(result.square().sum(), inputs)[0].isfinite().all()


@pytest.mark.parametrize(
    "wrong", [{}, {"size": None}, {"size": 1.5}, {"size": [3]}, {"size": 3, "x": 7}]
)
def test_an_entry_refuses_arguments_that_it_does_not_know(wrong):
    x = torch.zeros(3)
    with pytest.raises(ValueError, match="reinstall nstagger"):
        native.call("gelu", x, **{"x": x, "grad": None, "result": x} | wrong)
