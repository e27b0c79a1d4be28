"""Serving the page, and answering that page alone."""

import asyncio
import contextlib
import os
import re
import socket
import tempfile
import time
import warnings
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Any

from aiohttp import WSCloseCode, WSMsgType, web
from aiohttp.typedefs import Handler

from .channel import Tunnel
from .messages import Wishes, read_wishes
from .session import Session
from .stage import Stage

MOST_TABS = 8
MOST_UPLOAD_BYTES = 16 << 20
MOST_MESSAGE_BYTES = 256 << 10
_MESSAGES_A_SECOND, _FILES_A_SECOND = 500, 2
_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost)(:\d+)?", re.IGNORECASE)
_PAGE = Path(__file__).with_name("page")
# Not left to `mimetypes`, which on Windows may call a script plain text.
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class _Allowance:
    """So many a second, and up to five seconds' worth at once."""

    def __init__(self, rate: float) -> None:
        self._rate, self._left, self._counted_at = rate, 5 * rate, time.monotonic()

    def take(self) -> bool:
        now = time.monotonic()
        self._left = min(self._left + (now - self._counted_at) * self._rate, 5 * self._rate)
        self._counted_at, is_allowed = now, self._left >= 1
        self._left -= is_allowed
        return is_allowed


class _Outbox:
    """Holds the newest frame until the page has painted the last one."""

    def __init__(self) -> None:
        self._frame: bytes | None = None
        self._is_full, self.is_wanted = asyncio.Event(), asyncio.Event()
        self.is_wanted.set()

    def put(self, frame: bytes | None) -> None:
        self._frame = frame
        self._is_full.set()

    async def send_to(self, page: web.WebSocketResponse) -> None:
        with contextlib.suppress(ConnectionError):
            while True:
                await self.is_wanted.wait()
                await self._is_full.wait()
                self.is_wanted.clear()
                self._is_full.clear()
                if self._frame is None:
                    reason = "The simulation met a fault, which the terminal shows."
                    return await _close(page, WSCloseCode.INTERNAL_ERROR, reason)
                await page.send_bytes(self._frame)


async def _close(page: web.WebSocketResponse, code: int, reason: str) -> None:
    await page.close(code=code, message=reason.encode("ascii", "replace")[:120])


@web.middleware
async def _only_our_page(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Another site can make a browser call loopback, but not with this Host and Origin.

    Any port will do, so that it can be forwarded.
    """
    host = request.headers.get("Host", "")
    own = f"http://{host}"
    if not _LOOPBACK.fullmatch(host) or request.headers.get("Origin", own) != own:
        raise web.HTTPForbidden(text="nstagger live answers only its own page, on 127.0.0.1")
    return await handler(request)


class _Site:
    def __init__(self, stage: Stage) -> None:
        self._stage, self._setup = stage, stage.setup() | {"mostUploadBytes": MOST_UPLOAD_BYTES}
        self._tabs: dict[web.WebSocketResponse, Session] = {}
        self._files, self._one_file_at_a_time = _Allowance(_FILES_A_SECOND), asyncio.Lock()
        self._page = {path.name: path for path in _PAGE.iterdir() if path.suffix in _TYPES}

    async def page(self, request: web.Request) -> web.Response:
        if (path := self._page.get(request.match_info["name"] or "index.html")) is None:
            raise web.HTTPNotFound
        kind = _TYPES[path.suffix]
        return web.Response(text=path.read_text("utf-8"), content_type=kind, headers=_HEADERS)

    async def setup(self, request: web.Request) -> web.Response:
        return web.json_response(self._setup, headers=_HEADERS)

    async def socket(self, request: web.Request) -> web.WebSocketResponse:
        page = web.WebSocketResponse(max_msg_size=MOST_MESSAGE_BYTES, compress=False, timeout=1)
        await page.prepare(request)
        if len(self._tabs) >= MOST_TABS:
            reason = f"{MOST_TABS} tabs are open, which is the limit. Close one."
            await _close(page, WSCloseCode.TRY_AGAIN_LATER, reason)
            return page
        loop, outbox = asyncio.get_running_loop(), _Outbox()

        def show(frame: bytes | None) -> None:
            loop.call_soon_threadsafe(outbox.put, frame)

        self._tabs[page] = session = Session(self._stage, show)
        sending = asyncio.create_task(outbox.send_to(page))
        session.start()
        try:
            await self._listen(page, session, outbox)
        except ValueError as error:
            await _close(page, WSCloseCode.POLICY_VIOLATION, f"A message was refused: {error}")
        finally:
            session.close()
            sending.cancel()
            await asyncio.to_thread(session.join)
            del self._tabs[page]
        return page

    async def scene(self, request: web.Request) -> web.Response:
        """From wishes to the file that the commands take."""

        def written(folder: Path, wishes: bytes) -> bytes:
            self._stage.write_scene(path := folder / self._stage.scene_file, self._wishes(wishes))
            return path.read_bytes()

        self._admit_file()
        return web.Response(body=await self._in_folder(request, written), headers=_HEADERS)

    async def drawing(self, request: web.Request) -> web.Response:
        """From a user's file to a drawing. Of its name, only the suffix reaches the disk."""
        stage, name = self._stage, request.query.get("name", "")[-100:] or "the file"
        if not isinstance(stage, Tunnel):
            raise web.HTTPNotFound
        suffix = re.search(r"\.[A-Za-z0-9]{1,8}\Z", name)

        def read(folder: Path, content: bytes) -> dict[str, Any]:
            (path := folder / f"upload{suffix[0] if suffix else ''}").write_bytes(content)
            with warnings.catch_warnings(record=True, action="always") as caught:
                try:
                    drawing = stage.read_drawing(path)
                except (ValueError, OSError, ImportError, MemoryError) as error:
                    raise ValueError(str(error).replace(str(path), name)) from None
            said = [text for each in caught if str(path) in (text := str(each.message))]
            notes = [text.replace(str(path), name) for text in said if "was placed" not in text]
            return {"drawing": drawing, "notes": notes}

        self._admit_file()
        async with self._one_file_at_a_time:  # warnings are caught for all threads at once
            return web.json_response(await self._in_folder(request, read), headers=_HEADERS)

    async def end(self, _: web.Application) -> None:
        for page in list(self._tabs):
            await _close(page, WSCloseCode.GOING_AWAY, "nstagger live has been stopped.")

    async def _listen(self, page: web.WebSocketResponse, session: Session, outbox: _Outbox) -> None:
        allowance = _Allowance(_MESSAGES_A_SECOND)
        async for message in page:
            if message.type != WSMsgType.TEXT:
                raise ValueError("it is not text")
            if not allowance.take():
                raise ValueError("they come too fast")
            if message.data == "painted":
                outbox.is_wanted.set()
                session.watched()
            else:
                session.wish(self._wishes(message.data))

    def _wishes(self, text: str | bytes) -> Wishes:
        self._stage.check(wishes := read_wishes(text))
        return wishes

    async def _in_folder(self, request: web.Request, work: Callable[[Path, bytes], Any]) -> Any:
        content = await request.read()
        with tempfile.TemporaryDirectory() as folder:
            try:
                return await asyncio.to_thread(work, Path(folder), content)
            except ValueError as error:
                text = str(error).replace(folder + os.sep, "")
                raise web.HTTPBadRequest(text=text, headers=_HEADERS) from None

    def _admit_file(self) -> None:
        if not self._files.take():
            raise web.HTTPTooManyRequests(text="files come too fast; wait a moment")


@contextlib.asynccontextmanager
async def serving(stage: Stage, listening: socket.socket) -> AsyncIterator[None]:
    site = _Site(stage)
    app = web.Application(middlewares=[_only_our_page], client_max_size=MOST_UPLOAD_BYTES)
    app.router.add_get("/socket", site.socket)
    app.router.add_get("/setup", site.setup)
    app.router.add_post("/scene", site.scene)
    app.router.add_post("/drawing", site.drawing)
    app.router.add_get("/{name:[^/]*}", site.page)
    app.on_shutdown.append(site.end)
    runner = web.AppRunner(app, access_log=None)
    await runner.setup()
    try:
        await web.SockSite(runner, listening).start()
        yield
    finally:
        await runner.cleanup()
