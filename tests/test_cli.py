import re

import numpy as np
import pytest
import torch

import nstagger
from nstagger.cli.live import open_stage

from .helpers import ROOT, TINY


def test_demo(run, tmp_path):
    out = run("demo", "--steps", 60)
    for expected in (
        "back end: cpu",
        "Error-200",
        "psi",
        "omega",
        "keep the initial state",
        "drop advection",
    ):
        assert expected in out
    pictures = re.findall(r"runs/demo/\S+", out)
    assert len(pictures) == 4
    assert all((tmp_path / name).stat().st_size > 5000 for name in pictures)
    assert nstagger.load("runs/demo").model.spatial_factors == (2, 2)


def test_train_with_settings(run):
    report = run(
        "train",
        TINY,
        "--out",
        "[bold]run",
        "--steps",
        10,
        "--seed",
        3,
        "--set",
        "training.optimizer=adam",
        "--json",
    )
    settings = run("inspect", "[bold]run", "--json")["training"]
    assert (report["steps"], settings["seed"], settings["optimizer"]) == (10, 3, "adam")
    assert "[bold]run" in run("train", TINY, "--out", "[bold]run", code=1)


def test_solve_then_simulate_and_evaluate_from_its_file(run, tiny_run, tiny_solver):
    run("solve", TINY, "--count", 2, "--every", 12, "--out", "truth", "--format", "h5")
    assert "sample 2, time 3, channel 1, x 16, y 16" in run("inspect", "truth/frames.h5")
    report = run(
        "simulate", tiny_run, "--states", "truth/frames.h5", "--steps", 10, "--every", 5, "--json"
    )
    expected = tiny_solver.rollout(tiny_solver.problem.sample(1), 10, 5)
    torch.testing.assert_close(nstagger.read_fields(report["files"][0]), expected)
    from_file = run("evaluate", tiny_run, "--truth", "truth/frames.h5", "--no-speed", "--json")
    assert from_file["error_k"] == pytest.approx(
        nstagger.evaluate(tiny_solver, count=2)["error_k"], rel=1e-3
    )
    assert "--overwrite" in run("solve", TINY, "--out", "truth", code=1)
    assert "spatial_factors" in run("advise", "truth/frames.h5")


def test_a_subgrid_and_earlier_results_are_kept(run, tiny_run, tmp_path):
    for _ in range(2):
        run("simulate", tiny_run, "--subgrid", "1,0", "--every", 24)
    assert [nstagger.read_fields(path).shape for path in tmp_path.glob("runs/*/frames.npz")] == [
        (1, 2, 1, 8, 8)
    ] * 2


def test_evaluate_prints_errors_baselines_and_speed(run, tiny_run, tmp_path):
    out = run("evaluate", tiny_run, "--count", 2, "--out", "curves")
    for expected in (
        "Error-24",
        "Error-1",
        "interpolation",
        "one lane",
        "last frame",
        "every frame",
        "classical solver",
        "GMACs",
    ):
        assert expected in out
    assert (tmp_path / "curves/errors.png").exists()


def test_evaluate_sets_a_benchmark_beside_its_published_marks(run):
    out = run("evaluate", "torus-1e-3", "--count", 1, "--no-speed")
    assert float(re.search(r"solver +([\d.]+)%", out)[1]) < 0.6
    assert re.search(r"PINO, without labels +1.19%", out)


def test_a_sweep_resumes_and_marks_rows_that_were_not_run(run, tmp_path):
    command = [
        "sweep",
        TINY,
        "--out",
        "sweep",
        "--steps",
        5,
        "--set",
        "problem.grid=64",
        "--spatial",
        2,
    ]
    run(*command, "--temporal", 1)
    stamp = (tmp_path / "sweep/t1-s2/checkpoint.safetensors").stat().st_mtime_ns
    table = run(*command, "--temporal", "1,5")
    assert (tmp_path / "sweep/t1-s2/checkpoint.safetensors").stat().st_mtime_ns == stamp
    assert (tmp_path / "sweep/table.md").read_text() == table
    assert ["not run" in line for line in table.splitlines()[2:]].count(False) == 2


def test_advise_and_doctor(run, tmp_path):
    report = run("advise", "diffusion", "--set", "problem.grid=32", "--out", ".", "--json")
    assert report["bandwidth"][-1] == 32 * 32
    assert (tmp_path / "advice.png").exists()
    assert set(run("doctor", "--json")["active"]["cpu"].values()) == {"cpu"}


def test_bench(run, monkeypatch):
    from nstagger.analysis import throughput

    monkeypatch.setattr(throughput, "QUICK_SUITE", [throughput.Workload(2, (8, 8), 8, 4)])
    monkeypatch.setattr(throughput, "_SGEMM_SIZE", 16)
    rows = run("bench", "--json")["rows"]
    assert [row["pass"] for row in rows] == ["forward", "forward_backward"]
    assert max(row["error"] for row in rows) < 1e-5


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train periodc --out run", "did you mean 'periodic'"),
        ("train demo --out run --set model.modes=3", "did you mean 'n_modes'"),
        ("train demo --out run --set batch", "table.key=value"),
        ("train broken.toml --out run", "line 1"),
        ("train demo --out run --device cuda:99", "torch sees"),
        ("train demo --out run --executor streams", "needs a GPU"),
        ("train demo --out run --set data.file=missing.npy", "missing.npy"),
        ("simulate nowhere", "run folder"),
        ("simulate broken.toml", "is a config, not an nstagger checkpoint"),
        ("simulate nan.npy", "or is not an nstagger checkpoint"),
        ("simulate periodic --states nan.npy", "NaN"),
        ("simulate periodic --steps -3", "steps"),
        ("simulate periodic --format csv", "unknown format"),
        ("evaluate periodic --count 0", "--count"),
        ("solve periodic --set problem.grid=999999", "GB"),
        ("inspect nan.npy --layout nxy", "does not fit"),
    ],
)
def test_bad_input_gives_one_message_and_leaves_nothing(run, tmp_path, command, message):
    (tmp_path / "broken.toml").write_text("steps = 0,5")
    np.save(tmp_path / "nan.npy", np.full((64, 64), np.nan))
    err = run(*command.split(), code=1)
    assert err.startswith("error: ")
    assert message in err
    assert len(err.splitlines()) == 1
    assert len(list(tmp_path.iterdir())) == 2


def test_a_config_is_known_by_its_suffix_in_any_case(run, tmp_path):
    config = tmp_path / "SPOTS.TOML"
    config.write_bytes((ROOT / "examples/gray_scott.toml").read_bytes())
    assert "is a config" in run("simulate", config, code=1)
    assert open_stage(str(config)).problem.grid == (64, 64)
