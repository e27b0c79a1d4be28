"""The commands on flows around obstacles."""

import numpy as np
import pytest
import torch
from PIL import Image

import nstagger
from nstagger.analysis import control
from nstagger.problems import Channel
from nstagger.problems.channel import wakes

from .helpers import TINY_CHANNEL


@pytest.fixture(scope="module")
def channel_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("channel") / "run"
    nstagger.train(TINY_CHANNEL, folder)
    return folder


def test_an_obstacle_from_an_image_is_simulated_stored_and_drawn(run, channel_run, tmp_path):
    picture = Image.new("L", (48, 24), "white")
    picture.paste(0, (14, 8, 19, 13))
    picture.save(tmp_path / "wing.png")
    options = "--obstacle", "wing.png", "--inflow", 0.3, "--steps", 4, "--every", 2, "--json"
    files = run("simulate", channel_run, *options, "--compare")["files"]
    solver, frames = nstagger.load(channel_run), nstagger.read_fields(files[0])
    assert torch.equal(frames, solver.rollout(solver.problem.start("wing.png", 0.3), 4, 2))
    assert (frames[0, -1, 2] == 2).nonzero()[[0, -1]].tolist() == [[14, 11], [18, 15]]
    assert Image.open(files[2]).n_frames == 3
    again = run("simulate", channel_run, "--states", files[0], "--steps", 4, "--every", 4, "--json")
    assert torch.equal(nstagger.read_fields(again["files"][0])[:, -1], frames[:, -1])


def test_forces_are_printed_drawn_and_written(run, tmp_path):
    ends = "--set", "problem.inlet=parabolic", "--set", "problem.outlet=open"
    options = "--obstacle", "block", "--reynolds", 60, "--steps", 6, "--every", 3
    out = run("solve", TINY_CHANNEL, *ends, *options, "--method", "implicit", "--out", "block")
    problem = Channel((48, 24), inlet="parabolic", outlet="open")
    state = problem.start("block", reynolds=60)
    height = int((state[0, 2] == 2).any(0).sum())
    drag = problem.forces(problem.solve(state, 6))[0, :, 0]
    coefficient = 2 * drag[3:].mean().item() / (4 * (60 / 40 / height) ** 2 * height)
    assert "Reynolds number 60," in out
    assert float(out.split("drag coefficient ")[1].split(",")[0]) == pytest.approx(
        coefficient, 0.01
    )
    table = np.genfromtxt(tmp_path / "block/forces.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["drag_force"], drag, rtol=1e-4)
    assert (tmp_path / "block/forces.png").exists()
    assert nstagger.read_fields(tmp_path / "block/frames.npz").shape[1] == 3
    report = run("solve", TINY_CHANNEL, *ends, *options, "--json")
    assert report["forces"]["drag"] == pytest.approx(coefficient, 0.02)
    frames = problem.solve(state, 6, 3, method="explicit")
    assert torch.equal(nstagger.read_fields(tmp_path / report["files"][0]), frames)


@pytest.mark.filterwarnings("ignore::nstagger.OutOfRangeWarning")
def test_a_run_that_diverges_keeps_its_frames(run, tiny_solver, tmp_path):
    tiny_solver.stepper.increment_scale.mul_(-3)
    tiny_solver.save(tmp_path / "wild.safetensors")
    with pytest.raises(nstagger.RolloutError) as caught:
        tiny_solver.rollout(tiny_solver.problem.sample(1), 4000, 4)
    options = "--steps", 4000, "--every", 4, "--no-compare", "--out", "wild"
    message = run("simulate", "wild.safetensors", *options, code=1)
    assert f"frame {caught.value.step} " in message
    assert torch.equal(nstagger.read_fields(tmp_path / "wild/frames.npz"), caught.value.frames)


def test_a_solid_channel_is_solved_and_drawn_in_slices(run, tmp_path):
    options = "--obstacle", "ball", "--steps", 1, "--format", "vtk", "--json"
    report = run("solve", "channel3d", "--set", "problem.grid=[40,20,20]", *options)
    assert report["backends"] == ["cpu"]
    assert [(tmp_path / name).stat().st_size > 50 for name in report["files"]] == [True] * 6


def test_evaluate_states_its_window_and_both_losses(run, channel_run, tmp_path):
    options = "--steps", 8, "--count", 2, "--inflow", 0.3
    out = run("evaluate", channel_run, *options, "--out", "curves")
    for expected in ("steps 3 to 8", "0.30", "boundary", "pipe, mean", "GMACs", "its gradient"):
        assert expected in out
    assert (tmp_path / "curves/errors.png").exists()
    found = run("evaluate", channel_run, *options, "--no-classical", "--json")["scenes"]
    solver = nstagger.load(channel_run)
    frames = solver.rollout(Channel((48, 24), inflow=(0.3, 0.3), scenes=("pipe",)).sample(1), 8)
    expected = solver.problem.losses(frames)[0, 2:].mean(0).tolist()
    first = found["pipe"]["runs"][0]
    assert [first["momentum"], first["boundary"]] == pytest.approx(expected, rel=1e-4)
    assert "compact_unet" in run("inspect", channel_run)


@pytest.mark.parametrize("method", [None, "explicit"])
def test_control_differentiates_through_the_solver(channel_run, method):
    solver = nstagger.load(channel_run)
    solver.stepper.double()
    (low, _), (_, slope), (high, _) = (
        control.frequency_and_slope(solver, 0.3 + change, settling=0, watched=30, method=method)
        for change in (-0.003, 0, 0.003)
    )
    assert slope == pytest.approx((high - low) / 0.006, rel=0.05)


def test_control_draws_its_iterations_whether_or_not_it_arrives(
    run, channel_run, monkeypatch, tmp_path
):
    monkeypatch.setattr(control, "frequency_and_slope", lambda _, u, **__: (40 * u * u, 80 * u))
    report = run("control", channel_run, "--target", 2.5, "--settling", 0, "--json")
    true = control.classical_frequency(Channel((48, 24)), report["inflow"], 0)
    assert (report["classical_frequency"], report["confirmed"]) == (true, False)
    assert report["inflow"] == pytest.approx(0.25, rel=0.01)
    assert (tmp_path / report["files"][0]).exists()
    failure = run("control", channel_run, "--iterations", 1, "--out", "short", code=1)
    assert "short/control.png" in failure
    assert (tmp_path / "short/control.png").exists()


def test_a_sweep_puts_its_rows_beside_the_papers(run, monkeypatch):
    monkeypatch.setitem(wakes._DEFAULT_STEPS, 2, 4)
    options = "--set", "model.network=lordnet", "--steps", 2, "--temporal", 2, "--spatial", 3
    lines = run("sweep", TINY_CHANNEL, "--out", "sweep", *options).splitlines()[2:]
    (measured,) = [line for line in lines if "not run" not in line]
    assert measured.startswith("| 2 | (3, 1) |")
    assert "1.19e-04" in measured
    assert "5.51e-05" in measured


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("solve SMALL --obstacle cylindre", "did you mean 'cylinder'"),
        ("solve SMALL --obstacle wall.npy", "no path"),
        ("solve channel --obstacle wall.npy", "resize it"),
        ("solve SMALL --obstacle block --count 2", "one scene"),
        ("solve SMALL --inflow nan", "finite"),
        ("solve periodic --obstacle box", "does not apply to Periodic"),
        ("evaluate periodic --inflow 0.3", "does not apply to Periodic"),
        ("control periodic", "use the `channel` solver"),
    ],
)
def test_bad_input_gives_one_message_and_leaves_nothing(run, tmp_path, command, message):
    wall = np.zeros((48, 24), dtype=bool)
    wall[20:23] = True
    np.save(tmp_path / "wall.npy", wall)
    words = [TINY_CHANNEL if word == "SMALL" else word for word in command.split()]
    (line,) = run(*words, code=1).splitlines()
    assert message in line
    assert len(list(tmp_path.iterdir())) == 1
