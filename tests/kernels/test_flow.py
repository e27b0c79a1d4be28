"""The explicit steps: the reference against the residuals, and the C++ against the reference."""

import threading

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import nstagger_kernels as nk
from nstagger_kernels.flow import each_flow, ops, poisson, reference, solids
from nstagger_kernels.flow.reference import Box, Fluid
from nstagger_kernels.mac.reference import curl

PRECISIONS = {torch.float32: 2e-4, torch.float64: 1e-11}


def channel(grid, dtype=torch.float64, sharp=True, specks=0.08, seed=0):
    """A rough flow among specks, some of which join the frame."""
    random = torch.Generator().manual_seed(seed)
    solid = torch.ones(grid, dtype=torch.bool)
    solid[solids.interior(grid)] = (torch.rand(grid, generator=random) < specks)[
        solids.interior(grid)
    ]
    if specks:
        solid[5:8, 4:7] = True
    labels = torch.from_numpy(ndimage.label(solid)[0])
    ghosts = torch.zeros(2, *grid)
    for c in range(2):
        ghosts[c][solids.interior(grid)] = (
            0.75 * (solid & solid.roll(-1, 1 - c))[solids.interior(grid)]
        )
    psi = 0.3 * torch.arange(grid[1]) + 0.1 * torch.randn(grid, generator=random)
    psi = psi.to(dtype)
    return psi, psi.new_tensor(0.25), solids.outline_of(labels, ghosts if sharp else None, psi)


def duct(grid, dtype=torch.float64):
    random = torch.Generator().manual_seed(0)
    potential = torch.zeros(3, *grid, dtype=dtype)
    potential[:, 6:-5, 4:-3, 4:-3] = (
        0.1 * torch.randn(3, *grid, generator=random)[:, 6:-5, 4:-3, 4:-3]
    )
    fields = torch.cat([curl(potential, 3), 0.01 * torch.randn(1, *grid, generator=random)])
    fields[0] += 0.3
    solid = torch.zeros(3, *grid, dtype=torch.bool)
    solid[:, 6:7, 4:5, 4:6] = True
    solid[2, :, :, grid[2] - 3] = False
    faces = solid.flatten().nonzero()[:, 0]
    velocity = torch.full((len(faces),), 0.05, dtype=dtype)
    return fields, fields.new_tensor(0.25), solids.HeldFaces(faces, velocity, 20 * velocity)


def cavity(side, dtype=torch.float64):
    wave = torch.linspace(0, torch.pi, side, dtype=dtype).sin().square()
    noise = torch.randn(side, side, generator=torch.Generator().manual_seed(0))
    psi = wave[:, None] * wave * (0.1 + 0.02 / side * noise)
    return nk.stencils.zero_walls(psi), Box(1 / (side - 1), 0.1 / side, 1.0)


def with_gradients(advance, *operands):
    """The results, and the gradients of a fixed sum of those that have one."""
    operands = [x.clone().requires_grad_() for x in operands]
    results, random = advance(*operands), torch.Generator().manual_seed(1)
    total = sum((x * torch.randn(x.shape, generator=random)).sum() for x in results[:-1])
    return [x.detach() for x in (*results, *torch.autograd.grad(total, operands))]


def assert_native_agrees(op, dtype, run):
    with nk.record_backends() as calls:
        found = run()
    assert set(calls) == {(op, "cpu")}
    with nk.use_backend("reference"):
        expected = run()
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.shape == theirs.shape
        assert (ours - theirs).norm() <= PRECISIONS[dtype] * (theirs.norm() + 1e-2)


def test_the_influence_matrix_is_the_poisson_solve():
    nodes, source = torch.tensor([[0, 0], [3, 4], [6, 1]]), torch.zeros(7, 5).double()
    source[3, 4] = 1
    field = poisson.solve(source, True)
    framed = torch.nn.functional.pad(field, (1, 1, 1, 1))
    torch.testing.assert_close(-nk.stencils.laplacian(framed, 1)[1:-1, 1:-1], source)
    torch.testing.assert_close(poisson.influence(nodes, (7, 5))[1], field[*nodes.T])


def test_the_channels_rate_leaves_a_residual_that_a_pressure_removes():
    psi, outflow, outline = channel((22, 15), sharp=False)
    rate, _ = reference.channel_rate(psi, outflow, outline, Fluid(0.05))
    frames = torch.stack([psi - rate / 2, psi + rate / 2])[None, :, None, None]
    none = torch.zeros(1, 1, 2, 22, 15).double()
    lanes, scheme = torch.cat([frames, 0 * frames], 3), {"dt": 1, "density": 1, "viscosity": 0.05}
    u, v = nk.mac_residual(lanes, none, none, factors=(1, 1), **scheme)[0, 0]
    swirl = torch.zeros_like(psi)
    swirl[5:-5, 3:-3] = (u.roll(1, 1) - u + v - v.roll(1, 0))[5:-5, 3:-3]
    on_solids = swirl.flatten()[outline.solid]
    assert swirl.flatten().index_fill(0, outline.solid, 0).abs().max() < 1e-12
    around_each = torch.zeros(100).double().index_add(0, outline.level_of, on_solids)
    assert around_each[1:].abs().max() < 1e-12 < 1e-3 < on_solids.abs().max()


def test_the_cavitys_steps_zero_its_residual_at_second_order():
    psi, box = cavity(12)
    scheme, errors = {"factors": (1, 1), **box._asdict()}, []
    for dt in (0.004, 0.002):
        with nk.use_backend("reference"):
            frames = torch.stack([psi, ops.advance_cavity(psi, box, dt)[0]])[None, :, None]
        errors.append(nk.vorticity_residual(frames, dt=dt, **scheme).norm())
    assert 3.8 < errors[0] / errors[1] < 4.2


def assert_channel_steps(grid, dtype, sharp, conservative, specks):
    psi, outflow, outline = channel(grid, dtype, sharp, specks)

    def advance(*operands):
        return ops.advance_channel(*operands, outline, Fluid(0.05, conservative), 5.0)

    assert_native_agrees("channel_flow", dtype, lambda: with_gradients(advance, psi, outflow))


@settings(max_examples=10)
@given(
    st.tuples(st.integers(14, 70), st.integers(10, 60)),
    st.sampled_from(list(PRECISIONS)),
    st.booleans(),
    st.booleans(),
    st.sampled_from([0, 0.08]),
)
def test_channel_steps_and_their_gradients(grid, dtype, sharp, conservative, specks):
    assert_channel_steps(grid, dtype, sharp, conservative, specks)


def assert_cavity_steps(side, dtype):
    psi, box = cavity(side, dtype)

    def advance(start):
        return ops.advance_cavity(start, box, 8 / side)

    assert_native_agrees("cavity_flow", dtype, lambda: with_gradients(advance, psi))


@settings(max_examples=10)
@given(st.integers(4, 70), st.sampled_from(list(PRECISIONS)))
def test_cavity_steps_and_their_gradients(side, dtype):
    assert_cavity_steps(side, dtype)


def assert_duct_steps(grid, dtype, conservative):
    operands = *duct(grid, dtype), Fluid(0.05, conservative), 1.5
    assert_native_agrees("duct_flow", dtype, lambda: ops.advance_duct(*operands))


@settings(max_examples=8)
@given(
    st.tuples(st.integers(13, 20), st.integers(9, 42), st.integers(10, 42)),
    st.sampled_from(list(PRECISIONS)),
    st.booleans(),
)
def test_duct_steps(grid, dtype, conservative):
    assert_duct_steps(grid, dtype, conservative)


@pytest.mark.parametrize("lines", [2, 32, 33, 34, 65, 66, 100])
def test_a_plane_is_solved_wherever_its_last_strip_ends(lines):
    assert_cavity_steps(lines + 2, torch.float64)
    assert_channel_steps((max(lines, 4) + 10, 13), torch.float64, True, False, 0.08)


@pytest.mark.parametrize("line", [31, 32, 33, 70, 98])
def test_a_lone_body_is_held_on_a_seam_and_beside_it(line):
    psi, outflow, _ = channel((110, 14), specks=0)
    labels = torch.ones(110, 14).long()
    labels[solids.interior(labels.shape)], labels[5 + line, 6:8] = 0, 2
    operands = psi, outflow, solids.outline_of(labels, None, psi), Fluid(0.05), 2.0
    assert_native_agrees("channel_flow", torch.float64, lambda: ops.advance_channel(*operands))


def test_second_derivatives_match_finite_differences():
    psi, outflow, outline = channel((14, 10))
    stream, box = cavity(6)
    for advance, operands in (
        (lambda *x: ops.advance_channel(*x, outline, Fluid(0.05), 1.0)[:2], (psi, outflow)),
        (lambda x: ops.advance_cavity(x, box, 0.2)[0], (stream,)),
    ):
        operands = [x.requires_grad_() for x in operands]
        assert torch.autograd.gradgradcheck(advance, operands, fast_mode=True)


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


@pytest.mark.usefixtures("three_threads")
def test_small_flows_run_side_by_side_unless_they_need_the_callers_thread():
    states, together = torch.zeros(3, 1, 8, 8), threading.Barrier(3, timeout=60)
    assert sorted(each_flow(lambda _: together.wait(), range(3), states, True)) == [0, 1, 2]

    def threads_of(given):
        return set(each_flow(lambda _: threading.get_ident(), range(3), given, True))

    assert threads_of(states.clone().requires_grad_()) == {threading.get_ident()}
    with nk.use_backend("reference"):
        assert threads_of(states) == {threading.get_ident()}


@pytest.mark.usefixtures("three_threads")
def test_one_flows_error_ends_the_others():
    (psi, box), began, ended = cavity(32, torch.float32), threading.Event(), []

    def advance(number):
        if not number:
            began.wait(60)
            raise ValueError("the first")
        began.set()
        ended.append(ops.advance_cavity(psi, box, 1e5))  # several seconds

    with pytest.raises(ValueError, match="the first"):
        each_flow(advance, range(2), torch.zeros(2, 1, 32, 32), True)
    assert not ended


def test_threads_share_a_large_grid_and_repeat_their_results():
    psi, outflow, outline = channel((330, 151), torch.float32, specks=0.002)
    stream, box = cavity(225, torch.float32)
    pipe = duct((40, 37, 35), torch.float32)

    def run(count):
        before = torch.get_num_threads()
        torch.set_num_threads(count)
        try:
            return [
                *with_gradients(
                    lambda *x: ops.advance_channel(*x, outline, Fluid(0.05), 5.0), psi, outflow
                ),
                *with_gradients(lambda x: ops.advance_cavity(x, box, 0.03), stream),
                *ops.advance_duct(*pipe, Fluid(0.05), 2.0),
            ]
        finally:
            torch.set_num_threads(before)

    for alone, shared, again in zip(run(1), run(3), run(3), strict=True):
        assert (alone - shared).norm() <= PRECISIONS[torch.float32] * alone.norm()
        assert torch.equal(shared, again)


@pytest.mark.parametrize("cell_reynolds", [0.1, 16, 25, 50, 80])
def test_the_cavitys_longest_steps_are_stable(cell_reynolds):
    box, duration = Box(1 / 24, 1 / 24 / cell_reynolds, 1.0), min(cell_reynolds, 30)
    long, short = (ops.advance_cavity(torch.zeros(25, 25), box, duration, s)[0] for s in (1, 0.3))
    assert (long - short).norm() < 5e-3 * short.norm()


def test_a_long_run_takes_several_calls_and_lands(monkeypatch):
    psi, outflow, outline = channel((20, 14))
    whole, _, log = ops.advance_channel(psi, outflow, outline, Fluid(0.05), 40.0)
    monkeypatch.setattr(ops, "_MOST_STEPS_A_CALL", 3)
    assert torch.equal(ops.advance_channel(psi, outflow, outline, Fluid(0.05), 40.0)[0], whole)
    assert len(log) > 6
    assert log[:, 0].sum() == pytest.approx(40.0)


@pytest.mark.parametrize("backend", ["cpu", "reference"])
@pytest.mark.parametrize("value", [torch.nan, torch.inf, 1e30])
def test_a_flow_that_is_out_of_bounds_is_refused(backend, value):
    psi, outflow, outline = channel((20, 14), torch.float32)
    psi[10, 8] = value
    with nk.use_backend(backend), pytest.raises(ValueError, match=r"blows up|would need over"):
        ops.advance_channel(psi, outflow, outline, Fluid(0.05), 5.0)


def test_operands_that_do_not_fit_are_refused():
    psi, outflow, outline = channel((20, 14))
    with pytest.raises(ValueError, match="made for 20x14"):
        ops.advance_channel(psi[1:], outflow, outline, Fluid(0.05), 1.0)
    with pytest.raises(TypeError, match="outline"):
        ops.advance_channel(psi.float(), outflow.float(), outline, Fluid(0.05), 1.0)
    with pytest.raises(ValueError, match="duration"):
        ops.advance_channel(psi, outflow, outline, Fluid(0.05), -1.0)
    fields, outflow, held = duct((14, 10, 10))
    with pytest.raises(ValueError, match="beyond the grid"):
        ops.advance_duct(fields, outflow, held._replace(faces=held.faces + 4000), Fluid(0.05), 1.0)
