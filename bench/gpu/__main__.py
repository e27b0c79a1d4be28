"""Check the GPU kernels, tune them, and report their speed. It needs no network and no venv.

Each stage can run alone, stops by itself in time, and writes its results as it goes.
"""

import argparse
import contextlib
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
import threading
import time
import zlib
from pathlib import Path

import torch

from . import results

ROOT = Path(__file__).parents[2]
SITE = ROOT / "build/site"
SHIPPED_TABLE = ROOT / "nstagger_kernels/triton_support" / results.TABLE
STAGES = ("check", "tune", "report")
# Time for an interrupted pytest to write what it has.
GRACE = 15
# In order of worth. Each has a process of its own, so that a spoilt CUDA context ends no other.
BENCHMARKS = (
    ("bench/test_gpu.py", "test_fno and float32"),
    ("bench/test_gpu.py", "test_fno and graphs"),
    ("bench/test_gpu.py", "test_fno and tf32"),
    ("bench/test_gpu.py", "test_fno and bfloat16"),
    ("bench/test_idioms.py", "test_training_step"),
    ("bench/test_gpu.py", "test_routes"),
    ("bench/test_ops.py", "loss"),
    ("bench/test_gpu.py", "test_executors"),
    ("bench/test_gpu.py", "test_staggering"),
    ("bench/test_gpu.py", "test_fno and compiled"),
)
PYTEST = "-m", "pytest", "-v", "--tb=short", "-rsfE", "-p", "no:cacheprovider"
# The kernels of a real model, in each precision, and one of every other family.
SANITIZED = "a_sample or cuffts_route or (cufft_meets and 64)"


class Stage:
    """Commands that share a deadline and a log."""

    def __init__(self, name: str, options: argparse.Namespace) -> None:
        self.out, self.rehearsal, self.failures = options.out, options.rehearse, []
        self.workers, self._deadline = options.workers, time.monotonic() + 60 * options.minutes
        self._log = self.out / f"{name}.log"
        self._log.write_text("")

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.monotonic() - GRACE

    def say(self, line: str) -> None:
        print(line, end="", flush=True)
        with self._log.open("a", encoding="utf-8") as log:
            log.write(line)

    def run(
        self,
        title: str,
        *arguments: object,
        share: float = 1,
        under: tuple[str, ...] = (),
        counts: bool = True,
        **environment: str,
    ) -> bool:
        """Whether Python succeeds with these arguments, within a share of the time that is left."""
        self.say(f"== {title}\n")
        if (seconds := share * self.seconds_left) <= 0:
            self.failures += [f"{title}: no time was left"] * counts
            return False
        command, started = [*under, sys.executable, *map(str, arguments)], time.monotonic()
        with subprocess.Popen(
            command,
            cwd=ROOT,
            env=os.environ | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            process_group=0,
        ) as child:
            copying = threading.Thread(target=lambda: list(map(self.say, child.stdout)))
            copying.start()
            ending = _ended(child, seconds)
            copying.join()
        self.say(f"== {title}: {ending or 'passed'}, after {time.monotonic() - started:.0f} s\n")
        self.failures += [f"{title}: {ending}"] * bool(ending and counts)
        return not ending


def _ended(child: subprocess.Popen, seconds: float) -> str | None:
    """How it failed, if it did. Nothing that it started is left running."""
    try:
        return f"exit status {code}" if (code := child.wait(seconds)) else None
    except subprocess.TimeoutExpired:
        os.killpg(child.pid, signal.SIGINT)
        with contextlib.suppress(subprocess.TimeoutExpired):
            child.wait(GRACE - 5)
        return "stopped at its time limit"
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(child.pid, signal.SIGKILL)


def prepare(stage: Stage, wheels: Path) -> None:
    """Does nothing where an earlier stage has done it."""
    if not (found := sorted(wheels.glob("*.whl"))):
        stage.say(f"{wheels} has no wheels: without neuraloperator its races are skipped\n")
    elif not _is_newer(SITE, found):
        flags = "--quiet", "--no-index", "--no-deps", "--no-compile", "--upgrade"
        stage.run("the peer", "-m", "pip", "install", *flags, "--target", SITE, *found)
    modules = "_cpu_baseline", *(["_cuda"] if shutil.which("nvcc") else [])
    built = [
        ROOT / f"nstagger_kernels/{name}{sysconfig.get_config_var('EXT_SUFFIX')}"
        for name in modules
    ]
    if not all(
        _is_newer(path, [*ROOT.glob("csrc/*/*"), ROOT / "CMakeLists.txt"]) for path in built
    ):
        card = "9.0" if stage.rehearsal else "{}.{}".format(*torch.cuda.get_device_capability())
        build = "setup.py", "--quiet", "build_ext", "--inplace"
        stage.run("the extensions", *build, NSTAGGER_BUILD_CPU="1", TORCH_CUDA_ARCH_LIST=card)


def _is_newer(made: Path, sources: list[Path]) -> bool:
    return made.exists() and made.stat().st_mtime >= max(path.stat().st_mtime for path in sources)


def check(stage: Stage) -> None:
    tests = *PYTEST, "tests/gpu", "--numprocesses", stage.workers, "--dist", "worksteal"
    chosen = ("-m", "not slow") if stage.rehearsal else ()
    stage.run("every route against the reference", *tests, *chosen, share=0.7)
    sanitizer = shutil.which("compute-sanitizer")
    if stage.rehearsal or not sanitizer:
        stage.say("SKIPPED compute-sanitizer: it needs a GPU, and to be on PATH\n")
        return
    # With torch's cache of memory, a stray access would land in a block that the sanitizer allows.
    under = (
        sanitizer,
        "--target-processes",
        "all",
        "--error-exitcode",
        "1",
        "--report-api-errors",
        "no",
    )
    tests = *PYTEST, "tests/gpu/test_kernels.py", "-k", SANITIZED
    stage.run("compute-sanitizer", *tests, under=under, PYTORCH_NO_CUDA_MEMORY_CACHING="1")


def tune(stage: Stage) -> None:
    seconds = stage.seconds_left - GRACE
    stage.run("launch settings", "-m", "bench.gpu.tuning", stage.out, seconds, stage.workers)


def report(stage: Stage) -> None:
    """A second run takes only the groups that the first did not finish, if there are any."""
    table, raw = stage.out / results.TABLE, stage.out / results.BENCHMARKS
    tuned = {"NSTAGGER_LAUNCH_TABLE": str(table)} if table.exists() else {}
    used = (os.environ | tuned).get("NSTAGGER_LAUNCH_TABLE")
    stage.say(f"Launch settings: {Path(used).name if used else 'those that ship'}\n")
    card = "emulator" if stage.rehearsal else torch.cuda.get_device_name()
    checksum = zlib.crc32(Path(used or SHIPPED_TABLE).read_bytes())
    setup = f"{card}, torch {torch.__version__}, table {checksum:08x}"
    finished = results.finished_groups(raw, setup)
    groups = [group for group in BENCHMARKS if group[1] not in finished] or BENCHMARKS
    common = *PYTEST, "--device", "emulator" if stage.rehearsal else "cuda"
    everything = *dict(groups), "-k", " or ".join(f"({tests})" for _, tests in groups)
    parallel = "--numprocesses", stage.workers, "--dist", "worksteal", "--benchmark-disable"
    title = "compiling, in parallel and untimed"
    stage.run(title, *common, *everything, *parallel, share=0.3, counts=False, **tuned)
    with tempfile.TemporaryDirectory() as folder:
        for index, (file, tests) in enumerate(groups):
            part, share = Path(folder, f"{index}.json"), min(0.95, 2.5 / (len(groups) - index))
            saving = "--benchmark-quiet", "--benchmark-json", part
            passed = stage.run(tests, *common, file, "-k", tests, *saving, share=share, **tuned)
            results.add(raw, part, setup, tests, passed)
    page = "-m", "bench.report", "--gpu", stage.out
    if subprocess.run([sys.executable, *page], cwd=ROOT, check=False).returncode:
        stage.failures.append("results.md could not be written")


def main() -> None:
    parser = argparse.ArgumentParser("make test-gpu", description=__doc__)
    parser.add_argument("stages", nargs="*", help=f"of {', '.join(STAGES)}; by default all")
    parser.add_argument("--out", type=Path, help="the folder for the results")
    parser.add_argument("--wheels", type=Path, help="the peer's wheels")
    parser.add_argument("--minutes", type=float, default=8, help="for each stage")
    parser.add_argument("--workers", type=int, default=min(16, len(os.sched_getaffinity(0))))
    parser.add_argument("--rehearse", action="store_true", help="in the emulator, with no GPU")
    options = parser.parse_args()
    if unknown := set(options.stages) - set(STAGES):
        parser.error(f"unknown stage {', '.join(unknown)}; choose from {', '.join(STAGES)}")
    if options.rehearse:
        os.environ["CUDA_VISIBLE_DEVICES"] = ""
    elif not torch.cuda.is_available():
        parser.error(f"torch {torch.__version__} sees no GPU; REHEARSE=1 runs in the emulator")
    usual = ROOT / ("build/rehearsal" if options.rehearse else "runs/gpu")
    options.out = (options.out or usual).resolve()
    if options.wheels and not any(options.wheels.glob("*.whl")):
        parser.error(f"{options.wheels} has no wheels; `make gpu-wheels` fetches them")
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as failure:
        parser.error(f"the results need a folder: {failure}")
    paths = ROOT, ROOT / "python", SITE, *filter(None, [os.environ.get("PYTHONPATH")])
    os.environ.pop("TRITON_INTERPRET", None)
    os.environ.update(
        PYTHONPATH=os.pathsep.join(map(str, paths)),
        PATH=os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]]),
        OMP_NUM_THREADS="1",
        PYTHONUNBUFFERED="1",
    )
    failures = []
    for name, run in zip(STAGES, (check, tune, report), strict=True):
        if name in (options.stages or STAGES):
            prepare(stage := Stage(name, options), (options.wheels or ROOT / ".whl").resolve())
            run(stage)
            stage.say(f"== {name}: {'; '.join(stage.failures) or 'all passed'}\n")
            failures += stage.failures
    print(f"The results are in {options.out}")
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
