"""Every open event stream, of every api, and how each hears of a change."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable
from itertools import chain
from typing import NamedTuple, TypeAlias
from weakref import WeakKeyDictionary

from edge.engine.snapshot import Snapshot
from edge.environment.state import Environment
from edge.errors import RefusalError
from edge.server.keys import Access
from edge.server.reply import Reply

Producer: TypeAlias = Callable[[Snapshot], bytes | Awaitable[bytes]]
"""Gives what one client must be sent to catch up with a snapshot, which may be nothing."""

HEARTBEAT = b":\n\n"
# Streams are woken in groups, so that requests are answered in between.
WAKE_GROUP_SIZE = 100
# Changes that follow each other within this time reach a stream as one.
MERGE_SECONDS = 0.05

_HEADERS = (
    "Content-Type: text/event-stream\r\n"
    "Cache-Control: no-store, no-transform\r\n"
    # Without this, nginx holds events back.
    "X-Accel-Buffering: no\r\n"
)


class Caller(NamedTuple):
    """A key, and what it opened when a stream began."""

    key: str
    access: Access


class _Stream:
    __slots__ = ("is_behind", "is_closed", "needs_heartbeat", "waiter")

    def __init__(self) -> None:
        self.is_closed = False
        self.is_behind = True
        self.needs_heartbeat = True
        # A bare future, as an Event would add to the memory of each of many thousand streams.
        self.waiter: asyncio.Future[None] | None = None

    def wake(self) -> None:
        if self.waiter and not self.waiter.done():
            self.waiter.set_result(None)


class StreamHub:
    """Holds the open streams, and wakes them for changes and heartbeats.

    Nothing is queued for a client. A change only marks it as behind, and when it can take more, it
    is sent what is current then. So a slow reader costs no memory, and holds up no other.
    """

    def __init__(self) -> None:
        self.stream_count = 0
        self._streams: dict[Caller, set[_Stream]] = {}
        self._changed: set[Environment] = set()
        self._has_changes = asyncio.Event()
        self._is_closed = False
        # What streams are told of. It trails an environment until every worker has caught up.
        self._announced: WeakKeyDictionary[Environment, Snapshot | None] = WeakKeyDictionary()

    def open(self, caller: Caller, produce: Producer) -> Reply:
        if self._is_closed:
            raise RefusalError(503, "this instance is shutting down")
        return Reply(200, _HEADERS, frames=self._frames(caller, produce))

    def callers(self) -> list[Caller]:
        return list(self._streams)

    def count(self, environment: Environment) -> int:
        return len(self._streams_of({environment}))

    def announce(self, environment: Environment, *, refetch: bool = False) -> None:
        """Has the environment's streams brought up to its current snapshot.

        With `refetch`, clients that fetch their results are told to, though no flag has changed.
        """
        if refetch:
            environment.refetch_count += 1
        self._announced[environment] = environment.snapshot
        self._changed.add(environment)
        self._has_changes.set()

    def close_streams_of(self, caller: Caller) -> None:
        for stream in self._streams.get(caller, ()):
            stream.is_closed = True
            stream.wake()

    def close(self) -> None:
        """Closes every stream, and refuses new ones."""
        self._is_closed = True
        for caller in self._streams:
            self.close_streams_of(caller)

    async def push_changes(self) -> None:
        """Runs until it is cancelled."""
        while True:
            await self._has_changes.wait()
            self._has_changes.clear()
            changed = self._changed
            self._changed = set()

            await self._wake(self._streams_of(changed), for_change=True)
            await asyncio.sleep(MERGE_SECONDS)

    async def send_heartbeat(self) -> None:
        streams = list(chain.from_iterable(self._streams.values()))
        await self._wake(streams, for_change=False)

    def _streams_of(self, environments: set[Environment]) -> list[_Stream]:
        found: list[_Stream] = []
        for caller, streams in self._streams.items():
            if caller.access.environment in environments:
                found += streams
        return found

    async def _wake(self, streams: list[_Stream], *, for_change: bool) -> None:
        for number, stream in enumerate(streams, start=1):
            if for_change:
                stream.is_behind = True
            else:
                stream.needs_heartbeat = True
            stream.wake()
            if number % WAKE_GROUP_SIZE == 0:
                await asyncio.sleep(0)

    async def _frames(self, caller: Caller, produce: Producer) -> AsyncGenerator[bytes]:
        stream = _Stream()
        self._streams.setdefault(caller, set()).add(stream)
        self.stream_count += 1
        try:
            while not self._is_closed and not stream.is_closed:
                # Made first, so that it is also woken while a producer is awaited.
                stream.waiter = asyncio.get_running_loop().create_future()
                frame = self._catch_up(stream, caller.access.environment, produce)
                if not isinstance(frame, bytes):
                    frame = await frame

                if frame or stream.needs_heartbeat:
                    stream.needs_heartbeat = False
                    yield frame or HEARTBEAT
                else:
                    await stream.waiter
        except RefusalError:
            # New settings, such as secure mode, refuse its context. It is told why on reconnecting.
            return
        finally:
            self.stream_count -= 1
            self._streams[caller].remove(stream)
            if not self._streams[caller]:
                del self._streams[caller]

    def _catch_up(
        self, stream: _Stream, environment: Environment, produce: Producer
    ) -> bytes | Awaitable[bytes]:
        snapshot = self._announced.get(environment)
        if not stream.is_behind or snapshot is None:
            return b""
        stream.is_behind = False
        return produce(snapshot)


def event(data: bytes, name: str = "", event_id: object = None) -> bytes:
    """One server-sent event. `data` must be a single line, as compact JSON is."""
    fields = ""
    if name:
        fields += f"event: {name}\n"
    if event_id is not None:
        fields += f"id: {event_id}\n"
    return b"%bdata: %b\n\n" % (fields.encode(), data)


def when_changed(access: Access, frame: bytes) -> Producer:
    """Sends the frame on connecting, and after each change that the key can see."""
    last_fingerprint = None

    def produce(snapshot: Snapshot) -> bytes:
        nonlocal last_fingerprint
        fingerprint = (snapshot.fingerprint(access.scope), access.environment.refetch_count)
        if fingerprint == last_fingerprint:
            return b""
        last_fingerprint = fingerprint
        return frame

    return produce
