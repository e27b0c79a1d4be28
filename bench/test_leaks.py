"""The memory of `nstagger live` and of its page over ten minutes, with a stroke now and then."""

import contextlib
import time

import psutil
import pytest

from bench.bare_browser import page_at
from tests.live.driving import command

pytestmark = pytest.mark.benchmark(group="the live page's memory")
MINUTES, STROKES_A_MINUTE = 10, 6


def renderers():
    for process in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            if "--type=renderer" in " ".join(process.cmdline()):
                yield process.memory_info().rss


def test_ten_minutes(benchmark, cpu_only):
    def watch():
        """Each minute's largest resident sizes, in MB."""
        began, sizes = time.monotonic(), []
        for done in range(MINUTES * STROKES_A_MINUTE):
            page.choose(("draw", "erase")[done % 2])
            page.dab(0.4 + 0.01 * (done // 2), 0.75)
            left = began + 60 * (done + 1) / STROKES_A_MINUTE - time.monotonic()
            time.sleep(max(left, 0))
            sizes.append((psutil.Process(server.pid).memory_info().rss, max(renderers())))
        minutes = zip(*[iter(sizes)] * STROKES_A_MINUTE, strict=True)
        return [[max(each) / 1e6 for each in zip(*minute, strict=True)] for minute in minutes]

    with command() as (address, server), page_at(address, (640, 480)) as page:
        minutes = benchmark.pedantic(watch)
        steps, trouble = page.evaluate("[frame.step, frame.trouble]")
    assert trouble is None
    shown = [minutes[index] for index in (0, MINUTES // 2 - 1, -1)]
    benchmark.extra_info["minutes"] = minutes
    benchmark.extra_info["row"] = {
        "run": f"classical, 300x100, {steps:,} steps",
        "server, MB in minutes 1, 5 and 10": ", ".join(f"{size:.0f}" for size, _ in shown),
        "page, MB": ", ".join(f"{size:.0f}" for _, size in shown),
    }
