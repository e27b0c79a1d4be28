"""Triton without a GPU, on CPU tensors. ``TRITON_INTERPRET`` must be unset before this import."""

import atexit
import contextlib
import ctypes
import os
import shutil
import subprocess
import tempfile
from collections import Counter
from pathlib import Path
from unittest import mock

import torch
import triton
from torch.utils._pytree import tree_leaves
from triton.backends.compiler import GPUTarget
from triton.backends.nvidia.driver import CudaDriver, CudaLauncher, CudaUtils
from triton.runtime.cache import get_cache_manager
from triton.runtime.jit import JITFunction

from nstagger_kernels import backends, constants

from .execution import Launch, execute
from .memory import Global
from .parsing import parse

_ON_LAUNCH = ctypes.CFUNCTYPE(None, ctypes.POINTER(ctypes.c_uint), ctypes.POINTER(ctypes.c_void_p))


def any_tensor():
    """A patch that lets the Triton back end take tensors on any device."""
    obstacle, runs_on = backends._obstacle, backends._runs_on
    return mock.patch.multiple(
        backends,
        _obstacle=lambda name: None if name == "triton" else obstacle(name),
        _runs_on=lambda name, device: name == "triton" or runs_on(name, device),
        _verdict=lambda *_: None,
    )


class _Absent:
    """What Triton asks of a driver in order to compile."""

    def __init__(self, architecture):
        self._architecture = architecture

    def get_current_device(self):
        return self._architecture

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        if self._architecture.startswith("sm_"):
            return GPUTarget("cuda", int(self._architecture[3:]), 32)
        return GPUTarget("hip", self._architecture, 64)


@contextlib.contextmanager
def compiling_for(architecture, wanted=lambda kernel: True):
    """Meanwhile the wanted kernels are compiled, into the list that this gives, and none runs."""
    compiled, run = [], JITFunction.run

    def compile_only(kernel, *arguments, warmup, **options):
        if wanted(kernel):
            built = run(kernel, *arguments, warmup=True, **options)
            return built if warmup else compiled.append(built)

    with contextlib.ExitStack() as patches:
        patches.callback(
            triton.runtime.driver.set_active, getattr(triton.runtime.driver, "_active", None)
        )
        triton.runtime.driver.set_active(_Absent(architecture))
        patches.enter_context(mock.patch.object(JITFunction, "run", compile_only))
        patches.enter_context(any_tensor())
        constants.clear()  # plans belong to an architecture
        patches.callback(constants.clear)
        yield compiled


class _Emulating(CudaLauncher):
    """It executes what Triton's compiled launcher hands to libcuda."""

    library = None
    traffic = None

    def __init__(self, source, metadata):
        super().__init__(source, metadata)
        ptx = get_cache_manager(metadata.hash).get_file(f"{metadata.name}.ptx")
        self._program = parse(Path(ptx).read_text())

    def __call__(self, *arguments):
        memory = Global([t for t in tree_leaves(arguments) if isinstance(t, torch.Tensor)])
        sizes, launches = self._program.parameter_bytes.items(), []

        @_ON_LAUNCH
        def on_launch(config, pointers):
            given = {name: ctypes.string_at(pointers[i], n) for i, (name, n) in enumerate(sizes)}
            shape = tuple(config[:3]), config[3], config[6]
            launches.append(Launch(self._program, *shape, given, memory, self.traffic))

        slot = ctypes.c_void_p.in_dll(self.library, "on_launch")
        slot.value = ctypes.cast(on_launch, ctypes.c_void_p).value
        super().__call__(*arguments)
        for launch in launches:  # an error in the callback would be lost
            execute(launch)


class _Stub(CudaDriver):
    def __init__(self):
        self.utils, self.launcher_cls = CudaUtils(), _Emulating
        self.get_current_device = lambda: 0
        self.get_current_stream = lambda device: 0
        self.get_device_capability = lambda device: (9, 0)


def install():
    """For the rest of this process, the Triton back end runs in the emulator."""
    atexit.register(shutil.rmtree, folder := tempfile.mkdtemp())
    library, source = Path(folder, "libcuda.so.1"), Path(__file__).with_name("stub_cuda.c")
    flags = "-shared", "-fPIC", f"-Wl,-soname,{library.name}"
    subprocess.run(["gcc", *flags, source, "-o", library], check=True)
    library.with_suffix("").symlink_to(library)
    os.environ["TRITON_LIBCUDA_PATH"] = folder
    _Emulating.library = ctypes.CDLL(library, ctypes.RTLD_GLOBAL)
    triton.runtime.driver.set_active(_Stub())
    any_tensor().start()


def counting_traffic():
    """A context that gives :attr:`Launch.traffic` of all launches meanwhile."""
    return mock.patch.object(_Emulating, "traffic", Counter())
