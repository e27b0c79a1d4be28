"""`make test-gpu`, and the page that its results fill."""

import argparse
import json
import os
import runpy
import shutil
import subprocess
import sys

import pytest
import torch

from bench.gpu import __main__ as stages
from bench.gpu import results
from nstagger.analysis import throughput

from .gpu.process import ChildFailure, DeviceProcess
from .helpers import ROOT, finish, start

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
without_gpu = pytest.mark.skipif(torch.cuda.is_available(), reason="for machines with no GPU")


@pytest.fixture(autouse=True)
def outside_xdist(monkeypatch):
    monkeypatch.delenv("PYTEST_XDIST_WORKER", raising=False)  # it would switch benchmarks off


def test_it_builds_no_venv_and_downloads_nothing():
    plan = subprocess.check_output(
        ["make", "--dry-run", "--always-make", "--no-print-directory", "test-gpu"],
        cwd=ROOT,
        text=True,
    )
    assert plan.split()[1:3] == ["-m", "bench.gpu"]
    assert "pip" not in plan


def test_a_failing_or_endless_command_stops_no_other(tmp_path, monkeypatch):
    monkeypatch.setattr(stages, "GRACE", 0)
    options = argparse.Namespace(out=tmp_path, rehearse=True, workers=1, minutes=5)
    stage = stages.Stage("check", options)
    stage.run("crash", "-c", "import os; print('so far', flush=True); os.abort()")
    stage.run("hang", "-c", "import time; time.sleep(600)", share=1e-3)
    stage.run("sound", "-c", "print('the end')")
    assert stage.failures == ["crash: exit status -6", "hang: stopped at its time limit"]
    assert {"so far", "the end"} <= set((tmp_path / "check.log").read_text().splitlines())


@pytest.mark.parametrize(("signal", "status"), [("SIGINT", 2), ("SIGKILL", -9)])
def test_a_stopped_race_costs_no_finished_one(tmp_path, signal, status):
    shutil.copy(ROOT / "bench/conftest.py", tmp_path)
    (tmp_path / "test_races.py").write_text(
        "import signal, time\n"
        "def test_finished(race, benchmark):\n"
        "    race(lambda: time.sleep(0.1), rounds=1)\n"
        "    benchmark.extra_info['row'] = {'ms': 1}\n"
        "def test_stopped(race):\n"
        f"    race(lambda: time.sleep(0.1), rival=lambda: signal.raise_signal(signal.{signal}))\n"
    )
    raw = tmp_path / "raw.json"
    finish(start("-m", "pytest", tmp_path, "--benchmark-json", raw), status)
    assert [entry["name"] for entry in json.loads(raw.read_text())["benchmarks"]] == [
        "test_finished"
    ]


def test_a_crashed_device_process_starts_anew():
    process = DeviceProcess()
    with pytest.raises(ChildFailure, match="its process ended"):
        process.call(os.abort)
    assert process.call(abs, -2) == 2
    process.close()


def test_the_page_takes_its_gpu_section_from_the_results(tmp_path):
    markdown = runpy.run_path(str(ROOT / "bench/report.py"))["markdown"]
    folder = shutil.copytree(
        ROOT / "bench/results", tmp_path / "results", ignore=lambda *_: ["gpu"]
    )
    assert "Nothing has run on a GPU" in markdown(folder)
    (folder / "gpu").mkdir()
    machine = {"hardware": "a made-up card", "packages": {"torch": "2.11"}, "allocator": "default"}
    for layer, milliseconds in (("first", 9.0), ("first", 1.25), ("second", 7.5)):
        entry = {"group": "routes", "extra_info": {"row": {"layer": layer, "ms": milliseconds}}}
        part = tmp_path / "part.json"
        part.write_text(json.dumps({"machine_info": machine, "benchmarks": [entry]}))
        results.add(raw := folder / "gpu" / results.BENCHMARKS, part, "a", layer, layer == "first")
    assert [results.finished_groups(raw, setup) for setup in "ab"] == [{"first"}, set()]
    page = markdown(folder)
    assert "Nothing has run on a GPU" not in page
    assert "a made-up card" in page
    assert "9.00" not in page.partition("a made-up card")[2]
    assert "| first | 1.25 |\n| second | 7.50 |" in page


@without_gpu
@pytest.mark.slow
def test_a_rehearsal_tunes_and_reports(tmp_path):
    options = "--rehearse", "--minutes", "60", "--out", tmp_path  # a busy machine stops no group
    finish(start("-m", "bench.gpu", "tune", "report", *options))
    trials = [json.loads(line) for line in (tmp_path / results.TRIALS).read_text().splitlines()]
    assert {trial["kernel"] for trial in trials if "seconds" in trial} >= {"mlp_backward", "mac"}
    assert (tmp_path / results.TABLE).exists()
    page = (tmp_path / "results.md").read_text()
    assert "These times mean nothing" in page
    assert page.count("###") == 9


def test_tf32_is_off_to_compare_and_on_to_time(monkeypatch):
    cudnn, seen = torch.backends.cudnn, {}

    def allowed():
        return cudnn.conv.fp32_precision == "tf32" if hasattr(cudnn, "conv") else cudnn.allow_tf32

    def timed(contestants):
        seen["timing"] = allowed()
        return dict.fromkeys(contestants, 1.0)

    monkeypatch.setattr(throughput, "QUICK_SUITE", [throughput.Workload(1, (4, 4), 2, 2)])
    monkeypatch.setattr(throughput, "sgemm", lambda device: None)
    monkeypatch.setattr(throughput, "interleaved", timed)
    monkeypatch.setattr(
        throughput, "relative_error", lambda *_: seen.update(comparing=allowed()) or 0.0
    )
    throughput.quick_report(torch.device("cpu"))
    assert seen == {"comparing": False, "timing": True}


def test_torchs_own_flags_stay_readable_without_tf32_and_come_back():
    script = (
        "import torch, nstagger_kernels as nk\n"
        "flags = lambda: (torch.get_float32_matmul_precision(), torch.backends.cudnn.allow_tf32)\n"
        "for asked in ('highest', 'high', 'medium'):\n"
        "    torch.set_float32_matmul_precision(asked)\n"
        "    before = nk.precision_in_force(torch.device('cpu'))\n"
        "    with nk.without_tf32():\n"
        "        assert flags() == ('highest', False)\n"
        "        assert nk.precision_in_force(torch.device('cpu')) != before\n"
        "    assert flags() == (asked, True)\n"
        "    assert nk.precision_in_force(torch.device('cpu')) == before\n"
    )
    finish(start("-c", script))
