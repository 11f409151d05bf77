"""An upstream as a source of documents: by stream, by polling, or whichever works."""

import asyncio
import logging
import time
from collections.abc import AsyncGenerator, Awaitable, Iterator
from contextlib import AsyncExitStack, aclosing, contextmanager, suppress
from typing import TypeVar

from edge import memory
from edge.config.model import EnvironmentSettings
from edge.engine.document import Document
from edge.engine.lowering import UNREADABLE, describe_error
from edge.errors import SyncError, UnreadableError
from edge.sync.client import UpstreamClient
from edge.sync.event_stream import EventStream
from edge.sync.stream_watch import (
    Download,
    HeldBackError,
    MayBeBehindError,
    StreamWatch,
    have_same_flags,
)
from edge.vendors.base import NoStreamError, Stream, Upstream, Vendor
from edge.vendors.unparsed import Unparsed

log = logging.getLogger(__name__)

NO_STREAM_STATUSES = (401, 403, 404, 405, 429, 501)
STREAM_FAILURES_BEFORE_POLLING = 3
SECONDS_BEFORE_RETRYING_STREAM = 600
MAX_DOWNLOADS_PER_POLL = 3
REFRESH_WAIT = 5

T = TypeVar("T")


class RemoteSource:
    """A `Source` for one token at an upstream."""

    origin = "upstream"
    refusal: SyncError | None = None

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
        self._watch = StreamWatch(self._download, settings.poll_interval)
        self._has_warned_of_buffer = False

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
        is_held_back = False
        try:
            if stream and sync != "poll":
                try:
                    async with aclosing(self._watched_stream_documents(stream)) as documents:
                        async for document in documents:
                            yield document
                except HeldBackError as held_back:
                    is_held_back = True
                    self._warn_of_buffer()
                    if held_back.download:
                        self._note_polled(held_back.download)
                except SyncError as error:
                    self._stream_failures += 1
                    if sync == "stream" or not self._should_poll_after(error):
                        raise
                    log.debug("%s: polling, as the stream failed: %s", self._settings.name, error)

            if is_held_back and self._document:
                yield self._document
            async for document in self._poll_documents(is_held_back=is_held_back):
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

    def _warn_of_buffer(self) -> None:
        if self._has_warned_of_buffer:
            return
        self._has_warned_of_buffer = True
        log.warning(
            "%s: polling, as the upstream's stream is held back; turn off buffering in "
            'whatever lies between, or set sync = "poll"',
            self._settings.name,
        )

    async def _watched_stream_documents(self, stream: Stream) -> AsyncGenerator[Document]:
        """Opens the stream anew when it may be behind, and raises HeldBackError if it was."""
        doubted = None
        while True:
            try:
                async with aclosing(self._stream_documents(stream)) as documents:
                    async for document in documents:
                        yield document
                        if doubted and not have_same_flags(doubted, document):
                            raise HeldBackError
                        doubted = None
            except MayBeBehindError:
                doubted = self._document
                self._last_event_id = None

    async def _stream_documents(self, stream: Stream) -> AsyncGenerator[Document]:
        # Changes apply only to a state that this same stream has delivered.
        document = None
        headers = {}
        if self._last_event_id:
            document = self._document
            headers["Last-Event-ID"] = self._last_event_id
        idle_timeout = self._settings.stream_idle_timeout or stream.idle_timeout

        try:
            async with AsyncExitStack() as stack:
                opening = self._client.events(stream.call, headers, idle_timeout)
                connection = await self._wait_for(stack.enter_async_context(opening))
                if document is not None:
                    self._note_streamed(connection, document)
                    yield document

                events = await stack.enter_async_context(aclosing(connection.events()))
                while event := await self._wait_for(anext(events, None), connection, document):
                    with _reading_flags():
                        changed = await asyncio.to_thread(
                            stream.apply, document, event.event, event.data
                        )
                    event_id = event.id
                    # It can be as large as all the flags, and the next may be hours away.
                    del event

                    if changed is None:
                        continue
                    document = changed
                    self._stream_failures = 0
                    self._last_event_id = _as_header_value(event_id)
                    self._note_streamed(connection, document)
                    yield document
        except UnreadableError:
            # Without an id, the next connection starts with the whole state.
            self._last_event_id = None
            raise
        finally:
            self._confirmed_at = self.heard_at
            if self._open_stream:
                self.mode = "reconnecting"
            self._open_stream = None
        raise SyncError("the upstream closed the stream")

    async def _wait_for(
        self,
        step: Awaitable[T],
        connection: EventStream | None = None,
        document: Document | None = None,
    ) -> T:
        if self._settings.sync == "stream":
            return await step
        return await self._watch.wait_for(step, connection, document)

    def _note_streamed(self, connection: EventStream, document: Document) -> None:
        self.mode = "streaming"
        self._open_stream = connection
        self._document = document
        self._etag = None

    async def _poll_documents(self, *, is_held_back: bool) -> AsyncGenerator[Document]:
        """Ends when there is a stream that is worth another try."""
        may_stream_later = self._upstream.stream is not None and self._settings.sync == "auto"
        retry_stream_at = time.monotonic() + SECONDS_BEFORE_RETRYING_STREAM
        while True:
            self._poll_requested.clear()
            result = self._next_poll_result
            self._next_poll_result = None

            worked = False
            try:
                yield self._note_polled(await self._download(self._document, self._etag))
                worked = True
            finally:
                if result:
                    result.set_result(worked)

            await self._until_next_poll()
            # An upstream that invites us does not know what happens to its stream on the way.
            is_invited = self._is_invited_to_stream and not is_held_back
            is_stream_due = is_invited or time.monotonic() >= retry_stream_at
            if may_stream_later and is_stream_due:
                return

    async def _download(self, document: Document | None, etag: str | None) -> Download:
        """Gives `document` back if the upstream still has the flags that `etag` stands for."""
        asked_at = time.monotonic()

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

        invites_to_stream = reply.headers.get("fetch-mode") == "streaming"
        return Download(document, etag, asked_at=asked_at, invites_to_stream=invites_to_stream)

    def _note_polled(self, download: Download) -> Document:
        self.mode = "polling"
        self._document = download.document
        self._confirmed_at = download.asked_at
        self._etag = download.etag
        self._last_event_id = None
        self._is_invited_to_stream = download.invites_to_stream
        return download.document

    async def _until_next_poll(self) -> None:
        """Waits for the interval to pass, or for a refresh that is not too soon after the last."""
        with suppress(TimeoutError):
            async with asyncio.timeout(self._settings.poll_interval):
                await self._poll_requested.wait()
                await asyncio.sleep(self._next_refresh_at - time.monotonic())
                self._next_refresh_at = time.monotonic() + self._settings.refresh_interval

    def _read(self, body: bytearray) -> Document:
        if body[:1024].lstrip().startswith(b"<"):
            raise UnreadableError(
                "the upstream sent a web page, not flags; set url to the address that the "
                "vendor's SDKs are given, and check that no login page stands before it"
            )

        # The vendor makes its own copy of each flag.
        memory.require_room(len(body))
        return self._vendor.read(Unparsed(body))

    def _with_advice(self, error: SyncError) -> SyncError:
        is_refusal = error.is_refusal or error.status in self._upstream.more_refusal_statuses
        if is_refusal and self._document is not None:
            advice = "the token was refused, though it worked before: it was revoked or has expired"
        elif is_refusal:
            advice = (
                "the token was refused: it may be revoked, expired or mistyped, and "
                f"{self._upstream.token_advice}"
            )
        elif error.status == 404 and self._settings.sync == "stream":
            advice = 'check url and token, or set sync = "auto"'
        elif error.status == 404:
            advice = "check url and token"
        else:
            return error

        if is_refusal and error.status == 404 and self._settings.url:
            advice += "; or else url is wrong"
        return SyncError(
            f"{error}; {advice}",
            status=error.status,
            retry_after=error.retry_after,
            is_refusal=is_refusal,
        )


def _as_header_value(text: str) -> str | None:
    if text.isascii() and text.isprintable():
        return text
    return None


@contextmanager
def _reading_flags() -> Iterator[None]:
    try:
        yield
    except UNREADABLE as error:
        fault = "the upstream sent something other than flags"
        raise UnreadableError(
            f"{fault}: {describe_error(error)}", public_message=f"{fault}; the log has the details"
        ) from None
