"""Jobs on a stand-in GPU, which holds CPU data, refuses to mix with the CPU and counts host waits.

A device cannot be unregistered, so this runs in a process of its own.
"""

import json
import tempfile
import warnings

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

import nstagger
from nstagger.training.config_files import read_config
from nstagger.training.sources import pool
from nstagger.training.trainer import Trainer

from ..helpers import TINY

_setup_privateuseone_for_python_backend("standin")
DEVICE, aten = torch.device("standin:0"), torch.ops.aten
MAY_CROSS = (aten.copy_, aten._to_copy, aten.index, aten.index_put_, aten.index_put)
WAITING = (aten._local_scalar_dense, aten.nonzero, aten.equal, aten.masked_select)
waits = []


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        options = {"strides": held.stride(), "dtype": held.dtype, "device": DEVICE}
        wrapper = cls._make_wrapper_subclass(cls, held.shape, **options)
        wrapper.held = held
        return wrapper

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return run(op, args, kwargs or {})


def run(op, args, kwargs):
    tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
    there, kind = any(isinstance(t, OnDevice) for t in tensors), op.overloadpacket
    target = kwargs.get("device")
    if not there and (target is None or target.type == "cpu"):
        return op(*args, **kwargs)
    if there and kind not in MAY_CROSS and any(t.is_cpu and t.dim() for t in tensors):
        raise RuntimeError(f"{op} mixes devices")
    leaves = (target is not None and target.type == "cpu") or (
        kind is aten.copy_ and args[0].is_cpu
    )
    masked = kind is aten.index and any(t.dtype == torch.bool for t in tensors[1:])
    if kind in WAITING or masked or (leaves and kind in MAY_CROSS):
        waits.append(str(op))
    plain, options = tree_map_only(OnDevice, lambda t: t.held, (args, kwargs))
    result = op(*plain, **(options if target is None else options | {"device": "cpu"}))
    if leaves:
        return result
    result = tree_map_only(torch.Tensor, OnDevice, result)
    if op._schema.is_mutable and op._schema.returns:
        return return_and_correct_aliasing(op, args, kwargs, result)
    return result


class Factories(TorchDispatchMode):
    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        return run(op, args, kwargs or {})


def waits_in(work):
    waits.clear()
    work()
    return len(waits)


def main():
    channel = {
        "problem": {"name": "channel", "grid": [48, 24]},
        "model": {"network": "compact_unet", "hidden_channels": 4, "joint_frames": True},
        "data": {"trajectories": 8, "horizon": 10_000, "noise": 0.01},
    }
    cavity = {"problem": {"name": "cavity", "grid": 16, "viscosity": 0.01, "spin_up": 0}}
    cavity |= {"model": {"n_modes": [4, 4]}, "data": {"trajectories": 2, "horizon": 20}}
    found = {"item": waits_in(lambda: torch.ones(1, device=DEVICE).item())}
    try:
        torch.ones(2, device=DEVICE) + torch.ones(2)
    except RuntimeError as error:
        found["mixing"] = str(error)
    offsets = channel | {"data": {"trajectories": 8, "horizon": 10_000, "correction": 3}}
    offsets["model"] = channel["model"] | {"joint_frames": False, "temporal_factor": 2}
    jobs = {"periodic": TINY, "cavity": cavity, "channel": channel, "offsets": offsets}
    for name, config in jobs.items():
        trainer = Trainer(read_config(config, {"training.optimizer": "soap"}), DEVICE)
        trainer.prepare_data()
        trainer.step()
        found[f"{name} step"] = waits_in(trainer.step)
        states = trainer.stepper.problem.sample(1).to(DEVICE)
        trainer.stepper(states)
        found[f"{name} call"] = waits_in(lambda: trainer.stepper(states))  # noqa: B023
    with tempfile.TemporaryDirectory() as folder:
        solver = nstagger.train(TINY, folder, overrides={"training.steps": 2})
    states = solver.problem.sample(1)
    expected = solver.rollout(states, 12, 4)
    torch.testing.assert_close(solver.to(DEVICE).rollout(states.to(DEVICE), 12, 4).cpu(), expected)
    print(json.dumps(found))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    # torch.tensor(data, device=...) reaches the back end without passing any mode.
    library = torch.library.Library("aten", "IMPL")
    library.impl(
        "empty_strided",
        lambda size, stride, dtype=None, **_: OnDevice(
            torch.empty_strided(size, stride, dtype=dtype)
        ),
        "PrivateUse1",
    )
    library.impl(
        "_copy_from", lambda source, to, _=False: (to.held.copy_(source), to)[1], "PrivateUse1"
    )
    pool._STARTING_ITERATIONS = 3
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    with Factories(), torch.autograd.set_multithreading_enabled(False):
        main()
