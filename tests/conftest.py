import json
import os
import signal

import pytest
import torch
from hypothesis import HealthCheck, settings

import nstagger

from .helpers import TINY

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"

# A shell's background job ignores Ctrl-C, and so would each child that a test interrupts.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "quick",
    max_examples=30,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a GPU that torch can see")


@pytest.fixture(scope="session")
def tiny_run(tmp_path_factory):
    """The folder of a finished run: factors (2, 2) and s_T = 4 on a 16x16 grid."""
    folder = tmp_path_factory.mktemp("tiny") / "run"
    nstagger.train(TINY, folder)
    return folder


@pytest.fixture
def tiny_solver(tiny_run):
    return nstagger.load(tiny_run)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder; returns what it printed, or its error."""
    from nstagger.cli import main  # it imports Triton, which must see TRITON_INTERPRET first

    monkeypatch.chdir(tmp_path)

    def call(*arguments, code=0):
        with pytest.raises(SystemExit) as ending:
            main(list(map(str, arguments)))
        out, err = capsys.readouterr()
        assert ending.value.code == code, err
        return err if code else json.loads(out) if "--json" in arguments else out

    return call
