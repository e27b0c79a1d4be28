"""What a tab's wishes do to its simulations."""

import dataclasses
import shlex
import shutil

import numpy as np
import pytest
import torch

import nstagger
from nstagger.cli.live import open_stage
from nstagger.live import experiment as experiments
from nstagger.live.channel import stage_for
from nstagger.live.experiment import Experiment
from nstagger.live.messages import Wishes, encoded, packed, unpacked
from nstagger.problems import Cavity, Diffusion, Problem
from nstagger.runtime.loading import shipped_solvers
from nstagger.training.config_files import read_config

from ..helpers import ROOT, TINY_CHANNEL
from .driving import decoded

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STORED = ROOT / "tests/io/version1"


class Tab:
    def __init__(self, stage, **changes):
        self.stage = stage = open_stage(str(stage)) if not hasattr(stage, "setup") else stage
        ready = stage.setup().get("tunnel", {"scenes": {"Square": ""}})["scenes"]["Square"]
        values = tuple(slider.value for slider in stage.sliders)
        self.wishes = Wishes(tuple(stage.engines), stage.fields[0], values, ready, paused=True)
        self.experiment = Experiment(stage)
        self.wish(**changes)

    def wish(self, frames=0, **changes):
        self.wishes = dataclasses.replace(self.wishes, **changes)
        self.stage.check(self.wishes)
        self.experiment.heed(self.wishes)
        for _ in range(frames):
            self.experiment.advance()
        return decoded(encoded(self.experiment.frame()))

    def drawn(self, *boxes):
        mask = unpacked(self.wishes.drawing, self.stage.shape)
        for box in boxes:
            mask[box] = True
        return packed(mask)


def test_a_long_run_keeps_little_and_has_the_forces_of_an_unbroken_one(monkeypatch):
    monkeypatch.setattr(experiments, "_KEPT_ROWS", 20)
    monkeypatch.setattr(experiments, "_STEPS_A_GAUGE", 7)
    tab = Tab(TINY_CHANNEL)
    columns = tab.wish(30)["runs"][0]["columns"]
    whole = nstagger.Simulation(tab.stage.engines["classical"], tab.stage.start(tab.wishes), 30)
    list(whole)
    for name, expected in whole.readings().columns.items():
        assert columns[name] == pytest.approx(expected[10:], rel=1e-3, abs=1e-4)
    assert len(tab.experiment._runs[0]._simulation.readings().columns["step"]) == 2


@pytest.mark.parametrize("engine", ["network", "classical"])
def test_the_flow_goes_round_a_new_wall_at_once_and_takes_a_new_inflow(engine):
    tab = Tab(STORED / "channel", engines=(engine,), field="speed")
    shape, height = tab.stage.shape, tab.stage.shape[1]
    before = tab.wish(2)["runs"][0]["picture"].reshape(shape)
    frame = tab.wish(drawing=tab.drawn(np.s_[28:33, : height // 2]))
    after = frame["runs"][0]["picture"].reshape(shape)
    assert (frame["step"], frame["about"]["hasWall"], frame["trouble"]) == (2, True, None)
    assert after[29:31, 4 : height // 2 - 1].max() < 1e-4 < before[29:31, 5 : height // 2].min()
    assert after[30, height // 2 : -3].mean() > 1.4 * before[30, height // 2 : -3].mean()
    frame = tab.wish(values=(tab.wishes.values[0] / 2,))
    assert frame["runs"][0]["picture"].reshape(shape) == pytest.approx(after / 2, abs=1e-5)


def test_a_refused_drawing_holds_the_flow_until_it_is_mended():
    tab = Tab(TINY_CHANNEL)
    sound = tab.wishes.drawing
    tab.wish(3)
    for box, text in ((np.s_[30:32], "leaves no path"), (np.s_[:8, 9:12], "part of the inlet")):
        frame = tab.wish(drawing=tab.drawn(box))
        assert (frame["trouble"]["kind"], frame["step"]) == ("refused", 3)
        assert text in frame["trouble"]["text"]
        assert tab.wish(drawing=sound)["trouble"] is None
    assert tab.wish(1, drawing=packed(np.zeros(tab.stage.shape, bool)))["step"] == 4
    assert tab.wish(resets=1)["step"] == 0


def test_a_scribble_that_would_take_long_is_refused():
    tab = Tab("paper-channel-fno")
    assert "outline" in tab.wish(drawing=tab.drawn(np.s_[20:280, 8:90:4]))["trouble"]["text"]


def test_a_network_outside_its_range_says_so_and_a_lost_flow_has_ways_back():
    tab = Tab(STORED / "channel", engines=("network",))
    assert tab.wish()["runs"][0]["doubts"] == []
    sound, shut = tab.wishes.drawing, tab.drawn(np.s_[28:31, : 3 * tab.stage.shape[1] // 4])
    assert "narrow the channel" in tab.wish(drawing=shut)["runs"][0]["doubts"][0]
    tab.wish(drawing=sound, resets=2)
    assert "outside" in tab.wish(values=(tab.stage.sliders[0].high,))["runs"][0]["doubts"][0]
    tab.stage.solver.stepper.increment_scale *= 1e9
    for way_back in ({"resets": 1}, {"values": (0.3,)}, {"engines": ("classical",)}):
        frame = tab.wish(2)
        assert (frame["trouble"]["kind"], frame["trouble"]["engine"]) == ("failed", "network")
        assert np.isfinite(frame["runs"][0]["picture"]).all()
        assert tab.wish(drawing=tab.drawn(np.s_[30:32]))["trouble"]["kind"] == "refused"
        assert tab.wish(drawing=sound)["trouble"]["kind"] == "failed"
        assert tab.wish(**way_back)["trouble"] is None
    assert tab.wish(2)["about"]["height"] > 0


@pytest.mark.parametrize("name", ["channel", "run", "mesh"])
def test_the_commands_that_it_shows_repeat_each_run(name, run, tmp_path):
    shutil.copytree(STORED / name, tmp_path / "SOLVER")
    tab = Tab("SOLVER", seed=3)
    tab.stage.write_scene(tmp_path / tab.stage.scene_file, tab.wishes)
    frame = tab.wish(4)
    for shown in frame["runs"]:
        flags = ["--no-audit", "--no-compare"] * (shown["engine"] == "network")
        flags += ["--steps", frame["step"], "--every", frame["step"], "--json"]
        with pytest.MonkeyPatch.context() as patch:  # the pictures would take most of the time
            patch.setattr("nstagger.viz.fields.draw_flow", lambda *_: [])
            report = run(*shlex.split(shown["command"])[1:], *flags)
        last = nstagger.read_fields(report["files"][0])[:, -1]
        last = last.view(1, -1, *tab.stage.problem.shape)
        expected = tab.stage.picture(last, tab.wishes.field).ravel()
        np.testing.assert_allclose(shown["picture"], expected, atol=0.01 * np.nanmax(abs(expected)))
        assert shown["residual"] > 0 < shown["seconds"]


@dataclasses.dataclass(frozen=True)
class Decaying(Problem):
    grid: int = 8
    dt: float = 0.01
    channels = 3
    given_channels = 2

    def sample(self, count, seed=0):
        states = torch.rand(count, 3, 8, 8, generator=torch.Generator().manual_seed(seed))
        states[:, 2] = 1 + states[:, 2, :1, :1]
        return states

    def residual(self, frames):
        u, rate = frames[:, :, :1], frames[:, 1:, 2:]
        return u.diff(dim=1) / self.dt + rate * (u[:, 1:] + u[:, :-1]) / 2


def test_a_given_number_becomes_a_slider_that_steers_the_run():
    tab = Tab(stage_for("SOLVER", Decaying(), None, 100))
    (slider,) = tab.stage.sliders
    assert 1 <= slider.low < slider.high <= 2
    tab.wish(10, values=(slider.low,))
    sizes = tab.wish(10, values=(slider.high,))["runs"][0]["columns"]["u_rms"]
    rates = -np.diff(np.log(sizes)) / 0.01
    assert rates == pytest.approx([slider.low] * 9 + [slider.high] * 10, rel=0.01)


def test_an_equations_parameters_have_their_names_and_ranges():
    tab = Tab(ROOT / "examples/gray_scott.toml", field="v")
    assert [slider[:3] for slider in tab.stage.sliders] == [("feed", 0.03, 0.045)]
    first = tab.stage.start(tab.wishes)
    shown = tab.wish(2, values=(0.045,))
    start = tab.stage.problem.start(u=first[0, 0], v=first[0, 1], feed=0.045)
    expected = tab.stage.problem.solve(start, shown["step"])[0, -1, 1]
    np.testing.assert_allclose(shown["runs"][0]["picture"], expected.ravel(), atol=1e-4)


def test_a_network_that_leaps_to_its_horizon_shows_that_end_and_stops():
    solver = nstagger.load(STORED / "run")
    period = solver.stepper.steps
    tab = Tab(stage_for("SOLVER", solver.problem, solver, period), engines=("network",))
    assert tab.wish()["step"] == 0
    frame = tab.wish(paused=False, engines=("network", "classical"), seed=1)
    assert (frame["step"], tab.experiment.may_go_on) == (period, False)
    frames = solver.rollout(solver.problem.initial_states(1, 1), period + 1)
    network = frame["runs"][0]
    np.testing.assert_allclose(network["picture"], frames[0, period].ravel(), atol=1e-5)
    residual = solver.problem.residual(frames[:, -2:]).square().mean().sqrt().item()
    assert network["residual"] == pytest.approx(residual, rel=0.02)


def test_smoke_moves_at_the_flows_own_velocity():
    tab = Tab(TINY_CHANNEL, drawing=packed(np.zeros((48, 24), bool)))
    along = tab.wish()["runs"][0]["velocity"][0].reshape(48, 24)
    assert along[2, 12] == pytest.approx(tab.wishes.values[0] * tab.stage.problem.dt, rel=1e-3)
    assert Tab(stage_for("", Diffusion(), None, 9)).wish()["runs"][0]["velocity"] is None
    lid = Tab(stage_for("", Cavity(grid=16, spin_up=0.5), None, 9)).wish()["runs"][0]["velocity"]
    assert lid[0].reshape(16, 16)[8, -1] > 0 > lid[0].reshape(16, 16)[8, 6]


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(shipped_solvers()) - {"channel3d"}))
def test_each_shipped_solver_opens_and_its_preset_has_its_problem(name):
    tab = Tab(name)
    frame = tab.wish(1 if tab.stage.leaps else 3)
    assert frame["trouble"] is None
    assert all(run["residual"] > 0 for run in frame["runs"])
    assert read_config(name).problem == tab.stage.problem


def test_a_change_that_the_network_refuses_is_taken_once_it_is_switched_off():
    tab = Tab("tunnel", values=(0.25,))
    tab.wish(10, drawing=tab.drawn(np.s_[55:65, 5:95]), resets=1)
    assert tab.wish(values=(1.4,))["trouble"]["kind"] == "refused"
    frame = tab.wish(engines=("classical",))
    assert frame["trouble"] is None
    assert [run["engine"] for run in frame["runs"]] == ["classical"]
    assert tab.wish(engines=("network", "classical"))["trouble"]["kind"] == "refused"
    assert len(tab.wish(values=(0.25,))["runs"]) == 2
