"""What users do with a GPU, against the same on the CPU."""

import copy
import dataclasses

import pytest
import torch
import torch.distributed as dist

import nstagger
import nstagger_kernels as nk
from nstagger.runtime.loading import shipped_solvers
from nstagger.training.config_files import read_config, read_stages
from nstagger.training.trainer import Trainer

from ..helpers import ROOT, TINY, TINY_CHANNEL
from ..nn.peers import Script
from ..nn.programs import Program
from .process import DEVICE
from .test_kernels import needs_peer
from .test_main_job import command

pytestmark = pytest.mark.gpu
EQUATIONS = sorted(path.stem for path in ROOT.glob("examples/*.toml"))


def assert_near(found, expected, tolerance):
    for ours, theirs in zip(found, expected, strict=True):
        error, size = (ours.detach().cpu() - theirs).norm(), theirs.norm()
        assert error <= tolerance * size, error / size


def assert_same_change(found, expected, tolerance):
    assert_near([found.cpu() - expected[:, :1]], [expected - expected[:, :1]], tolerance)


@pytest.mark.parametrize("name", shipped_solvers())
def test_a_shipped_solver(name):
    solver = nstagger.load(name)
    if name == "channel3d":
        problem = dataclasses.replace(solver.problem, grid=(48, 24, 24))
        solver = nstagger.Solver(solver.stepper.for_problem(problem), problem, solver.info)
    states, steps = solver.problem.sample(1), solver.stepper.steps
    last = min(3 * steps, solver.horizon)
    expected = solver.rollout(states, last, steps)
    solver = solver.to(DEVICE)
    for cuda_graph in (False, DEVICE == "cuda"):
        with nk.without_tf32():
            found = solver.rollout(states.to(DEVICE), last, steps, cuda_graph=cuda_graph)
        assert_same_change(found, expected, 1e-2)


@pytest.mark.parametrize("name", EQUATIONS)
def test_an_equation_is_solved(name):
    problem = read_config(ROOT / f"examples/{name}.toml").problem
    states = problem.sample(2)
    assert_same_change(problem.solve(states.to(DEVICE), 3), problem.solve(states, 3), 1e-3)


@pytest.mark.parametrize("method", ["implicit", "explicit"])
@pytest.mark.parametrize("grid", [(48, 24), (40, 20, 20)], ids=str)
def test_a_channel_is_solved(grid, method):
    states = (problem := nstagger.problems.Channel(grid)).sample(2)
    found = problem.solve(states.to(DEVICE), 2, method=method)
    assert_same_change(found, problem.solve(states, 2, method=method), 1e-2)


@pytest.mark.parametrize("cuda_graph", [False, True])
@pytest.mark.parametrize("name", ["channel", "channel-lordnet", "tunnel"])
def test_a_pool_trains(name, cuda_graph):
    small = {"data.trajectories": 8, "training.batch": 2}
    gentle = {"training.learning_rate": 1e-5, "training.start_from": name}
    *_, config = read_stages(name, small | gentle)
    losses = []
    for device in ("cpu", DEVICE):
        trainer = Trainer(config, torch.device(device), cuda_graph=cuda_graph and device == "cuda")
        trainer.start_from(name)  # so that no flow is lost, which a GPU notices later
        trainer.prepare_data()
        with nk.without_tf32():
            losses.append(torch.stack([trainer.step() for _ in range(12)]).cpu())
    torch.testing.assert_close(*losses, rtol=0.1, atol=0)


@pytest.mark.parametrize("graph", [(), ("--cuda-graph",)], ids=["eager", "graph"])
def test_an_equation_trains_and_is_evaluated(tmp_path, graph):
    options = "--out", tmp_path / "run", "--set", "training.steps=60", *graph
    command("train", ROOT / "examples/burgers.toml", *options)
    assert command("evaluate", tmp_path / "run", "--count", 2, "--no-speed")
    solver = nstagger.load(tmp_path / "run")
    truth = solver.problem.solve(states := solver.problem.sample(4), 20, 20)
    assert_same_change(solver.rollout(states, 20, 20), truth, 0.5)


@pytest.mark.parametrize("config", [TINY, TINY_CHANNEL], ids=["periodic", "channel"])
def test_a_run_moves_between_devices(tmp_path, config):
    nstagger.train(config, tmp_path, overrides={"training.steps": 10})
    for device, steps in (DEVICE, 20), ("cpu", 30):
        more = {"training.steps": steps}
        solver = nstagger.train(config, tmp_path, overrides=more, resume=True, device=device)
        assert (solver.info["steps"], solver.info["device"]) == (steps, device)


def test_a_rank_under_nccl(tmp_path):
    device = torch.device(DEVICE, 0)
    dist.init_process_group("nccl", f"file://{tmp_path}/store", rank=0, world_size=1)
    try:
        settings = {"overrides": {"training.optimizer": "adam"}, "device": device}
        solver = nstagger.train(TINY, tmp_path / "ranks", group=dist.group.WORLD, **settings)
        states = solver.problem.sample(2).to(device)
        found = solver.rollout(states, 12, 3, group=dist.group.WORLD)
    finally:
        dist.destroy_process_group()
    expected = nstagger.train(TINY, tmp_path / "alone", **settings).rollout(states, 12, 3)
    assert_same_change(found, expected.cpu(), 1e-3)


def test_every_family_agrees_with_the_reference():
    assert set(nk.check_kernels(DEVICE).values()) == {"agrees"}


def results(model, x):
    outputs = model(x := x.clone().requires_grad_())
    outputs = outputs if isinstance(outputs, tuple) else (outputs,)
    loss = sum(y.sin().sum() for y in outputs)
    gradients = torch.autograd.grad(loss, [x, *model.parameters()], materialize_grads=True)
    return outputs[0], torch.cat([each.abs().flatten() for each in gradients])


def assert_accelerated(plain, x, tolerance):
    plain, x = plain.to(DEVICE), x.to(DEVICE)
    fast = nstagger.accelerate(copy.deepcopy(plain), verbose=False)
    with nk.without_tf32():
        torch.manual_seed(1)
        expected = [each.detach().cpu() for each in results(plain, x)]
        torch.manual_seed(1)
        with nk.record_backends() as calls:
            assert_near(results(fast, x), expected, tolerance)
    assert {"triton", "cuda"} & {backend for _, backend in calls}, calls


@pytest.mark.parametrize("seed", range(6))
def test_a_random_program_is_accelerated(seed):
    plain = Program(seed)
    for habit in plain.habits():
        habit.mends_torch = True
    assert_accelerated(plain, torch.randn(plain.shape).double(), 1e-7)


class GriddedScript(Script):
    def forward(self, x):
        return self.on_grid(x[..., :2], x[..., 2:])


@pytest.mark.parametrize("padding", [0, 9])
def test_a_script_is_accelerated(padding):
    plain = GriddedScript(padding=padding, width=32, modes=12)
    assert_accelerated(plain, torch.randn(4, 64, 64, 4), 1e-4)


@needs_peer
@pytest.mark.parametrize(
    "options",
    [{}, {"factorization": "tucker", "rank": 0.4}, {"norm": "group_norm", "domain_padding": 0.25}],
    ids=["default", "tucker", "normed"],
)
def test_a_peers_model_is_accelerated(options):
    from neuralop.models import FNO

    assert_accelerated(FNO((12, 12), 3, 1, 32, **options), torch.randn(4, 3, 32, 32), 1e-4)
