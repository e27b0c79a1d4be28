"""Whole jobs against the last release. Each runs in its own process, and they take turns."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import pytest

from bench import release_jobs, roofline
from nstagger.analysis.throughput import sgemm

RELEASE = "5fe25b2"
ROOT = Path(__file__).parent.parent
# The training jobs take ten steps, since the optimiser does more work at every tenth.
JOBS = {
    "last frame of `periodic`": ("rollout periodic 200", 1),
    "last frame of `cavity`": ("rollout cavity 2700", 1),
    "a step of that commit's `channel`": ("rollout {then}/pretrained/channel.safetensors 40", 40),
    "a step of that commit's `channel3d`": ("rollout {then}/pretrained/channel3d.safetensors 3", 3),
    **{f"a training step of `{name}`": (f"training {name} 10", 10) for name in ("demo", "cavity")},
    "a training step of that commit's `channel`": ("training {then}/presets/channel.toml 10", 10),
}

pytestmark = pytest.mark.benchmark(group=f"whole jobs, against commit {RELEASE}")


@pytest.fixture(scope="module")
def released():
    folder = ROOT / "build" / f"release-{RELEASE}"
    source, site = folder / "source", folder / "site"
    if not site.is_dir():
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
        if archive.returncode:
            pytest.skip(f"needs a clone that holds commit {RELEASE}")
        source.mkdir(parents=True, exist_ok=True)
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=source, check=True)
        install = [sys.executable, "-m", "pip", "install", "--no-deps", "--target", site, source]
        subprocess.run(install, env=os.environ | {"NSTAGGER_BUILD_CUDA": "0"}, check=True)
    return site


@contextlib.contextmanager
def worker(job, packages):
    command = [sys.executable, Path(__file__).with_name("release_jobs.py"), *job]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(packages)}, **pipes) as own:

        def run():
            print(file=own.stdin, flush=True)
            assert own.stdout.readline().startswith(str(packages))

        run()
        yield run


@pytest.mark.parametrize("label", JOBS)
def test_against_the_release(race, benchmark, cpu_only, released, label):
    words, steps = JOBS[label]
    job = [word.format(then=released / "nstagger") for word in words.split()]
    run, model = release_jobs.prepared(*job)
    flops = roofline.network_flops(model, run)
    with worker(job, ROOT / "python") as ours, worker(job, released) as before:
        seconds = race(ours, rounds=5, release=before, sgemm=sgemm("cpu"))
    benchmark.extra_info["row"] = {
        "job": label,
        "ours, ms": 1e3 * seconds["ours"] / steps,
        "then, ms": 1e3 * seconds["release"] / steps,
        "ratio": seconds["release"] / seconds["ours"],
        "ceiling": seconds["release"] / roofline.least_seconds(flops, seconds),
    }
