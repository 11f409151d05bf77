"""Every open event stream, of every api, and how each hears of a change."""

import asyncio
from collections.abc import AsyncGenerator, Callable
from typing import TypeAlias
from weakref import WeakKeyDictionary

from edge.engine.scope import Scope
from edge.engine.snapshot import Snapshot
from edge.environment.state import Environment
from edge.errors import RefusalError
from edge.server.reply import Reply

Producer: TypeAlias = Callable[[Snapshot], bytes]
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


class _Stream:
    __slots__ = ("environment", "is_allowed", "is_behind", "needs_heartbeat", "waiter")

    def __init__(self, environment: Environment, is_allowed: Callable[[], bool]) -> None:
        self.environment = environment
        self.is_allowed = is_allowed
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
        self._streams: set[_Stream] = set()
        self._changed: set[Environment] = set()
        self._has_changes = asyncio.Event()
        self._is_closed = False
        # What streams are told of. It trails an environment until every worker has caught up.
        self._announced: WeakKeyDictionary[Environment, Snapshot | None] = WeakKeyDictionary()

    def open(
        self,
        environment: Environment,
        produce: Producer,
        *,
        is_allowed: Callable[[], bool],
        limit: int,
    ) -> Reply:
        if self._is_closed:
            raise RefusalError(503, "this instance is shutting down")
        if len(self._streams) >= limit:
            raise RefusalError(503, f"there are already limits.streams ({limit}) open streams")

        stream = _Stream(environment, is_allowed)
        return Reply(200, _HEADERS, frames=self._frames(stream, produce))

    def count(self, environment: Environment) -> int:
        return sum(1 for stream in self._streams if stream.environment is environment)

    def announce(self, environment: Environment) -> None:
        """Has the environment's streams brought up to its current snapshot."""
        self._announced[environment] = environment.snapshot
        self._changed.add(environment)
        self._has_changes.set()

    def close_disallowed(self) -> None:
        """Closes each stream whose key has lost its access."""
        for stream in self._streams:
            if not stream.is_allowed():
                stream.wake()

    def close(self) -> None:
        """Closes every stream, and refuses new ones."""
        self._is_closed = True
        for stream in self._streams:
            stream.wake()

    async def push_changes(self) -> None:
        """Runs until it is cancelled."""
        while True:
            await self._has_changes.wait()
            self._has_changes.clear()
            changed = self._changed
            self._changed = set()

            streams = [stream for stream in self._streams if stream.environment in changed]
            await self._wake(streams, for_change=True)
            await asyncio.sleep(MERGE_SECONDS)

    async def send_heartbeat(self) -> None:
        await self._wake(list(self._streams), for_change=False)

    async def _wake(self, streams: list[_Stream], *, for_change: bool) -> None:
        for number, stream in enumerate(streams, start=1):
            if for_change:
                stream.is_behind = True
            else:
                stream.needs_heartbeat = True
            stream.wake()
            if number % WAKE_GROUP_SIZE == 0:
                await asyncio.sleep(0)

    async def _frames(self, stream: _Stream, produce: Producer) -> AsyncGenerator[bytes]:
        self._streams.add(stream)
        try:
            while not self._is_closed and stream.is_allowed():
                frame = self._catch_up(stream, produce)
                if frame or stream.needs_heartbeat:
                    stream.needs_heartbeat = False
                    yield frame or HEARTBEAT
                else:
                    stream.waiter = asyncio.get_running_loop().create_future()
                    await stream.waiter
        finally:
            self._streams.discard(stream)

    def _catch_up(self, stream: _Stream, produce: Producer) -> bytes:
        snapshot = self._announced.get(stream.environment)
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


def when_changed(scope: Scope, frame: bytes) -> Producer:
    """Sends the frame on connecting, and after each change that the scope can see."""
    last_fingerprint = None

    def produce(snapshot: Snapshot) -> bytes:
        nonlocal last_fingerprint
        fingerprint = snapshot.fingerprint(scope)
        if fingerprint == last_fingerprint:
            return b""
        last_fingerprint = fingerprint
        return frame

    return produce
