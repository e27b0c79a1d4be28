"""The server's guards and its pace, through a client on loopback."""

import asyncio
import dataclasses
import io
import json
import socket
import sys
import tempfile
import threading
import types

import aiohttp
import numpy as np
import pytest
from PIL import Image

from nstagger.cli.live import listen, open_stage
from nstagger.live import server
from nstagger.live.experiment import Experiment
from nstagger.live.messages import Wishes, packed, unpacked

from ..helpers import TINY_CHANNEL
from .driving import decoded

STAGE = open_stage(str(TINY_CHANNEL))
BLOCK = np.zeros(STAGE.shape, bool)
BLOCK[12:17, 9:14] = True


@pytest.fixture(autouse=True)
def timeless(monkeypatch):
    """On a slow machine, allowances would refill and tabs would seem hidden."""
    monkeypatch.setattr(server, "time", types.SimpleNamespace(monotonic=lambda: 0.0))
    monkeypatch.setattr("nstagger.live.session._UNWATCHED_SECONDS", float("inf"))


def wishes(**changes):
    usual = Wishes(("classical",), "speed", (0.25,), packed(BLOCK))
    return json.dumps(dataclasses.asdict(usual) | changes)


def visit(scenario):
    async def run():
        address = "http://{}:{}".format(*(listening := listen(0)).getsockname())
        async with server.serving(STAGE, listening), aiohttp.ClientSession(address) as client:
            await asyncio.wait_for(scenario(client), 600)

    asyncio.run(run())


async def frame_that(tab, condition):
    while not condition(frame := decoded(await tab.receive_bytes())):
        await tab.send_str("painted")
    await tab.send_str("painted")
    return frame


async def closing(tab):
    while (message := await tab.receive()).type == aiohttp.WSMsgType.BINARY:
        pass
    return message.data, message.extra


def sessions():
    return [thread for thread in threading.enumerate() if thread.name == "nstagger-live"]


def test_it_answers_only_its_own_page_and_serves_only_that():
    async def scenario(client):
        own = client._base_url.origin()
        assert own.host == "127.0.0.1"
        forwarded = {"Host": "localhost:9000", "Origin": "http://localhost:9000"}
        for headers in ({}, {"Origin": str(own)}, forwarded):
            assert (await client.get("/", headers=headers)).status == 200
        for headers in (
            {"Host": "example.org"},
            {"Host": "localhost.example.org", "Origin": "http://localhost.example.org"},
            {"Origin": "http://example.org"},
            {"Origin": "http://127.0.0.1:1"},
            {"Origin": "null"},
        ):
            assert (await client.get("/setup", headers=headers)).status == 403
            assert (await client.post("/drawing", headers=headers)).status == 403
            with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
                await client.ws_connect("/socket", headers=headers)
        for name in ("/server.py", "/..%2Fserver.py", "/page/main.js"):
            assert (await client.get(name)).status == 404
        assert "tests" not in await (await client.get("/setup")).text()

    visit(scenario)


@pytest.mark.parametrize(
    ("message", "code"),
    [
        ("{", 1008),
        ("[" * 100_000, 1008),
        (b"painted", 1008),
        (wishes(path="x"), 1008),
        (wishes(engines=["network"]), 1008),
        (wishes(engines=[]), 1008),
        (wishes(field="é" * 500), 1008),
        (wishes(values=[float("nan")]), 1008),
        (wishes(values=[10**400]), 1008),
        (wishes(values=[]), 1008),
        (wishes(drawing="AAAA"), 1008),
        (wishes(drawing="?"), 1008),
        (wishes(seed=-1), 1008),
        ("x" * (server.MOST_MESSAGE_BYTES + 1), 1009),
    ],
    ids=lambda value: str(value)[-12:],
)
def test_a_bad_message_closes_its_tab(message, code):
    async def scenario(client):
        tab = await client.ws_connect("/socket")
        await (tab.send_bytes if isinstance(message, bytes) else tab.send_str)(message)
        assert (await closing(tab))[0] == code

    visit(scenario)


def test_the_limits_of_rate_and_of_tabs(monkeypatch):
    async def scenario(client):
        tabs = [await client.ws_connect("/socket") for _ in range(server.MOST_TABS + 1)]
        assert "Close one" in (await closing(tabs[-1]))[1]
        for _ in range(20):
            await tabs[0].send_str("painted")
        assert "too fast" in (await closing(tabs[0]))[1]
        answers = [await client.post("/scene", data=wishes()) for _ in range(2)]
        answers.append(await client.post("/drawing"))
        assert [answer.status for answer in answers] == [200, 429, 429]

    monkeypatch.setattr(server, "_MESSAGES_A_SECOND", 0.2)
    monkeypatch.setattr(server, "_FILES_A_SECOND", 0.2)
    visit(scenario)


def test_files_go_both_ways_and_no_answer_names_a_path(monkeypatch):
    async def scenario(client):
        scene = await (await client.post("/scene", data=wishes())).read()
        name = {"name": "../../<b>$(x).png"}
        found = await (await client.post("/drawing", params=name, data=scene)).json()
        assert (unpacked(found["drawing"], STAGE.shape) == BLOCK).all()
        Image.open(io.BytesIO(scene)).resize((96, 48)).save(larger := io.BytesIO(), "PNG")
        found = await (await client.post("/drawing", params=name, data=larger.getvalue())).json()
        assert found["notes"] == ["../../<b>$(x).png was scaled from 96x48 to 48x24"]
        for suffix in (".png", ".dat", ".npy", ".stl", ""):
            answer = await client.post("/drawing", params={"name": f"a{suffix}"}, data=b"nothing")
            assert answer.status == 400
            assert (await answer.text()).startswith(f"a{suffix} ")
            assert tempfile.gettempdir() not in await answer.text()
        Image.new("L", (30, 30), "white").save(blank := io.BytesIO(), "PNG")
        np.savez(archive := io.BytesIO(), BLOCK)
        for name, content, advice in (
            ("blank.png", blank.getvalue(), "shows no obstacle"),
            ("arrays.npy", archive.getvalue(), "save the mask alone"),
            ("naca0012", b"1 0\n0 0.1\n0 -0.1\n1 0\n", "end its name in .dat"),
        ):
            answer = await client.post("/drawing", params={"name": name}, data=content)
            assert (answer.status, advice in await answer.text()) == (400, True)
        large = io.BytesIO(bytes(server.MOST_UPLOAD_BYTES + 1))
        assert (await client.post("/drawing", data=large)).status == 413

    monkeypatch.setattr(server, "_FILES_A_SECOND", 10)
    visit(scenario)


def test_a_file_that_takes_long_does_not_hold_up_the_saving_of_a_scene(monkeypatch):
    async def scenario(client):
        reading = asyncio.ensure_future(client.post("/drawing"))
        await asyncio.to_thread(is_begun.wait)
        try:
            assert (await client.post("/scene", data=wishes())).status == 200
        finally:
            may_end.set()
        assert (await reading).status == 200

    is_begun, may_end = threading.Event(), threading.Event()
    monkeypatch.setattr(STAGE, "read_drawing", lambda _: is_begun.set() or may_end.wait())
    visit(scenario)


def test_a_slow_tab_gets_the_newest_frame_and_another_goes_its_own_way():
    async def scenario(client):
        slow, other = [await client.ws_connect("/socket") for _ in range(2)]
        await slow.send_str(wishes(paused=True))
        assert decoded(await slow.receive_bytes())["step"] == 0
        await slow.send_str(wishes(paused=True, steps=6, serial=1))
        await other.send_str(wishes(drawing=packed(np.ones(STAGE.shape, bool))))
        assert "no path" in (await frame_that(other, bool))["trouble"]["text"]
        while len(made) < 9:  # one for each of three wishes, and six steps
            await asyncio.sleep(0.01)
        await slow.send_str("painted")
        frame = decoded(await slow.receive_bytes())
        assert (frame["step"] >= 5, frame["trouble"]) == (True, None)
        assert list(frame["runs"][0]["columns"]["step"][:5]) == [1, 2, 3, 4, 5]
        await other.send_str(wishes(serial=2))
        await frame_that(other, lambda frame: frame["step"] > 2)
        assert len(sessions()) == 2
        await other.close()
        while len(sessions()) > 1:
            await asyncio.sleep(0.01)

    made, usual = [], Experiment.frame
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Experiment, "frame", lambda self: made.append(0) or usual(self))
        visit(scenario)
    assert not sessions()


def test_a_tab_that_paints_nothing_gets_no_work(monkeypatch):
    async def scenario(client):
        tab = await client.ws_connect("/socket")
        for serial in range(3):
            await tab.send_str(wishes(serial=serial))
            frame = await frame_that(tab, lambda frame, sent=serial: frame["serial"] == sent)
        assert frame["step"] == 0

    monkeypatch.setattr("nstagger.live.session._UNWATCHED_SECONDS", -1)
    visit(scenario)


def test_a_fault_reaches_the_terminal_and_not_the_page(monkeypatch, caplog):
    async def scenario(client):
        tab = await client.ws_connect("/socket")
        await tab.send_str(wishes())
        code, reason = await closing(tab)
        assert (code, "secret" in reason, "secret" in caplog.text) == (1011, False, True)

    monkeypatch.setattr(Experiment, "heed", lambda *_: open("/secret/path"))  # noqa: SIM115
    visit(scenario)


def test_the_command_refuses_what_it_cannot_serve(run, monkeypatch):
    assert "2D problems" in run("live", "channel3d", code=1)
    assert "did you mean 'tunnel'" in run("live", "tunel", code=1)
    assert "the limit is 65,535" in run("live", "--port", 70000, code=1)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "--port 0" in run("live", TINY_CHANNEL, "--port", taken.getsockname()[1], code=1)
    monkeypatch.setitem(sys.modules, "aiohttp", None)
    assert "`live` extra" in run("live", code=1)
