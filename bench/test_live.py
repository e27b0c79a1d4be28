"""`nstagger live` as a user meets it: the command and a headless Chromium on the same cores.

The browser has no GPU, so it draws the 1280x900 page in software. Only painted frames count.
"""

import statistics
import time

import pytest

from bench.bare_browser import page_at
from tests.live.driving import command

pytestmark = pytest.mark.benchmark(group="the live page")
SECONDS, STROKES = 6, 20
SOLVERS = {"classical": "classical", "network": "network", "both": "network,classical"}

_COUNT_FRAMES = """(seconds) => new Promise((done) => {
    const steps = new Set();
    document.addEventListener("painted", ({ detail }) => steps.add(detail.step));
    setTimeout(() => done(steps.size), 1000 * seconds);
})"""
# From the pointer's event to the painting of a flow that goes round the stroke.
_TIME_STROKES = """{
    window.delays = [];
    let stroke = null;
    addEventListener("pointerdown", ({ timeStamp }) => {
        stroke = { timeStamp, after: Number(document.body.dataset.serial) };
    }, { capture: true });
    document.addEventListener("painted", ({ detail }) => {
        if (!stroke || detail.serial <= stroke.after) return;
        delays.push(performance.now() - stroke.timeStamp);
        stroke = null;
    });
}"""


def record(benchmark, measure, found):
    benchmark.extra_info["row"] = {"on 300x100": measure, "measured": found}


@pytest.fixture(scope="module")
def address():
    with command() as (served, _):
        yield served


@pytest.fixture(params=SOLVERS, scope="module")
def running(address, request):
    """The first scene with one choice of solver, once its wake has formed."""
    with page_at(address) as page:
        page.until("window.frame?.step > 200")
        page.choose(SOLVERS[request.param])
        page.until(f"frame.runs.map((run) => run.engine).join() === '{SOLVERS[request.param]}'")
        yield request.param, page


def test_first_frame(benchmark, cpu_only):
    def start():
        began = time.perf_counter()
        with command() as (served, _), page_at(served):
            seconds.append(time.perf_counter() - began)

    seconds = []
    benchmark.pedantic(start, rounds=3)
    found = f"{statistics.median(seconds):.1f} (worst {max(seconds):.1f})"
    record(benchmark, "seconds from the command to the first frame, in a new browser", found)


def test_frame_rate(benchmark, cpu_only, running):
    solver, page = running
    frames = benchmark.pedantic(page.evaluate, (f"({_COUNT_FRAMES})({SECONDS})",))
    record(benchmark, f"frames a second, {solver}", f"{frames / SECONDS:.0f}")


def test_stroke(benchmark, cpu_only, running):
    def strokes():
        """A dab in the stream, which the next one erases."""
        for done in range(STROKES):
            page.choose(("draw", "erase")[done % 2])
            page.dab(0.4 + 0.04 * (done // 2), 0.3 + 0.04 * (done // 2))
            page.until(f"delays.length > {done}")
            time.sleep(0.2 + 0.007 * done)

    solver, page = running
    page.evaluate(_TIME_STROKES)
    benchmark.pedantic(strokes)
    delays = page.evaluate("delays")
    found = f"{statistics.median(delays):.0f} (worst {max(delays):.0f})"
    record(benchmark, f"ms until a stroke shows in the flow, {solver}", found)
