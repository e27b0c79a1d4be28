"""neuraloperator's own FNO tests, from the installed package, on our two routes."""

import itertools
from contextlib import ExitStack

import pytest
import torch
from neuralop.models import FNO
from neuralop.models.tests import test_fno as theirs

import nstagger
import nstagger_kernels as nk


@pytest.fixture(autouse=True)
def on_the_cpu(monkeypatch):
    """They take a torch that is built for CUDA to mean that there is a GPU."""
    monkeypatch.setitem(vars(torch), "has_cuda", False)


def their_cases():
    for name, test in vars(theirs).items():
        if name.startswith("test_"):
            names, values = zip(*(mark.args for mark in test.pytestmark), strict=True)
            for chosen in itertools.product(*values):
                yield test, dict(zip(names, chosen, strict=True))


# A sample runs in CI. The stride shares no factor with the lengths of their lists.
CASES = [
    pytest.param(test, options, id=f"{test.__name__}-{i}", marks=[pytest.mark.slow] * bool(i % 13))
    for i, (test, options) in enumerate(their_cases())
]


@pytest.mark.parametrize(("test", "options"), CASES)
def test_with_accelerate(monkeypatch, test, options):
    with ExitStack() as stack:
        seen = []

        def accelerated(**named):
            model = nstagger.accelerate(FNO(**named))
            seen.append(stack.enter_context(nk.record_backends()))  # not the probes' calls
            return model

        monkeypatch.setattr(theirs, "FNO", accelerated)
        test(**options)
    assert "cpu" in {backend for _, backend in seen[0]}


@pytest.mark.parametrize(("test", "options"), CASES)
def test_with_stagger_fno(monkeypatch, test, options):
    monkeypatch.setattr(theirs, "FNO", nstagger.StaggerFNO)
    if options.get("complex_data") or options.get("n_dim") == 4:
        with pytest.raises(ValueError, match=r"(complex_data|n_modes)=.*accelerate"):
            test(**options)
    else:
        test(**options)
