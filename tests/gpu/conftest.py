"""The body of each test here runs in a :class:`DeviceProcess`, so its arguments are plain data."""

import inspect
import sys

import pytest

from .process import DEVICE, ChildFailure, DeviceProcess

# A kernel that hangs on a GPU must leave time for the others.
_process = DeviceProcess(seconds=150 if DEVICE == "cuda" else 900)


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    if sys.platform != "linux":
        pytest.skip("Triton needs Linux")
    test = pyfuncitem.obj
    arguments = {name: pyfuncitem.funcargs[name] for name in inspect.signature(test).parameters}
    try:
        _process.call(test, **arguments)
    except ChildFailure as failure:
        raise pytest.fail.Exception(str(failure), pytrace=False) from None
    return True


def pytest_runtest_logreport(report):
    """At once, since a run that is stopped may never reach its summary."""
    if report.failed and report.nodeid.startswith("tests/gpu/"):
        print(f"\n{report.nodeid}\n{report.longreprtext}", flush=True)


@pytest.fixture(scope="session", autouse=True)
def closed_at_the_end():
    yield
    _process.close()
