"""Memory that is given back, that runs short, or that is gone."""

import sys

import pytest
import torch

import nstagger
from nstagger_kernels import constants, memory


def test_no_python_code_runs_when_a_tensor_dies():
    """Python would discard a Ctrl-C that is raised in such code."""
    tensor, events = memory.empty(torch.empty(0), (1 << 20,)), []
    sys.setprofile(lambda frame, event, _: events.append(event))
    del tensor
    sys.setprofile(None)
    assert "call" not in events


def test_idle_blocks_and_constants_give_way_when_memory_is_short(monkeypatch):
    monkeypatch.setattr(memory, "_blocks", {})
    like, table = torch.empty(0), constants.constant(lambda: torch.ones(1))
    used, first = memory.empty(like, (1 << 18,)).fill_(1), table()
    memory.empty(like, (1 << 19,))
    monkeypatch.setattr(memory, "_has_room", lambda size: False)
    memory.empty(like, (1 << 21,)).fill_(2)
    assert [len(block) for block, _ in memory._blocks.values()] == [1 << 20, 1 << 23]
    assert used.eq(1).all()
    assert table() is not first


def test_room_is_judged_by_size():
    assert memory._has_room(1 << 20)
    assert not memory._has_room(1 << 46)


@pytest.mark.parametrize("offset", [0, 1000])
@pytest.mark.parametrize("gradients", [False, True])
def test_a_weight_whose_storage_was_freed_raises(offset, gradients):
    model, x = nstagger.StaggerFNO((4, 4), 2, 1, 8, 2), torch.randn(2, 2, 8, 8)
    for weight in model.parameters():
        kept, flat = weight.data, torch.zeros(offset + weight.numel())
        weight.data = flat[offset:].view_as(kept)
        flat.untyped_storage().resize_(0)
        with pytest.raises(RuntimeError), torch.set_grad_enabled(gradients):
            model(x)
        weight.data = kept
