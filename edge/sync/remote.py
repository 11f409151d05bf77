"""An upstream as a source of documents: by stream, by polling, or whichever works."""

import asyncio
import logging
import time
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing, suppress
from typing import TypeVar

import orjson

from edge.config.model import EnvironmentSettings
from edge.engine.document import Document
from edge.engine.lowering import UNREADABLE, describe
from edge.errors import SyncError, UnreadableError
from edge.sync.client import Client, EventStream
from edge.vendors.base import NoStreamError, Stream, Upstream, Vendor

log = logging.getLogger(__name__)

T = TypeVar("T")

NO_STREAM_STATUSES = (401, 403, 404, 405, 429, 501)
STREAM_FAILURES_BEFORE_POLLING = 3
SECONDS_BEFORE_RETRYING_STREAM = 600
MAX_DOWNLOADS = 3
REFRESH_WAIT = 5


class RemoteSource:
    origin = "upstream"

    def __init__(
        self, client: Client, vendor: Vendor, upstream: Upstream, settings: EnvironmentSettings
    ) -> None:
        self.mode = "starting"
        self._client = client
        self._vendor = vendor
        self._upstream = upstream
        self._settings = settings
        self._document: Document | None = None
        self._etag: str | None = None
        self._event_id: str | None = None
        self._stream: EventStream | None = None
        self._stream_failures = 0
        self._confirmed_at = 0.0
        self._poll_now = asyncio.Event()
        self._refreshed: asyncio.Future[bool] | None = None
        self._next_refresh_at = 0.0

    @property
    def confirmed_at(self) -> float:
        # While a stream is open, no news means no change.
        return time.time() if self._stream else self._confirmed_at

    @property
    def heard_at(self) -> float:
        return self._stream.last_heard if self._stream else self._confirmed_at

    async def documents(self) -> AsyncGenerator[Document]:
        stream, sync = self._upstream.stream, self._settings.sync
        try:
            if stream and sync != "poll":
                try:
                    async with aclosing(self._streamed(stream)) as streamed:
                        async for document in streamed:
                            yield document
                except SyncError as error:
                    if sync == "stream" or not self._should_poll(error):
                        raise
                    log.debug("%s: polling, as the stream failed: %s", self._settings.name, error)
            async for document in self._polled(for_now=stream is not None and sync == "auto"):
                yield document
        except SyncError as error:
            raise self._with_advice(error) from None

    def _should_poll(self, error: SyncError) -> bool:
        self._stream_failures += 1
        return (
            isinstance(error, NoStreamError)
            or (error.status in NO_STREAM_STATUSES and not error.retry_after)
            or self._stream_failures >= STREAM_FAILURES_BEFORE_POLLING
        )

    async def _streamed(self, stream: Stream) -> AsyncGenerator[Document]:
        resume = {"Last-Event-ID": self._event_id} if self._event_id else {}
        idle_timeout = self._settings.stream_idle_timeout or stream.idle_timeout
        # Changes apply only to a state that this same stream has delivered.
        document = self._document if resume else None
        try:
            async with self._client.events(stream.call, resume, idle_timeout) as connection:
                if document is not None:
                    yield self._streaming(connection, document)
                async for event in connection.events():
                    changed = await _parse(stream.apply, document, event.event, event.data)
                    if changed is not None:
                        document, self._stream_failures = changed, 0
                        self._event_id = (
                            event.id if event.id.isascii() and event.id.isprintable() else None
                        )
                        yield self._streaming(connection, document)
        except UnreadableError:
            # Without an id, the next connection starts with the whole state.
            self._event_id = None
            raise
        finally:
            if self._stream:
                self._confirmed_at, self._stream = self._stream.last_heard, None
        raise SyncError("the upstream closed the stream")

    def _streaming(self, connection: EventStream, document: Document) -> Document:
        self.mode, self._stream, self._document, self._etag = (
            "streaming",
            connection,
            document,
            None,
        )
        return document

    async def refresh(self) -> bool:
        """Poll as soon as is allowed, and say whether that worked. Callers share one poll."""
        if self._stream:
            return True
        self._refreshed = self._refreshed or asyncio.get_running_loop().create_future()
        self._poll_now.set()
        try:
            return await asyncio.wait_for(
                asyncio.shield(self._refreshed), self._settings.refresh_interval + REFRESH_WAIT
            )
        except TimeoutError:
            return False

    async def _polled(self, *, for_now: bool) -> AsyncGenerator[Document]:
        until = time.monotonic() + SECONDS_BEFORE_RETRYING_STREAM
        while not for_now or time.monotonic() < until:
            self._poll_now.clear()
            refreshed, self._refreshed, worked = self._refreshed, None, False
            try:
                document, invited = await self._download()
                yield document
                worked = True
            finally:
                if refreshed:
                    refreshed.set_result(worked)
            await self._until_next_poll()
            if invited and for_now:
                return

    async def _download(self) -> tuple[Document, bool]:
        """The document, and whether the upstream has asked to be streamed from."""
        asked_at, document, etag = time.time(), self._document, self._etag
        for _ in range(MAX_DOWNLOADS):
            reply = await self._client.fetch(
                self._upstream.poll, {"If-None-Match": etag} if etag else {}
            )
            if reply.status == 304 and etag and document:
                break
            document, etag = await _parse(self._read, reply.body), reply.headers.get("ETag")
            if not self._upstream.relocate(document):
                break
            etag = None
        assert document is not None
        self._document, self._etag, self._event_id = document, etag, None
        self.mode, self._confirmed_at = "polling", asked_at
        return document, reply.headers.get("fetch-mode") == "streaming"

    async def _until_next_poll(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(self._settings.poll_interval):
                await self._poll_now.wait()
                await asyncio.sleep(self._next_refresh_at - time.monotonic())
                self._next_refresh_at = time.monotonic() + self._settings.refresh_interval

    def _read(self, body: bytearray) -> Document:
        return self._vendor.read(orjson.loads(body))

    def _with_advice(self, error: SyncError) -> SyncError:
        if error.status in (401, 403):
            advice = f"the token was refused: {self._upstream.token_advice}"
        elif error.status == 404:
            advice = "check url and token" + (
                ', or set sync = "auto"' if self._settings.sync == "stream" else ""
            )
        else:
            return error
        return SyncError(f"{error}; {advice}", status=error.status, retry_after=error.retry_after)


async def _parse(parse: Callable[..., T], *arguments: object) -> T:
    try:
        return await asyncio.to_thread(parse, *arguments)
    except UNREADABLE as error:
        raise UnreadableError(
            f"the upstream sent something other than flags: {describe(error)}"
        ) from None
