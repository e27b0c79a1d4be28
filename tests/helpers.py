import os
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
TINY = Path(__file__).with_name("tiny.toml")
TINY_CHANNEL = TINY.with_name("tiny_channel.toml")


def start(*arguments, **environment):
    """A child Python on one thread, with its output captured."""
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | {"OMP_NUM_THREADS": "1"} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(child, code=0):
    try:
        out, err = child.communicate(timeout=900)
    finally:
        child.kill()
    assert child.returncode == code, (err or out)[-4000:]
    return out, err


def wait_for(condition, child):
    while not condition():
        assert child.poll() is None, child.communicate()[1]
        time.sleep(0.005)
