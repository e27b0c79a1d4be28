"""A headless Chromium with one page, driven over its debugging pipe.

The tests' Playwright has every WebSocket frame copied to itself, which costs more than painting it.
"""

import contextlib
import json
import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from typing import Any

from tests.live.driving import chromium_path


class Page:
    def __init__(
        self, browser: subprocess.Popen[bytes], address: str, size: tuple[int, int]
    ) -> None:
        self.browser, self._session, self._calls, self._unread = browser, {}, 0, b""
        target = self._call("Target.createTarget", url="about:blank")
        self._session = self._call("Target.attachToTarget", flatten=True, **target)
        view = {"width": size[0], "height": size[1], "deviceScaleFactor": 1, "mobile": False}
        self._call("Emulation.setDeviceMetricsOverride", **view)
        self._call("Page.navigate", url=address)
        self.until("document.getElementById('step-count')?.textContent")
        self.evaluate("document.addEventListener('painted', (e) => { window.frame = e.detail; })")

    def evaluate(self, script: str) -> Any:
        found = self._call(
            "Runtime.evaluate", expression=script, awaitPromise=True, returnByValue=True
        )
        assert "exceptionDetails" not in found, found
        return found["result"].get("value")

    def until(self, condition: str) -> None:
        deadline = time.monotonic() + 300
        while not self.evaluate(f"Boolean({condition})"):
            assert time.monotonic() < deadline, condition
            time.sleep(0.05)

    def choose(self, value: str) -> None:
        self.evaluate(f"document.querySelector('[type=radio][value=\"{value}\"]').click()")

    def dab(self, x: float, y: float) -> None:
        """With the mouse, at these shares of the flow's width and height."""
        box = self.evaluate("document.querySelector('.pane').getBoundingClientRect().toJSON()")
        place = {"x": box["x"] + x * box["width"], "y": box["y"] + y * box["height"]}
        for kind in ("mousePressed", "mouseReleased"):
            self._call("Input.dispatchMouseEvent", type=kind, button="left", clickCount=1, **place)

    def _call(self, method: str, **params: Any) -> Any:
        self._calls += 1
        message = {"id": self._calls, "method": method, "params": params, **self._session}
        self.browser.stdin.write(json.dumps(message).encode() + b"\0")
        while True:
            while b"\0" not in self._unread:
                more = self.browser.stdout.read(1 << 16)
                assert more, "the browser has ended"
                self._unread += more
            text, _, self._unread = self._unread.partition(b"\0")
            if (answer := json.loads(text)).get("id") == self._calls:
                assert "result" in answer, answer
                return answer["result"]


@contextlib.contextmanager
def page_at(address: str, size: tuple[int, int] = (1280, 900)) -> Iterator[Page]:
    """Once it has painted its first frame."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        flags = ["--headless", "--remote-debugging-pipe", f"--user-data-dir={profile}"]
        flags += ["--no-first-run", "--disable-background-networking", "--disable-component-update"]
        flags += ["--no-sandbox"] * (os.geteuid() == 0)
        on_pipes = [
            "sh",
            "-c",
            'exec "$@" 3<&0 4>&1 >/dev/null 2>&1',
            "sh",
            chromium_path(),
            *flags,
        ]
        pipe = subprocess.PIPE
        with subprocess.Popen(on_pipes, 0, stdin=pipe, stdout=pipe) as browser:
            try:
                yield Page(browser, address, size)
            finally:
                browser.terminate()
