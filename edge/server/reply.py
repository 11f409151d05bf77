"""Writes a reply to its connection.

aiohttp's own Response builds a header map and copies the body, which costs a third of a small
request. Its server needs only `prepare`, `write_eof` and `keep_alive` of what a handler returns.
"""

import time
from collections.abc import AsyncGenerator
from contextlib import aclosing
from email.utils import formatdate
from functools import lru_cache
from http import HTTPStatus
from typing import Any, cast

from aiohttp import EMPTY_PAYLOAD, HttpVersion11, StreamReader, web

SLICE_BYTES = 256 * 1024

_STATUS_LINES = {
    status.value: f"HTTP/1.1 {status.value} {status.phrase}\r\n" for status in HTTPStatus
}


@lru_cache(maxsize=1)
def _date(seconds: int) -> str:
    return formatdate(seconds, usegmt=True)


class Progress:
    """Tells a connection that is idle, which is fine, from one that has stalled halfway."""

    __slots__ = ("_seen", "_stuck_checks", "body", "receiving", "writes")

    def __init__(self) -> None:
        self.receiving = True
        self.body: StreamReader = EMPTY_PAYLOAD
        """The latest request's. Whoever reads it has a time limit of its own."""
        self.writes = 0
        self._seen = (0, 0)
        self._stuck_checks = 0

    def stuck_checks(self, unsent: int) -> int:
        """For how many checks in a row headers have been incomplete, or a reply unread."""
        writes, was_unsent = self._seen
        self._seen = (self.writes, unsent)
        stuck = writes == self.writes and (
            0 < was_unsent <= unsent or (self.receiving and not unsent)
        )
        self._stuck_checks = self._stuck_checks + 1 if stuck else 0
        return self._stuck_checks


class Reply:
    __slots__ = ("body", "frames", "headers", "keep_alive", "status")

    def __init__(
        self,
        status: int,
        headers: str = "",
        body: bytes = b"",
        frames: AsyncGenerator[bytes] | None = None,
    ) -> None:
        """`headers` are whole lines of our own text. Anything from outside goes through `add_header`."""
        self.status = status
        self.headers = headers
        self.body = body
        self.frames = frames
        self.keep_alive = frames is None

    def add_header(self, name: str, value: str) -> None:
        if value.isascii() and value.isprintable():
            self.headers += f"{name}: {value}\r\n"

    async def prepare(self, request: web.BaseRequest) -> None:
        transport = request.transport
        if transport is None or transport.is_closing():
            raise ConnectionResetError
        cast(Any, request.protocol).progress.writes += 1
        status, body = self.status, self.body
        modern = request.version == HttpVersion11
        self.keep_alive = self.keep_alive and request.keep_alive
        if self.frames:
            framing = "Transfer-Encoding: chunked\r\n" if modern else ""
        else:
            framing = "" if status in (204, 304) else f"Content-Length: {len(body)}\r\n"
        if not (modern and self.keep_alive):
            framing += "Connection: keep-alive\r\n" if self.keep_alive else "Connection: close\r\n"
        head = f"{_STATUS_LINES[status]}Date: {_date(int(time.time()))}\r\n{self.headers}{framing}\r\n".encode()
        if request.method == "HEAD":
            body = b""
        if self.frames:
            transport.write(head)
            await _send_frames(request, self.frames, chunked=modern)
        elif len(body) > SLICE_BYTES:
            await _send(request, head, body, b"")
        else:
            transport.writelines((head, body))
            if request.protocol.writing_paused:
                await request.writer.drain()

    async def write_eof(self) -> None:
        """`prepare` has sent it all."""


async def _send_frames(
    request: web.BaseRequest, frames: AsyncGenerator[bytes], *, chunked: bool
) -> None:
    async with aclosing(frames):
        async for frame in frames:
            await _send(
                request,
                b"%x\r\n" % len(frame) if chunked else b"",
                frame,
                b"\r\n" if chunked else b"",
            )
            del frame
    if chunked:
        await request.writer.write(b"0\r\n\r\n")


async def _send(request: web.BaseRequest, before: bytes, body: bytes, after: bytes) -> None:
    """A large shared body goes out in slices, or each slow reader could hold a copy of it."""
    view = memoryview(body)
    for start in range(0, len(body), SLICE_BYTES):
        transport = request.transport
        if transport is None or transport.is_closing():
            raise ConnectionResetError
        cast(Any, request.protocol).progress.writes += len(body) > SLICE_BYTES
        end = start + SLICE_BYTES
        transport.writelines(
            (b"" if start else before, view[start:end], after if end >= len(body) else b"")
        )
        if request.protocol.writing_paused:
            await request.writer.drain()
