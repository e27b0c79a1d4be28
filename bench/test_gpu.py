"""The report of `make test-gpu`, beside the residuals of test_ops.py."""

import copy
import dataclasses
from functools import partial

import pytest
import torch

import nstagger
import nstagger_kernels as nk
from nstagger.analysis.cost import unstaggered
from nstagger.analysis.throughput import USERS_SUITE, Workload, forward, relative_error
from nstagger.runtime.executors import GraphReplay
from tests.kernels import cases

pytestmark = pytest.mark.usefixtures("gpu_only")
ERRORS = {"float32": 1e-5, "tf32": 5e-3, "bfloat16": 5e-2}


def recorded(work):
    with nk.record_backends() as calls:
        work()
    return ", ".join(sorted({backend for _, backend in calls}))


def captured(work):
    replay, key = GraphReplay(lambda _: work(), torch.cuda), torch.zeros((), device="cuda")
    replay(key)
    return partial(replay, key)


@pytest.mark.parametrize("workload", USERS_SUITE, ids=str)
@pytest.mark.parametrize("setting", [*ERRORS, "graphs", "compiled"])
def test_fno(race, benchmark, device, rehearsal, setting, workload):
    """The peer has cuDNN's TF32 on. Its FFT takes no bfloat16, so there it has TF32 throughout."""
    pytest.importorskip("neuralop", reason="needs neuraloperator")
    precision = setting if setting in ERRORS else "float32"
    if rehearsal and workload is not USERS_SUITE[0]:
        pytest.skip("a rehearsal has one shape")
    if rehearsal:
        workload = dataclasses.replace(workload, batch=1, grid=(4, 4), width=4, modes=2)
    x, peer = workload.input(device), workload.peer()
    # On a GPU the peer hands cuFFT spectra that are not Hermitian, and errs at some sizes.
    expected, peer = forward(copy.deepcopy(peer), x.cpu()).to(device), peer.to(device)
    model = nstagger.convert(peer).to(device)
    accelerated = nstagger.accelerate(copy.deepcopy(peer), verbose=False)

    def step(name, model):
        def run():
            model.zero_grad()
            with cases.precision(name, device.type):
                y = model(x)
            with cases.precision("tf32" if name == "tf32" else "float32", device.type):
                y.float().square().mean().backward()
            return y.detach().float()

        return run

    ours, in_place = step(precision, model), step(precision, accelerated)
    rivals = {"eager": step("float32" if precision == "float32" else "tf32", peer)}
    if setting == "compiled":
        rivals["compiled"] = step(precision, torch.compile(peer, dynamic=False))
    if setting == "graphs" and not rehearsal:
        ours, in_place = captured(ours), captured(in_place)
        rivals = {"captured": captured(rivals["eager"])}
    error = max(relative_error(run(), expected) for run in (ours, in_place))
    assert error < ERRORS[precision]
    benchmark.group = f"users' suite, forward + backward, {precision}"
    benchmark.group += ", with the peer compiled too" * (setting == "compiled")
    benchmark.group += ", each as a CUDA graph" * (setting == "graphs")
    seconds = race(ours, accelerate=in_place, **rivals)
    fastest = min(seconds[name] for name in rivals)
    benchmark.extra_info["row"] = {
        "workload": f"{workload}, {workload.modes} modes",
        **{f"{name} peer, ms": 1e3 * seconds[name] for name in rivals},
        "StaggerFNO": fastest / seconds["ours"],
        "accelerate": fastest / seconds["accelerate"],
        "error": f"{error:.0e}",
        "the peer's": f"{relative_error(next(iter(rivals.values()))(), expected):.0e}",
        "back ends": recorded(step(precision, model)),
    }


@pytest.mark.benchmark(group="a block by Triton's DFT and by cuFFT, forward + backward")
@pytest.mark.parametrize(("side", "modes"), [(64, 16), (256, 24), (256, 64), (256, 128)])
def test_routes(race, benchmark, device, rehearsal, side, modes):
    workload = Workload(1, (4, 4), 4, 2) if rehearsal else Workload(4, (side, side), 64, modes)
    width, kept = workload.width, (workload.modes, workload.modes // 2 + 1)
    operands = cases.block(workload.batch, width, width, workload.grid, kept).inputs(
        torch.float32, device
    )
    operands[0] = operands[0].detach().to(memory_format=torch.channels_last).requires_grad_()

    def step(backend):
        with nk.use_backend(backend):
            return torch.autograd.grad(y := nk.fno_block(*operands), operands, y)[0]

    fft = partial(step, "reference" if rehearsal else "cuda")  # the emulator has no cuFFT
    error = relative_error(step("triton"), fft())
    assert error < 1e-5
    seconds = race(partial(step, "triton"), fft=fft)
    benchmark.extra_info["row"] = {
        "layer": f"{workload}, {workload.modes} modes",
        "triton, ms": 1e3 * seconds["ours"],
        "cuda, ms": 1e3 * seconds["fft"],
        "default": recorded(lambda: nk.fno_block(*operands)),
        "error": f"{error:.0e}",
    }


def rollout_of(name, count, device, rehearsal):
    solver = nstagger.load(name, device)
    steps = solver.stepper.steps * (1 if rehearsal else 10)
    return solver, solver.problem.sample(count).to(device), steps


@pytest.mark.benchmark(group="subsolvers in a rollout of ten calls, ms")
@pytest.mark.parametrize(("name", "count"), [("periodic", 1), ("periodic", 16), ("channel", 1)])
def test_executors(race, benchmark, device, rehearsal, name, count):
    if rehearsal and (name, count) != ("periodic", 1):
        pytest.skip("a rehearsal has one shape")
    solver, states, steps = rollout_of(name, count, device, rehearsal)
    batched = partial(solver.rollout, states, steps, steps)
    others = {
        "streams": partial(batched, executor="streams"),
        "batched, as a graph": partial(batched, cuda_graph=True),
        "streams, as a graph": partial(batched, executor="streams", cuda_graph=True),
    }
    others = {} if rehearsal else others  # the emulator has neither
    for other in others.values():
        assert relative_error(other(), batched()) < 1e-3
    seconds = race(batched, **others)
    benchmark.extra_info["row"] = {
        "solver": f"{name}, {count} state(s)",
        "batched": 1e3 * seconds["ours"],
        **{way: 1e3 * seconds[way] for way in others},
    }


@pytest.mark.benchmark(group="the paper's speed-up: the last frame, over the network unstaggered")
@pytest.mark.parametrize("name", ["periodic", "cavity", "periodic256"])
def test_staggering(race, benchmark, device, rehearsal, name):
    if rehearsal and name != "periodic":
        pytest.skip("a rehearsal has one shape")
    solver, state, steps = rollout_of(name, 1, device, rehearsal)
    ours = partial(solver.rollout, state, steps, steps, cuda_graph=not rehearsal)
    plain = partial(
        unstaggered(solver).rollout,
        state,
        *[1 if rehearsal else steps] * 2,
        cuda_graph=not rehearsal,
    )
    assert ours().shape == plain().shape
    seconds = race(ours, plain=plain)
    benchmark.extra_info["row"] = {
        "solver": f"{name}, {steps} steps, both as graphs",
        "staggered, ms": 1e3 * seconds["ours"],
        "unstaggered, ms": 1e3 * seconds["plain"],
        "speed-up": seconds["plain"] / seconds["ours"],
    }
