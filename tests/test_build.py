"""setup.py's decisions. `make test-install` tries whole installs."""

import importlib.util
import shutil

import pytest

from .helpers import ROOT, finish, start


@pytest.fixture(scope="module")
def build_script():
    spec = importlib.util.spec_from_file_location("setup_under_test", ROOT / "setup.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def test_architecture_lists(build_script):
    translate = build_script.cuda_architectures
    assert translate("8.0;9.0a 12.0+PTX") == "80-real;90a-real;120"
    with pytest.raises(build_script.BuildError, match="Ampere"):
        translate("Ampere")


def build(tmp_path, **environment):
    return start("setup.py", "-q", "build_ext", "--build-lib", tmp_path, **environment)


def test_a_forced_build_that_fails_is_an_error(tmp_path):
    child = build(
        tmp_path, NSTAGGER_BUILD_CPU="0", NSTAGGER_BUILD_CUDA="1", CUDA_HOME=str(tmp_path)
    )
    assert "NSTAGGER_BUILD_CUDA=1, but nvcc was not found" in finish(child, code=1)[1]


def test_without_a_compiler_the_reference_runs_and_says_so(tmp_path):
    child = build(tmp_path, NSTAGGER_BUILD_CPU="", NSTAGGER_BUILD_CUDA="0", CXX="/nonexistent")
    assert "the cpu kernels are not built" in "".join(finish(child))
    shutil.copytree(
        ROOT / "nstagger_kernels",
        tmp_path / "nstagger_kernels",
        ignore=shutil.ignore_patterns("*.so"),
        dirs_exist_ok=True,
    )
    script = (
        "import sys; sys.path[:0] = sys.argv[1:]\n"
        "sys.meta_path[:] = [f for f in sys.meta_path if 'editable' not in repr(f).lower()]\n"
        "from nstagger.cli import main; main(['doctor'])"
    )
    out, err = finish(start("-c", script, tmp_path, ROOT / "python"))
    assert err.count("the C++ kernels were not built") == 1
    assert "spectral_conv" in out
    assert "fno_block" not in out
