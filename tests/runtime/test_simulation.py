"""One loop for networks and methods, and the settings of a run."""

import pytest
import torch

import nstagger
from nstagger import Simulation

from ..helpers import ROOT, TINY

pytestmark = pytest.mark.filterwarnings("ignore::nstagger.OutOfRangeWarning")
each_engine = pytest.mark.parametrize("kind", ["network", "method"])


def engine_and_rollout(kind):
    solver = nstagger.load(ROOT / "tests/io/version1/channel")
    if kind == "network":
        return solver, solver.rollout
    return solver.problem.methods()["implicit"], solver.problem.solve


@each_engine
def test_it_gives_the_wanted_frames_and_its_gauge_sees_every_step(kind):
    engine, rollout = engine_and_rollout(kind)
    start = engine.problem.start("box", 0.3)
    simulation, every_step = Simulation(engine, start, 7, 3), rollout(start, 6)
    assert torch.equal(torch.stack(list(simulation), 1), every_step[:, ::3])
    assert simulation.step == 6
    drag = engine.problem.forces(every_step)[0, :, 0]
    assert simulation.readings().columns["drag_force"] == pytest.approx(drag.numpy(), rel=1e-4)


@each_engine
def test_it_goes_on_in_a_changed_scene_and_past_one_that_is_refused(kind):
    engine, rollout = engine_and_rollout(kind)
    problem = engine.problem
    first, other = (problem.start(name, 0.3, seed=2) for name in ("block", "cylinder"))
    simulation, scene = Simulation(engine, first, every=2), other[:, problem.flow_channels :]
    next(simulation), next(simulation)
    for bad, message in ((scene[:, 1:], "have shape"), (0 * scene, "on the frame")):
        with pytest.raises(ValueError, match=message):
            simulation.change(bad)
    before = next(simulation)
    assert torch.equal(before, rollout(first, 4)[:, 4])
    simulation.change(scene)
    changed = problem.adapter.as_states(before[:, : problem.flow_channels], scene)
    assert torch.equal(next(simulation), rollout(changed, 2)[:, 2])
    assert (simulation.step, len(simulation.readings().columns["step"])) == (6, 2)


def test_the_command_takes_a_method(run):
    usual, explicit = (
        nstagger.read_fields(run("solve", TINY, "--steps", 4, *flags, "--json")["files"][0])
        for flags in ((), ("--method", "explicit"))
    )
    assert 0 < (usual - explicit).norm() < 1e-3 * usual.norm()
    assert "implicit" in run("solve", TINY, "--method", "magic", code=1)


def test_settings_of_a_run_are_given_to_load_and_to_the_commands(run):
    usual, loose = nstagger.load("tunnel"), nstagger.load("tunnel", tolerance=1, line_search=False)
    assert (usual.stepper.tolerance, loose.stepper.tolerance) == (7e-4, 1)
    start = usual.problem.start("block", 0.3)
    frames = [solver.rollout(start, 2, 2) for solver in (usual, loose)]
    assert not torch.equal(*frames)
    flags = "--obstacle", "block", "--inflow", 0.3, "--steps", 2, "--every", 2, "--no-audit"
    found = run("simulate", "tunnel", *flags, "--tolerance", 1, "--no-line-search", "--json")
    assert torch.equal(nstagger.read_fields(found["files"][0]), frames[1])
    assert "does not apply" in run("evaluate", "periodic", "--passes", 2, code=1)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("tunnel", {"tolerence": 1.0}, "did you mean 'tolerance'"),
        ("tunnel", {"passes": 1}, "at least 2"),
        ("tunnel", {"tolerance": -1}, "tolerance must be"),
        ("tunnel", {"line_search": "no"}, "true or false"),
        ("channel-lordnet", {"passes": 2}, "trained to run once"),
    ],
)
def test_bad_settings_of_a_run(name, settings, message):
    with pytest.raises(ValueError, match=message):
        nstagger.load(name, **settings)


def test_a_problem_without_given_channels_has_none_to_change():
    problem = nstagger.problems.Periodic(16)
    with pytest.raises(ValueError, match="no given channels"):
        nstagger.Simulation(problem, states := problem.sample(1)).change(states)
