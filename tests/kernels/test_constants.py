"""The cache of tables, masks and plans."""

import collections
import contextlib
import threading
import types
import weakref

import pytest
import torch
from torch._subclasses import FakeTensorMode

from nstagger.problems.channel import geometry
from nstagger_kernels import constants

GPU = torch.device("cuda", 0)
MEGABYTE = 1 << 20


@pytest.fixture(autouse=True)
def empty_cache(monkeypatch):
    monkeypatch.setattr(constants, "_entries", collections.OrderedDict())
    monkeypatch.setattr(constants, "_captured", {})


@pytest.fixture
def gpu(monkeypatch):
    state = types.SimpleNamespace(capturing=False, waits=0)

    def wait(*_):
        state.waits += 1

    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: state.capturing)
    monkeypatch.setattr(torch.cuda, "device", lambda _: contextlib.nullcontext())
    monkeypatch.setattr(torch.cuda, "synchronize", wait)
    monkeypatch.setattr(
        torch.cuda, "current_stream", lambda: types.SimpleNamespace(synchronize=wait)
    )
    return state


@constants.constant
def block(name, megabytes, device=None):
    made = torch.empty(megabytes * MEGABYTE, dtype=torch.uint8)
    made.thread = threading.get_ident()
    return made


def test_it_holds_a_bounded_number_of_bytes_and_drops_the_least_used():
    made = []
    for name in range(40):
        made.append(weakref.ref(block(name, 10)))
        block(0, 10)
    assert [name for name, kept in enumerate(made) if kept() is not None] == [0, *range(29, 40)]
    constants.clear()
    assert all(kept() is None for kept in made)


def test_a_large_job_keeps_its_few_constants():
    first = block("masks", 300)
    block("transforms", 200)
    assert block("masks", 300) is first


def test_what_a_capture_has_read_outlives_any_eviction(gpu):
    read, unread = (weakref.ref(block(name, 10, GPU)) for name in ("read", "unread"))
    gpu.capturing = True
    block("read", 10, GPU)
    gpu.capturing = False
    for name in range(20):
        block(name, 10, GPU)
    constants.clear()
    assert unread() is None
    assert block("read", 10, GPU) is read()


def test_what_is_made_in_a_capture_belongs_to_that_graph(gpu):
    gpu.capturing = True
    captured = block("new", 1, GPU)
    assert gpu.waits == 0
    gpu.capturing = False
    assert block("new", 1, GPU) is not captured


def test_a_gpus_constants_are_made_outside_the_callers_memory_pool_and_stream(gpu):
    assert block("table", 1, GPU).thread != threading.get_ident()
    assert gpu.waits == 1


def test_neither_inference_mode_nor_a_trace_spoils_later_calls():
    like = torch.zeros(1, 6, 40, 20)
    with FakeTensorMode(allow_non_fake_inputs=True):
        geometry.masks(like, 2)
    with torch.inference_mode():
        geometry.masks(like, 2)
    inside = geometry.masks(like, 2).inside
    assert type(inside) is torch.Tensor
    assert not inside.is_inference()
    assert inside.sum() == 30 * 14
