"""Everything that Flag Edge uses of aiohttp beyond its documented interface.

aiohttp parses requests and runs connections. We reach further into it for four reasons:

- Speed. Its `Application` and `Response` build a header map and copy the body, which costs a third
  of a small request. Its server needs only `prepare`, `write_eof` and `keep_alive` of what a
  handler returns, so `_Response` has just those, and writes to the transport itself.
  A request's properties each cost a call, so the fields behind them are read here.
- Privacy. On bad HTTP it would log and echo the request's bytes, which hold keys and contexts.
- Stalls. It has no time limit for a caller that stops sending headers or reading a reply.
- Draining. Its own shutdown drops a request that has only partly arrived.

Any release of aiohttp may change these parts. So `pyproject.toml` allows only a range of versions
that the tests have run on; run them before you widen it.
"""

import asyncio
import time
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing
from email.utils import formatdate
from functools import lru_cache
from http import HTTPStatus
from typing import Any, TypeAlias, cast

from aiohttp import EMPTY_PAYLOAD, HttpVersion11, StreamReader, hdrs, web
from aiohttp.http import HttpProcessingError
from aiohttp.http_exceptions import LineTooLong
from msgspec import Struct

from edge.errors import RefusalError
from edge.server.http.reply import Reply
from edge.server.http.stalls import Progress, unsent_bytes

# Without this bound, a caller could have us hold a hundred headers, each as long as is allowed.
MAX_HEAD_BYTES = 1024 * 1024
SLICE_BYTES = 256 * 1024

BODY_ERRORS = (web.RequestPayloadError, HttpProcessingError, ConnectionError)
"""What reading a body raises when it is cut short or badly framed."""

RequestHandler: TypeAlias = Callable[[web.BaseRequest], Awaitable[Reply]]
BadHttpHandler: TypeAlias = Callable[[RefusalError], Reply]

_STATUS_LINES = {
    status.value: f"HTTP/1.1 {status.value} {status.phrase}\r\n" for status in HTTPStatus
}
_STATUSES_WITHOUT_BODY = (204, 304)


class Connection(web.RequestHandler):
    """One caller's connection."""

    __slots__ = (
        "_head_bytes",
        "_raw_transport",
        "has_received",
        "heard_at",
        "latest_body",
        "progress",
        "server",
    )

    has_received: bool
    heard_at: float
    latest_body: StreamReader
    progress: Progress
    server: "HttpServer"

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        # aiohttp lets go of its own reference on closing, when there may still be bytes to send.
        self._raw_transport = cast(asyncio.Transport, transport)
        self._head_bytes = 0
        self.has_received = False
        self.heard_at = time.monotonic()
        self.server.connections.add(self)
        super().connection_made(transport)

    def connection_lost(self, exc: BaseException | None) -> None:
        self.server.connections.discard(self)
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        # More of a body is no new request, and whoever reads a body has a time limit of its own.
        if data and self.latest_body.is_eof():
            self.progress.awaits_headers = True
        self.has_received = True
        self.heard_at = time.monotonic()
        super().data_received(data)

        if self._messages or not self.progress.awaits_headers:
            self._head_bytes = 0
            return
        self._head_bytes += len(data)
        if self._head_bytes > MAX_HEAD_BYTES + self.max_line_size + self.max_field_size:
            self.abort()

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        reply = self.server.on_bad_http(self._refusal_for(exc, status))
        reply.keep_alive = False
        return cast(web.StreamResponse, _Response(reply, self))

    def stalled_checks(self) -> int:
        """Checks the connection, and gives the number of checks in a row that found it stalled."""
        return self.progress.check(unsent_bytes(self._raw_transport))

    def is_idle(self) -> bool:
        """Whether no request has begun that is still to be answered."""
        if not self.has_received:
            return True
        has_begun_request = self.progress.awaits_headers or self.has_queued_requests()
        return not has_begun_request and not self._request_in_progress

    def has_queued_requests(self) -> bool:
        """Whether the caller has sent further requests without waiting for the reply."""
        return bool(self._messages)

    def quiet_seconds(self) -> float:
        return time.monotonic() - self.heard_at

    def abort(self) -> None:
        self._raw_transport.abort()

    def open_transport(self) -> asyncio.Transport:
        transport = self.transport
        if transport is None or transport.is_closing():
            raise ConnectionResetError
        return transport

    def _refusal_for(self, error: BaseException | None, status: int) -> RefusalError:
        if not isinstance(error, LineTooLong):
            return RefusalError(status, "the request is not valid HTTP")

        limit = int(error.args[1])
        if limit == self.max_line_size == self.max_field_size:
            message = f"the URL or a header is longer than {limit} bytes; see [limits]"
            return RefusalError(414, message)
        if limit == self.max_line_size:
            return RefusalError(
                414,
                f"the URL is longer than limits.request_line_bytes ({limit}); use a body instead",
            )
        return RefusalError(431, f"a header is longer than limits.header_bytes ({limit})")


class HttpServer:
    """aiohttp's low-level server, with our own connections and replies."""

    def __init__(
        self,
        *,
        on_request: RequestHandler,
        on_bad_http: BadHttpHandler,
        may_keep_alive: Callable[[], bool],
    ) -> None:
        self.connections: set[Connection] = set()
        self.on_bad_http = on_bad_http
        self.may_keep_alive = may_keep_alive
        self._on_request = on_request
        self._server = web.Server(cast(Any, self._handle), handler_cancellation=True)

    def new_connection(
        self, *, keepalive_timeout: float, request_line_bytes: int, header_bytes: int
    ) -> Connection:
        connection = Connection(
            self._server,
            loop=asyncio.get_running_loop(),
            access_log=None,  # type: ignore[arg-type]
            keepalive_timeout=keepalive_timeout,
            max_line_size=request_line_bytes,
            max_field_size=header_bytes,
            auto_decompress=False,
        )
        connection.latest_body = EMPTY_PAYLOAD
        connection.server = self
        connection.progress = Progress()
        return connection

    async def _handle(self, request: web.BaseRequest) -> "_Response":
        connection: Connection = request._protocol  # type: ignore[assignment]
        connection.progress.awaits_headers = False
        connection.latest_body = request._payload
        return _Response(await self._on_request(request), connection)


def body_bytes_received(request: web.BaseRequest) -> int:
    return request.content.total_bytes


async def ask_for_body(request: web.BaseRequest) -> None:
    """Tells a caller that waits with its body, as curl does with a large one, to send it."""
    is_waiting = request.headers.get(hdrs.EXPECT, "").lower() == "100-continue"
    if is_waiting and body_bytes_received(request) == 0:
        await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")


class _Response(Struct):
    """A Reply, in the shape that aiohttp's server expects of a handler's result."""

    _reply: Reply
    _connection: Connection
    keep_alive: bool = False

    async def prepare(self, request: web.BaseRequest) -> None:
        """Sends the whole reply."""
        reply = self._reply
        # aiohttp keeps this object until the next request, so each idle caller would hold a body.
        del self._reply

        connection = self._connection
        transport = connection.open_transport()
        connection.progress.writes += 1

        is_http_1_1 = request._version == HttpVersion11
        if reply.keep_alive and reply.frames is None and not request._message.should_close:
            server = connection.server
            self.keep_alive = server.may_keep_alive() or connection.has_queued_requests()
        head = _head(reply, is_http_1_1=is_http_1_1, keep_alive=self.keep_alive)
        body = reply.body

        if request.method == "HEAD":
            transport.write(head)
            await request.writer.drain()
        elif reply.frames:
            transport.write(head)
            await self._send_frames(request, reply.frames, chunked=is_http_1_1)
        elif len(body) > SLICE_BYTES:
            await self._send_in_slices(request, body, before=head)
        else:
            # From Python 3.12, asyncio's own transport spins for ever on an empty last piece.
            transport.writelines((head, body) if body else (head,))
            if connection.writing_paused:
                await request.writer.drain()

    async def write_eof(self) -> None:
        """`prepare` has sent it all."""

    async def _send_frames(
        self, request: web.BaseRequest, frames: AsyncGenerator[bytes], *, chunked: bool
    ) -> None:
        async with aclosing(frames):
            async for frame in frames:
                if chunked:
                    size_line = b"%x\r\n" % len(frame)
                    await self._send_in_slices(request, frame, before=size_line, after=b"\r\n")
                else:
                    await self._send_in_slices(request, frame)
                # An idle stream must not keep its last frame in memory.
                del frame

        if chunked:
            await request.writer.write(b"0\r\n\r\n")

    async def _send_in_slices(
        self, request: web.BaseRequest, body: bytes, *, before: bytes = b"", after: bytes = b""
    ) -> None:
        """Sends a body a slice at a time, or each slow reader could hold a copy of all of it."""
        connection = self._connection
        view = memoryview(body)
        for start in range(0, len(body), SLICE_BYTES):
            transport = connection.open_transport()
            # Small frames are no sign of life: heartbeats are written whether or not they are read.
            if len(body) > SLICE_BYTES:
                connection.progress.writes += 1

            end = start + SLICE_BYTES
            pieces: list[bytes | memoryview] = [view[start:end]]
            if before and start == 0:
                pieces.insert(0, before)
            if after and end >= len(body):
                pieces.append(after)
            transport.writelines(pieces)

            if connection.writing_paused:
                await request.writer.drain()


def _head(reply: Reply, *, is_http_1_1: bool, keep_alive: bool) -> bytes:
    """The status line and the headers."""
    framing = ""
    if reply.frames:
        if is_http_1_1:
            framing = "Transfer-Encoding: chunked\r\n"
    elif reply.status not in _STATUSES_WITHOUT_BODY:
        framing = f"Content-Length: {len(reply.body)}\r\n"

    if not keep_alive:
        framing += "Connection: close\r\n"
    elif not is_http_1_1:
        framing += "Connection: keep-alive\r\n"

    date = _http_date(int(time.time()))
    return f"{_STATUS_LINES[reply.status]}Date: {date}\r\n{reply.headers}{framing}\r\n".encode()


@lru_cache(maxsize=1)
def _http_date(seconds: int) -> str:
    return formatdate(seconds, usegmt=True)
