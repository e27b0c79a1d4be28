"""The public time step, users' own networks and equations, and the layering."""

import ast
import dataclasses
import re
import warnings

import pytest
import torch
from torch import nn

import nstagger
import nstagger_kernels
from nstagger.nn import registry
from nstagger.problems import Cavity, Channel, Periodic
from nstagger.problems.legacy import FormerProblem
from nstagger.stepping.exchange import ExchangeStepper

from .helpers import ROOT, TINY

STORED = ROOT / "tests/io/version1"
pytestmark = pytest.mark.filterwarnings("ignore::nstagger.OutOfRangeWarning")
each_kind = pytest.mark.parametrize("name", ["run", "channel", "mesh", "unet", "lordnet"])


@each_kind
def test_a_stepper_is_one_call_of_the_rollout_and_has_the_right_gradient(name):
    solver = nstagger.load(STORED / name)
    stepper, states = solver.stepper, solver.problem.sample(2)
    assert isinstance(stepper, nstagger.Stepper)
    later = solver.rollout(states, stepper.steps, stepper.steps)[:, 1]
    with torch.no_grad():
        assert torch.equal(stepper(states), later)
    torch.testing.assert_close(stepper(states), later)  # for gradients, other kernels run
    states, flow = states.double(), slice(solver.problem.flow_channels)
    direction, weights = torch.zeros_like(states), torch.randn_like(states)
    direction[:, flow] = states[:, flow].std() * torch.randn_like(states[:, flow])

    def measured(x):
        return (stepper.double()(stepper(x)) * weights).sum()

    (gradient,) = torch.autograd.grad(measured(states.requires_grad_()), states)
    slope = (measured(states + 1e-7 * direction) - measured(states - 1e-7 * direction)) / 2e-7
    assert (gradient * direction).sum().item() == pytest.approx(slope.item(), rel=1e-4)


def test_a_rollout_says_that_it_keeps_no_gradient(tiny_solver):
    with pytest.warns(UserWarning, match="solver.stepper") as caught:
        tiny_solver.rollout(tiny_solver.problem.sample(1).requires_grad_(), 4)
    assert len(caught) == 1
    with pytest.raises(ValueError, match=r"channels come last.*movedim\(-1, 1\)"):
        tiny_solver.stepper(torch.zeros(1, 16, 16, 1))


@pytest.mark.parametrize(
    ("name", "subgrid"), [("channel", None), ("channel", (0, 0)), ("run", (1, 0)), ("run", None)]
)
def test_frames_that_are_handed_out_may_be_changed(name, subgrid):
    solver = nstagger.load(STORED / name)
    states = solver.problem.sample(1)
    start, expected = states.clone(), solver.rollout(states, 8, subgrid=subgrid)
    solved = solver.problem.solve(states, 3)
    for frames, wanted in (
        (solver.stream(states, 8, subgrid=subgrid), expected),
        (solver.problem.frames_at(states, range(4)), solved),
    ):
        for frame, true in zip(frames, wanted.unbind(1), strict=True):
            assert torch.equal(frame, true)
            frame.zero_()
    assert torch.equal(states, start)


@each_kind
def test_torchs_default_dtype_changes_nothing(name, tmp_path):
    solver = nstagger.load(STORED / name)
    expected = solver.rollout(solver.problem.sample(1), 4)
    torch.set_default_dtype(torch.float64)
    try:
        solver = nstagger.load(STORED / name)
        torch.testing.assert_close(solver.rollout(solver.problem.sample(1), 4), expected)
        config = solver.info["config"]
        trained = nstagger.train(config, tmp_path, overrides={"training.steps": 1})
    finally:
        torch.set_default_dtype(torch.float32)
    assert {tensor.dtype for tensor in trained.stepper.parameters()} == {torch.float32}


@pytest.mark.parametrize("base", [Periodic(16), Cavity(12, 1e-2, spin_up=0.1)], ids=repr)
def test_a_subclass_with_its_own_residual_is_solved_and_trained_on_that(base):
    @dataclasses.dataclass(frozen=True)
    class Sourced(type(base)):
        def residual(self, frames):
            return super().residual(frames) - 2.0

    class Renamed(type(base)):
        pass

    problem, states = Sourced(**dataclasses.asdict(base)), base.sample(1).double()
    frames, plain = problem.solve(states, 3), base.solve(states, 3)
    assert problem.residual(frames).abs().max() < 1e-6
    layout = nstagger.Stagger(nn.Identity(), (1, 1))
    assert problem.lane_loss(plain[:, :, None], layout).mean().item() == pytest.approx(4)
    assert Renamed.march is type(base).march


def test_a_channel_with_another_residual_must_bring_its_own_solver():
    class Porous(Channel):
        def residual(self, frames):
            return super().residual(frames) + 1

    problem = Porous((40, 20))
    with pytest.raises(NotImplementedError, match="Porous must define march"):
        problem.solve(problem.sample(1), 1)


def test_states_outside_the_range_of_training_get_a_warning():
    solver = nstagger.load(STORED / "channel")
    with pytest.warns(nstagger.OutOfRangeWarning, match="inflow is 0.45, outside.* 0.2 to 0.4"):
        solver.rollout(solver.problem.start("block", 0.45), 0)
    assert "at rest" in Cavity().unfamiliar(torch.zeros(1, 1, 64, 64))[0]
    with warnings.catch_warnings(action="error"):
        solver.rollout(solver.problem.start("block", 0.4), 0)
    assert Cavity().unfamiliar(Cavity().sample(8)) == []


def test_an_abstract_problem_is_not_offered():
    with pytest.raises(ValueError, match="periodic") as refusal:
        nstagger.train({"problem": {"name": "wave"}}, "unused")
    assert "sceneproblem" not in str(refusal.value)


class Tiny(nn.Conv2d):
    def __init__(self, in_channels, out_channels, kernel=1):
        super().__init__(in_channels, out_channels, kernel, padding="same")


def test_a_registered_network_trains_saves_and_loads(tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "_KINDS", dict(registry._KINDS))
    config = {
        "problem": {"name": "periodic", "grid": 8},
        "model": {"network": "tiny", "temporal_factor": 2, "options": {"kernel": 3}},
        "data": {"trajectories": 2, "horizon": 4},
        "training": {"steps": 3},
    }
    nstagger.nn.register_network("tiny", Tiny)
    with pytest.raises(ValueError, match="did you mean 'kernel'"):
        nstagger.train(config, tmp_path, overrides={"model.options.kernal": 3})
    with pytest.warns(UserWarning, match="does not apply to the network 'tiny'"):
        solver = nstagger.train(config, tmp_path, overrides={"model.hidden_channels": 3})
    states = solver.problem.sample(1)
    assert solver.model.subsolvers[0].kernel_size == (3, 3)
    assert torch.equal(nstagger.load(tmp_path).rollout(states, 4), solver.rollout(states, 4))
    assert nstagger.evaluate(solver, count=1)["gmacs"]["one lane"] == pytest.approx(2 * 16 * 54e-9)
    del registry._KINDS["tiny"]
    with pytest.raises(ValueError, match=r"register_network\('tiny', YourClass\)"):
        nstagger.load(tmp_path)
    with pytest.raises(ValueError, match="other than"):
        nstagger.nn.register_network("fno", Tiny)


def test_python_gets_what_the_command_prints(run, tiny_run, tiny_solver):
    printed = run("evaluate", tiny_run, "--count", 2, "--no-speed")
    assert printed == f"{nstagger.evaluate(tiny_solver, count=2)}\n"


def test_a_programming_error_is_not_passed_off_as_bad_input(run, monkeypatch):
    monkeypatch.setattr(Periodic, "sample", lambda *_: len(3))
    assert re.match(r"error: unexpected TypeError.*NSTAGGER_TRACEBACK", run("solve", TINY, code=1))


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from ((node.level, node.module or "", alias.name) for alias in node.names)


def test_general_layers_name_no_equation_and_no_private_kernel_name():
    package = ROOT / "python/nstagger"
    equations = {"Cavity", "Channel", "Diffusion", "MeshDiffusion", "Periodic"}
    experiments = {"control.py": {"Channel"}, "advice.py": {"Diffusion"}}
    for path in package.rglob("*.py"):
        for _, module, name in imports(path):
            if "problems" not in path.parts:
                assert name not in equations - experiments.get(path.name, set()), path
            if module.startswith("nstagger_kernels"):
                part = module.partition(".")[2]
                assert part in nstagger_kernels.__all__, path
                assert name in getattr(nstagger_kernels, part).__all__, path


def test_general_layers_use_no_former_member_of_a_problem_and_no_flag_of_a_channel():
    former = {name for name in vars(FormerProblem) if name[0] != "_"}
    assert {"predictable", "triangles", "march"} < former
    for path in (ROOT / "python/nstagger").rglob("*.py"):
        text = path.read_text()
        if path.name != "legacy.py":
            assert not former & set(re.findall(r"problem\.(\w+)", text)), path
        if not {"problems", "channel.py", "control.py"} & set(path.parts):
            assert not re.search(r"reynolds|obstacle|forces\.csv", text), path


@pytest.mark.parametrize("package", ["nstagger_kernels", "python/nstagger/problems"])
def test_a_package_has_no_import_circle(package):
    import graphlib

    root, graph = ROOT / package, {}
    for path in root.rglob("*.py"):
        bases = (
            (path.parents[level - 1] / module.replace(".", "/"), name)
            for level, module, name in imports(path)
            if level
        )
        graph[path] = {
            p
            for base, name in bases
            for p in (base.with_suffix(".py"), base / f"{name}.py")
            if p.is_file()
        }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > 20


@pytest.mark.parametrize("factors", [(1, 1), (2, 3), (4, 1)])
def test_exchanged_inputs_are_averages_and_neighbours_on_the_fine_grid(factors):
    problem, extra = nstagger.problems.Channel((48, 24)), ["averages", "neighbours"]
    stepper = ExchangeStepper(nstagger.Stagger(torch.nn.Identity(), factors), problem, extra)
    flow, scene = problem.sample(2).tensor_split([2], 1)
    mean = own = problem.network_inputs(flow, scene[:, None], extra)
    windows = {1: [1], 2: [1, 2, 1], 3: [1, 1, 1], 4: [1, 2, 2, 2, 1]}
    for axis, factor in enumerate(factors, 2):
        shifted = enumerate(windows[factor], -(factor // 2))
        mean = sum(w * mean.roll(step, axis) for step, w in shifted) / sum(windows[factor])
    near = [own.roll(step, axis) for axis in (2, 3) if factors[axis - 2] > 1 for step in (1, -1)]
    found = stepper.model.merge(stepper._input_lanes(own))
    torch.testing.assert_close(found, torch.cat([own, mean, *near], 1))
