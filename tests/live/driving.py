"""Running the command, and driving its page in a browser."""

import asyncio
import contextlib
import json
import os
import shutil
import signal
import struct
import threading

import numpy as np
import pytest

from nstagger.cli.live import listen, open_stage
from nstagger.live.server import serving

from ..helpers import finish, start

PATIENCE_MS = 300_000
# The page is paused before it connects, so that a test takes only the steps that it asks for.
_PAUSE_AND_KEEP_FRAMES = """
    document.addEventListener("painted", (event) => { window.frame = event.detail; });
    window.WebSocket = class extends WebSocket {
        constructor(address) {
            super(address);
            if (!window.frame) queueMicrotask(() => document.getElementById("pause").click());
        }
    };
"""


@contextlib.contextmanager
def command(*arguments, **environment):
    """Gives the page's address and the process. Ctrl-C must end it quietly."""
    child = start("-m", "nstagger", "live", *arguments, "--no-browser", **environment)
    try:
        line = child.stdout.readline()
        assert "http://127.0.0.1:" in line, child.communicate()[1]
        yield line.split()[-1], child
        child.send_signal(signal.SIGINT)
        assert finish(child)[1] == ""
    finally:
        child.kill()


@contextlib.contextmanager
def served_here(name, port=0):
    """Gives the page's address. A thread serves it, which saves a new process's imports."""
    stage, listening, stop = open_stage(str(name)), listen(port), threading.Event()

    async def serve():
        async with serving(stage, listening):
            await asyncio.to_thread(stop.wait)

    address = "http://{}:{}/".format(*listening.getsockname())
    (thread := threading.Thread(target=asyncio.run, args=[serve()])).start()
    try:
        yield address
    finally:
        stop.set()
        thread.join()


def chromium_path():
    names = "chromium", "chromium-browser", "google-chrome"
    if not (path := next(filter(None, map(shutil.which, names)), None)):
        missing = pytest.fail if os.environ.get("CI") else pytest.skip
        missing("the page's tests need a browser: `apt-get install chromium fonts-dejavu-core`")
    return path


@contextlib.contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    path = chromium_path()
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, timeout=PATIENCE_MS)


@contextlib.contextmanager
def opened(browser, address, width=1280, height=900, **options):
    """The page, painted and paused. It must log no error, and ask nothing of another host."""
    faults = []
    with browser.new_context(viewport={"width": width, "height": height}, **options) as context:
        context.set_default_timeout(PATIENCE_MS)
        context.add_init_script(_PAUSE_AND_KEEP_FRAMES)
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on("request", lambda r: address[:-1] in r.url or faults.append(r.url))
        page.goto(address)
        until(page, "true")
        yield page
    assert not faults


def until(page, condition):
    """Wait until the last painted `frame` meets a condition, in JavaScript."""
    page.wait_for_function(f"() => window.frame && ({condition})", polling=50)


def heeded(page, action):
    """Do it, and wait for the frame that answers all that it wished."""
    serial = "Number(document.body.dataset.serial)"
    before = page.evaluate(f"() => {serial}")
    action()
    until(page, f"frame.serial > {before} && frame.serial === {serial}")


def on_screen(page, x, y, shape=(300, 100)):
    box = page.locator(".pane canvas").first.bounding_box()
    across, up = (x + 0.5) / shape[0], (y + 0.5) / shape[1]
    return box["x"] + across * box["width"], box["y"] + (1 - up) * box["height"]


def drag(page, first, *later, shape=(300, 100)):
    page.mouse.move(*on_screen(page, *first, shape))
    page.mouse.down()
    for point in later:
        page.mouse.move(*on_screen(page, *point, shape))
    page.mouse.up()


def decoded(message):
    (length,) = struct.unpack_from("<I", message)
    floats = np.frombuffer(message, "<f4", offset=4 + length)

    def array(table):
        return floats[table["floats"][0] :][: table["floats"][1]] if "floats" in table else table

    return json.loads(message[4 : 4 + length], object_hook=array)
