import math

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

import nstagger
import nstagger_kernels as nk
from nstagger.analysis import advice, cost, race, sweep, timing
from nstagger.classical.method import Rival, all_rivals
from nstagger.nn import Architecture
from nstagger.problems import Cavity, Diffusion, Periodic
from nstagger.training.config_files import read_config
from nstagger.training.idle_settings import without_idle_settings
from nstagger.training.networks import new_stepper

from .helpers import TINY


def original_fno(inputs, outputs):
    return Architecture((24, 22), inputs, outputs, 64, projection=(128,))


@pytest.mark.parametrize(
    ("grid", "channels", "paper"),
    [
        ((64, 64), (1, 1), 0.1596),
        ((62, 62), (1, 1), 0.1500),
        ((32, 32), (1, 1), 0.048),
        ((31, 31), (1, 1), 0.045),
        ((300, 100), (13, 2), 1.157),
        ((100, 100), (13, 2), 0.389),
        ((50, 50), (13, 2), 0.106),
    ],
)
def test_the_papers_fno_gmacs(grid, channels, paper):
    assert cost.fno_macs(original_fno(*channels), grid) / 2**30 == pytest.approx(paper, rel=0.1)


def test_the_papers_gmacs_for_a_rollout():
    counted = cost.gmacs(
        new_stepper(read_config("paper-periodic")).model, (64, 64), 200, unit=2**30
    )
    assert counted["unstaggered"] == pytest.approx(31.92, rel=0.1)
    assert counted["one lane"] == pytest.approx(0.24, rel=0.1)
    assert counted["all lanes"] == pytest.approx(160 * counted["one lane"])


def test_pointwise_work_agrees_with_torchs_counter():
    model = nstagger.StaggerFNO((4, 4), 3, 2, 10)
    with nk.use_backend("reference"), FlopCounterMode(display=False) as counter:
        model(torch.zeros(1, 3, 8, 8))
    counts = counter.get_flop_counts()["Global"]
    assert (
        counts[torch.ops.aten.mm] + counts[torch.ops.aten.addmm]
        == 2 * 64 * model.architecture.pointwise_weight_count
    )


@pytest.mark.parametrize(("highest", "rank_is_kept"), [(1, True), (3, False)])
def test_proposition_3_1(highest, rank_is_kept):
    """Where a sub-grid keeps the rank, its best linear model predicts as the full grid's does."""
    problem = Diffusion(8, dt=1e-3)
    low = torch.fft.fftfreq(8, 1 / 8).abs() <= highest
    states = torch.fft.ifft2(
        torch.fft.fft2(torch.randn(200, 1, 8, 8).double()) * low * low[:, None]
    ).real
    later = problem.solve(states, 1)[:, 1]

    def best_prediction(x, y):
        return x.flatten(1) @ torch.linalg.pinv(x.flatten(1), rtol=1e-10) @ y.flatten(1)

    full = nk.decompose(best_prediction(states, later).view_as(later), (2, 2))[:, 0].flatten(1)
    coarse = best_prediction(*(nk.decompose(field, (2, 2))[:, 0] for field in (states, later)))
    rank, kept = advice.rank_kept(states)
    assert rank == (2 * highest + 1) ** 2
    assert kept[2, 2] == min(rank, 16)
    assert ((full - coarse).norm() < 1e-10 * full.norm()) == rank_is_kept


def test_bandwidth_grows_with_the_stencil_until_the_matrix_is_dense():
    counts = advice.bandwidth_curve(64, 70)
    assert counts[:32] == [2 * k * (k + 1) + 1 for k in range(32)]
    assert counts.index(64 * 64) == 64


def test_reach_follows_the_diffusion_length():
    problem = Diffusion()
    # 99% of a squared heat kernel lies within r² = 2 D t ln 100.
    expected = 64 * math.sqrt(2 * 40 * problem.dt * math.log(100))
    assert advice.reach_of_problem(problem)[40] == pytest.approx(expected, rel=0.05)


def test_advice_for_a_travelling_wave():
    cell, time = torch.arange(64.0), torch.arange(40.0)[:, None]
    report = advice.advise(torch.sin(2 * math.pi * 4 * (cell - 0.5 * time) / 64)[None, :, None])
    assert report["reach"][0]["cells"] == pytest.approx(0.5, rel=0.05)
    assert (report["rank"], report["spatial_factors"], report["temporal_factor"]) == (2, (4,), 10)


def test_errors_and_interpolation(tiny_solver):
    problem, report = tiny_solver.problem, nstagger.evaluate(tiny_solver, count=2, seed=7, steps=10)
    states = problem.sample(2, 7)
    for name, steps in (("error_k", 10), ("error_1", 4)):
        found, truth = (
            run(states, steps, steps)[:, 1].flatten(1)
            for run in (tiny_solver.rollout, problem.solve)
        )
        assert report[name]["omega"] == pytest.approx(
            ((found - truth).norm(dim=1) / truth.norm(dim=1)).mean().item(), rel=1e-3
        )
    space = report["interpolation"]["space"]
    assert space["solver"]["omega"] < space["interpolation"]["omega"]
    ramp = (torch.arange(6.0)[:, None] + 10 * torch.arange(7.0))[None, None]
    layout = nstagger.Stagger(torch.nn.Identity(), (2, 3))
    assert torch.allclose(layout.interpolated(ramp, periodic=False), ramp)


@pytest.mark.parametrize(
    ("name", "count"),
    [
        *[("periodic", 12), ("cavity", 8), ("periodic256", 9)],
        *[("channel-unet", 10), ("channel-fno", 6), ("channel-lordnet", 7)],
        *[(f"channel3d-{network}", 3) for network in ("unet", "fno", "lordnet")],
    ],
)
def test_the_paper_presets_reach_every_row(name, count, monkeypatch):
    monkeypatch.setattr("nstagger.limits.memory_limit", lambda: 80e9)
    table, rows = sweep.paper_table(read_config(f"paper-{name}"))
    assert len(rows) == count
    for row in rows:
        config = read_config(f"paper-{name}", row.settings(table))
        assert without_idle_settings(config) == config
        with torch.device("meta"):
            model = new_stepper(config).model
        assert (model.temporal_factor, model.spatial_factors) == row[:2]
    assert sweep.paper_table(read_config("demo", {"problem.grid": 32})) == ({}, {})


@pytest.mark.parametrize("problem", [Periodic(16), Cavity(12, 1e-2, spin_up=0.2)], ids=repr)
def test_each_classical_rival_converges_to_the_classical_solver(problem):
    states = problem.sample(2)
    truth = problem.solve(states, 40, 40)[:, 1]
    errors = [
        [((rival.run(states) - truth).norm() / truth.norm()).item() for rival in family]
        for family in (list(each)[-2:] for each in all_rivals(problem, 40))
    ]
    assert errors[0][-1] == 0
    assert errors[-1][-1] < 1e-4
    assert all(each[-1] < 0.02 for each in errors)


def test_the_race_quotes_a_classical_method_that_is_as_accurate(tiny_solver):
    report = nstagger.evaluate(tiny_solver, count=2, speed=True)
    for entry in (report["race"]["one state"], report["race"]["batch"]):
        assert all(
            entry["classical error"][k] <= report["race"]["error"][k] for k in ("psi", "omega")
        )
        assert entry["classical"] in str(report)
    problem, named = tiny_solver.problem, report["race"]["batch"]
    rivals = {rival.label: rival for family in all_rivals(problem, 24) for rival in family}
    states = problem.initial_states(2)
    truth = problem.solve(states, 24, 24)[:, 1]
    gaps = (rivals[named["classical"]].run(states) - truth).flatten(1).norm(dim=1)
    error = (gaps / truth.flatten(1).norm(dim=1)).mean().item()
    assert error == pytest.approx(named["classical error"]["omega"], rel=1e-2, abs=1e-7)


def test_the_races_ratio_is_the_rivals_time_over_the_networks(tiny_solver, monkeypatch):
    def timed(contestants, **_):
        return {name: 1.0 if name == "network" else 3.0 for name in contestants}

    monkeypatch.setattr(race, "interleaved", timed)
    report = nstagger.evaluate(tiny_solver, count=2)
    race.add_race(report, tiny_solver, tiny_solver.problem.sample(2))
    found, seconds = report["race"]["batch"], tiny_solver.info["seconds"]
    assert (found["ratio"], found["solves that repay training"]) == (3, math.ceil(seconds))


def test_a_slow_first_call_does_not_count_in_the_gradients_race(tiny_solver, monkeypatch):
    seen = []

    def seconds(work):
        seen.append(work)
        return 9.0 if len(seen) == 1 else 1.0

    monkeypatch.setattr(timing, "seconds", seconds)
    assert race._gradient_race(tiny_solver, Rival("", None), None, 8)["ratio"] == 1


def test_a_solver_of_joint_frames_is_raced(tmp_path):
    joint = {"model.joint_frames": True, "training.steps": 2}
    report = nstagger.evaluate(nstagger.train(TINY, tmp_path, overrides=joint), count=1, speed=True)
    assert report["race"]["one state"]["ratio"] > 0
