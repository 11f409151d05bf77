"""An upstream as a source of documents: by stream, by polling, or whichever works."""

import asyncio
import logging
import time
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing, contextmanager, suppress

import orjson

from edge.config.model import EnvironmentSettings
from edge.engine.document import Document
from edge.engine.lowering import UNREADABLE, describe_error
from edge.errors import SyncError, UnreadableError
from edge.sync.client import EventStream, UpstreamClient
from edge.vendors.base import NoStreamError, Stream, Upstream, Vendor

log = logging.getLogger(__name__)

NO_STREAM_STATUSES = (401, 403, 404, 405, 429, 501)
STREAM_FAILURES_BEFORE_POLLING = 3
SECONDS_BEFORE_RETRYING_STREAM = 600
MAX_DOWNLOADS_PER_POLL = 3
REFRESH_WAIT = 5


class RemoteSource:
    """A `Source` for one token at an upstream."""

    origin = "upstream"

    def __init__(
        self,
        client: UpstreamClient,
        upstream: Upstream,
        *,
        vendor: Vendor,
        settings: EnvironmentSettings,
    ) -> None:
        self.mode = "starting"
        self._client = client
        self._upstream = upstream
        self._vendor = vendor
        self._settings = settings

        self._document: Document | None = None
        self._confirmed_at = 0.0

        self._open_stream: EventStream | None = None
        self._last_event_id: str | None = None
        self._stream_failures = 0

        self._etag: str | None = None
        self._is_invited_to_stream = False
        self._poll_requested = asyncio.Event()
        self._next_poll_result: asyncio.Future[bool] | None = None
        self._next_refresh_at = 0.0

    @property
    def confirmed_at(self) -> float:
        # While a stream is open, no news means no change.
        if self._open_stream:
            return time.monotonic()
        return self._confirmed_at

    @property
    def heard_at(self) -> float:
        if self._open_stream:
            return self._open_stream.last_heard
        return self._confirmed_at

    async def documents(self) -> AsyncGenerator[Document]:
        stream = self._upstream.stream
        sync = self._settings.sync
        try:
            if stream and sync != "poll":
                try:
                    async with aclosing(self._stream_documents(stream)) as documents:
                        async for document in documents:
                            yield document
                except SyncError as error:
                    self._stream_failures += 1
                    if sync == "stream" or not self._should_poll_after(error):
                        raise
                    log.debug("%s: polling, as the stream failed: %s", self._settings.name, error)

            may_stream_later = stream is not None and sync == "auto"
            async for document in self._poll_documents(may_stream_later=may_stream_later):
                yield document
        except SyncError as error:
            raise self._with_advice(error) from None

    async def refresh(self) -> bool:
        """Polls as soon as is allowed, and says whether that worked. Callers share one poll."""
        if self._open_stream:
            return True

        if self._next_poll_result is None:
            self._next_poll_result = asyncio.get_running_loop().create_future()
        self._poll_requested.set()
        try:
            async with asyncio.timeout(self._settings.refresh_interval + REFRESH_WAIT):
                return await asyncio.shield(self._next_poll_result)
        except TimeoutError:
            return False

    def _should_poll_after(self, error: SyncError) -> bool:
        if isinstance(error, NoStreamError):
            return True
        if error.status in NO_STREAM_STATUSES and not error.retry_after:
            return True
        return self._stream_failures >= STREAM_FAILURES_BEFORE_POLLING

    async def _stream_documents(self, stream: Stream) -> AsyncGenerator[Document]:
        # Changes apply only to a state that this same stream has delivered.
        document = None
        headers = {}
        if self._last_event_id:
            document = self._document
            headers["Last-Event-ID"] = self._last_event_id
        idle_timeout = self._settings.stream_idle_timeout or stream.idle_timeout

        try:
            async with self._client.events(stream.call, headers, idle_timeout) as connection:
                if document is not None:
                    self._note_streamed(connection, document)
                    yield document

                async for event in connection.events():
                    with _reading_flags():
                        changed = await asyncio.to_thread(
                            stream.apply, document, event.event, event.data
                        )
                    if changed is None:
                        continue
                    document = changed
                    self._stream_failures = 0
                    self._last_event_id = _as_header_value(event.id)
                    self._note_streamed(connection, document)
                    yield document
        except UnreadableError:
            # Without an id, the next connection starts with the whole state.
            self._last_event_id = None
            raise
        finally:
            self._confirmed_at = self.heard_at
            self._open_stream = None
        raise SyncError("the upstream closed the stream")

    def _note_streamed(self, connection: EventStream, document: Document) -> None:
        self.mode = "streaming"
        self._open_stream = connection
        self._document = document
        self._etag = None

    async def _poll_documents(self, *, may_stream_later: bool) -> AsyncGenerator[Document]:
        """With `may_stream_later`, it ends when the stream is worth another try."""
        retry_stream_at = time.monotonic() + SECONDS_BEFORE_RETRYING_STREAM
        while True:
            self._poll_requested.clear()
            result = self._next_poll_result
            self._next_poll_result = None

            worked = False
            try:
                yield await self._poll()
                worked = True
            finally:
                if result:
                    result.set_result(worked)

            await self._until_next_poll()
            is_stream_due = self._is_invited_to_stream or time.monotonic() >= retry_stream_at
            if may_stream_later and is_stream_due:
                return

    async def _poll(self) -> Document:
        asked_at = time.monotonic()
        document = self._document
        etag = self._etag

        # A document can name another address to download from, as ConfigCat's does for the EU.
        for _ in range(MAX_DOWNLOADS_PER_POLL):
            headers = {"If-None-Match": etag} if etag else {}
            reply = await self._client.fetch(self._upstream.poll, headers)
            if reply.status == 304 and etag and document:
                break
            with _reading_flags():
                document = await asyncio.to_thread(self._read, reply.body)
            etag = reply.headers.get("ETag")
            if not self._upstream.relocate(document):
                break
            etag = None
        assert document is not None

        self.mode = "polling"
        self._document = document
        self._confirmed_at = asked_at
        self._etag = etag
        self._last_event_id = None
        self._is_invited_to_stream = reply.headers.get("fetch-mode") == "streaming"
        return document

    async def _until_next_poll(self) -> None:
        """Waits for the interval to pass, or for a refresh that is not too soon after the last."""
        with suppress(TimeoutError):
            async with asyncio.timeout(self._settings.poll_interval):
                await self._poll_requested.wait()
                await asyncio.sleep(self._next_refresh_at - time.monotonic())
                self._next_refresh_at = time.monotonic() + self._settings.refresh_interval

    def _read(self, body: bytearray) -> Document:
        return self._vendor.read(orjson.loads(body))

    def _with_advice(self, error: SyncError) -> SyncError:
        if error.status in (401, 403):
            advice = f"the token was refused: {self._upstream.token_advice}"
        elif error.status == 404 and self._settings.sync == "stream":
            advice = 'check url and token, or set sync = "auto"'
        elif error.status == 404:
            advice = "check url and token"
        else:
            return error
        return SyncError(f"{error}; {advice}", status=error.status, retry_after=error.retry_after)


def _as_header_value(text: str) -> str | None:
    if text.isascii() and text.isprintable():
        return text
    return None


@contextmanager
def _reading_flags() -> Iterator[None]:
    try:
        yield
    except UNREADABLE as error:
        message = f"the upstream sent something other than flags: {describe_error(error)}"
        raise UnreadableError(message) from None
