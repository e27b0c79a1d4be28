"""The emulator must fail where a GPU would."""

import pytest
import torch

from .process import DEVICE

pytestmark = pytest.mark.skipif(DEVICE == "cuda", reason="needs no emulator")


def copy(source, target, total):
    from nstagger_kernels.stagger.triton import stagger_copy_kernel

    stagger_copy_kernel[(1,)](source, target, total, 1, 1, 1, 1, 1, 1, 1, True, 512)


@pytest.mark.parametrize("short", ["source", "target"])
def test_an_access_past_a_tensors_end_is_caught(short):
    from ..emulator.memory import IllegalAddress

    tensors = {"source": torch.arange(200.0)[:100], "target": torch.zeros(200)[:100]}
    copy(**tensors, total=100)
    assert torch.equal(tensors["target"], tensors["source"])
    with pytest.raises(IllegalAddress, match="outside the launch's tensors"):
        copy(**tensors | {short: tensors[short][:99]}, total=100)


def test_tensor_cores_truncate_tf32():
    from ..emulator.tensor_cores import _numbers

    bits = torch.tensor([1 + 2**-10, 1 + 2**-10 - 2**-23]).numpy().view("u4")
    assert _numbers(bits, "tf32").tolist() == [1 + 2**-10, 1]
