"""Builds the extensions with CMake and Ninja. It never imports torch.

NSTAGGER_BUILD_CPU and NSTAGGER_BUILD_CUDA are 1 (a failure is an error), 0 (skip) or unset (build
where possible). TORCH_CUDA_ARCH_LIST and CUFFT_ROOT steer the CUDA build.
"""

import os
import re
import shutil
import site
import subprocess
import sys
import sysconfig
import tempfile
import warnings
from pathlib import Path

from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext

ROOT = Path(__file__).parent.resolve()


class BuildError(Exception):
    pass


def cuda_architectures(listed: str) -> str:
    """``8.0;9.0+PTX`` in CMake's spelling, ``80-real;90``."""
    found = []
    for entry in listed.replace(";", " ").split():
        match = re.fullmatch(r"(\d+)\.(\d[af]?)(\+PTX)?", entry)
        if not match:
            raise BuildError(f"TORCH_CUDA_ARCH_LIST has {entry!r}; write numbers, as '8.0;9.0+PTX'")
        found.append(match[1] + match[2] + ("" if match[3] else "-real"))
    return ";".join(found)


def find_cufft(toolkit: Path, major: int) -> tuple[Path, Path]:
    """The header's folder and the library, from the toolkit or the nvidia-cufft wheel."""
    # Build isolation hides the user's packages from sys.path, but not from sysconfig.
    packages = [sysconfig.get_path("purelib"), site.getusersitepackages(), *sys.path]
    wheel = f"nvidia/cu{major}" if major >= 13 else "nvidia/cufft"
    roots = [toolkit, *(Path(folder, wheel) for folder in packages)]
    if given := os.environ.get("CUFFT_ROOT"):
        roots = [Path(given)]
    for root in roots:
        libraries = sorted([*root.glob("lib*/libcufft.so*"), *root.glob("lib/*/libcufft.so*")])
        if libraries and (root / "include/cufft.h").is_file():
            return root / "include", libraries[0]
    package = "nvidia-cufft" if major >= 13 else f"nvidia-cufft-cu{major}"
    raise BuildError(f"cuFFT was not found; `pip install {package}`, or set CUFFT_ROOT")


def cuda_options() -> list[str]:
    home = os.environ.get("CUDA_HOME")
    nvcc = shutil.which("nvcc", path=f"{home}/bin" if home else None)
    nvcc = nvcc or (None if home else shutil.which("nvcc", path="/usr/local/cuda/bin"))
    if not nvcc:
        raise BuildError("nvcc was not found; put it on PATH, or set CUDA_HOME")
    # nvcc may be a wrapper script, so it is asked where its toolkit is.
    plan = subprocess.run(
        [nvcc, "--dryrun", "-x", "cu", "-c", "none"], capture_output=True, text=True
    )
    top, major = re.search(r"TOP=(.*)", plan.stderr), re.search(r"VER_MAJOR__=(\d+)", plan.stderr)
    if not major:
        raise BuildError(f"{nvcc} does not run: {plan.stderr.strip()}")
    include, library = find_cufft(Path(top[1] if top else "/usr").resolve(), int(major[1]))
    listed = os.environ.get("TORCH_CUDA_ARCH_LIST", "").strip()
    default = "7.5;8.0;9.0+PTX" + (";12.0" if int(major[1]) >= 13 else "")
    return [
        "-DNSTAGGER_CUDA=ON",
        f"-DCMAKE_CUDA_COMPILER={nvcc}",
        f"-DCMAKE_CUDA_ARCHITECTURES={cuda_architectures(listed or default)}",
        f"-DCUFFT_INCLUDE_DIR={include}",
        f"-DCUFFT_LIBRARY={library}",
    ]


class CMakeBuild(build_ext):
    def run(self) -> None:
        folder = (ROOT if self.inplace else Path(self.build_lib).resolve()) / "nstagger_kernels"
        folder.mkdir(parents=True, exist_ok=True)
        for part in ("cpu", "cuda"):
            for stale in folder.glob(f"_{part}*{sysconfig.get_config_var('EXT_SUFFIX')}"):
                stale.unlink()
            variable = f"NSTAGGER_BUILD_{part.upper()}"
            setting = os.environ.get(variable, "")
            if setting not in ("", "0", "1"):
                raise SystemExit(f"error: {variable} must be 0 or 1, not {setting!r}")
            try:
                if setting != "0":
                    self.build_part(part, folder)
            except (BuildError, OSError, subprocess.CalledProcessError) as failure:
                if setting == "1":
                    raise SystemExit(f"error: {variable}=1, but {failure}") from None
                self.warn(
                    f"the {part} kernels are not built; the reference ops will run: {failure}"
                )

    def build_part(self, part: str, folder: Path) -> None:
        import pybind11

        with tempfile.TemporaryDirectory() as work:
            options = [
                "-DCMAKE_BUILD_TYPE=Release",
                f"-DPython_EXECUTABLE={sys.executable}",
                f"-Dpybind11_DIR={pybind11.get_cmake_dir()}",
                f"-DCMAKE_LIBRARY_OUTPUT_DIRECTORY={work}/modules",
                *(cuda_options() if part == "cuda" else []),
            ]
            subprocess.run(["cmake", "-S", ROOT, "-B", work, "-G", "Ninja", *options], check=True)
            target = "_cuda" if part == "cuda" else "cpu"
            subprocess.run(["cmake", "--build", work, "--target", target], check=True)
            for module in Path(work, "modules").glob(f"*{sysconfig.get_config_var('EXT_SUFFIX')}"):
                shutil.copy(module, folder)

    def get_outputs(self) -> list[str]:
        return []

    def get_output_mapping(self) -> dict[str, str]:
        return {}


if __name__ == "__main__":
    # setuptools says this of any project whose packages lie in two folders. Nothing is wrong.
    warnings.filterwarnings("ignore", "Editable installation")
    setup(
        packages=find_packages("python") + find_packages(include=["nstagger_kernels*"]),
        package_dir={"nstagger": "python/nstagger", "nstagger_kernels": "nstagger_kernels"},
        package_data={
            "nstagger": [
                "py.typed",
                "live/page/*",
                "presets/*.toml",
                "analysis/*.toml",
                "pretrained/*.safetensors",
                "pretrained/*/*.safetensors",
            ],
            "nstagger_kernels": ["py.typed", "triton_support/settings.csv"],
        },
        include_package_data=False,
        ext_modules=[Extension("nstagger_kernels._cpu_baseline", [])],
        cmdclass={"build_ext": CMakeBuild},
    )
