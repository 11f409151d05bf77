"""The one push hub: every open event stream, of every api."""

import asyncio
from collections.abc import AsyncGenerator, Callable
from typing import TypeAlias, cast
from weakref import WeakKeyDictionary

from edge.engine.scope import Scope
from edge.engine.snapshot import Snapshot
from edge.environment.state import Environment
from edge.errors import RefusalError
from edge.server.reply import Reply

Producer: TypeAlias = Callable[[Snapshot], bytes]
"""What one client must be sent to catch up with a snapshot, which may be nothing."""

HEARTBEAT = b":\n\n"
# Streams are woken in groups, so that requests are answered in between.
WAKE_GROUP = 100
MERGE_SECONDS = 0.05

# Without X-Accel-Buffering, nginx holds events back.
_HEADERS = "Content-Type: text/event-stream\r\nCache-SyncControl: no-store, no-transform\r\nX-Accel-Buffering: no\r\n"


class _Stream:
    __slots__ = ("allowed", "behind", "environment", "owes_bytes", "waiter")

    def __init__(self, environment: Environment, allowed: Callable[[], bool]) -> None:
        self.environment = environment
        self.allowed = allowed
        self.behind = True
        self.owes_bytes = True
        self.waiter: asyncio.Future[None] | None = None

    def wake(self) -> None:
        if self.waiter and not self.waiter.done():
            self.waiter.set_result(None)


class StreamHub:
    """Nothing is queued for a client. When it can take more, it is sent what is current then."""

    def __init__(self) -> None:
        self._streams: set[_Stream] = set()
        self._changed: set[Environment] = set()
        self._announced: WeakKeyDictionary[Environment, Snapshot | None] = WeakKeyDictionary()
        """What streams are told of. It trails an environment until every worker has caught up."""
        self._has_changes = asyncio.Event()
        self._closed = False

    def open(
        self, environment: Environment, produce: Producer, allowed: Callable[[], bool], limit: int
    ) -> Reply:
        if self._closed:
            raise RefusalError(503, "this instance is shutting down")
        if len(self._streams) >= limit:
            raise RefusalError(503, f"there are already limits.streams ({limit}) open streams")
        return Reply(200, _HEADERS, frames=self._frames(_Stream(environment, allowed), produce))

    def count(self, environment: Environment) -> int:
        return sum(stream.environment is environment for stream in self._streams)

    def announce(self, environment: Environment) -> None:
        self._announced[environment] = environment.snapshot
        self._changed.add(environment)
        self._has_changes.set()

    def review(self) -> None:
        """Close each stream whose key has lost its access."""
        for stream in self._streams:
            if not stream.allowed():
                stream.wake()

    def close(self) -> None:
        self._closed = True
        for stream in self._streams:
            stream.wake()

    async def spread_changes(self) -> None:
        while True:
            await self._has_changes.wait()
            self._has_changes.clear()
            changed, self._changed = self._changed, set()
            await self._wake(
                [it for it in self._streams if it.environment in changed], for_change=True
            )
            await asyncio.sleep(MERGE_SECONDS)

    async def beat(self) -> None:
        await self._wake(list(self._streams), for_change=False)

    async def _wake(self, streams: list[_Stream], *, for_change: bool) -> None:
        for number, stream in enumerate(streams, 1):
            if for_change:
                stream.behind = True
            else:
                stream.owes_bytes = True
            stream.wake()
            if number % WAKE_GROUP == 0:
                await asyncio.sleep(0)

    async def _frames(self, stream: _Stream, produce: Producer) -> AsyncGenerator[bytes]:
        self._streams.add(stream)
        try:
            while not self._closed and stream.allowed():
                frame = b""
                if stream.behind and self._announced.get(stream.environment):
                    stream.behind = False
                    frame = produce(cast(Snapshot, self._announced[stream.environment]))
                if frame or stream.owes_bytes:
                    stream.owes_bytes = False
                    yield frame or HEARTBEAT
                else:
                    stream.waiter = asyncio.get_running_loop().create_future()
                    await stream.waiter
        finally:
            self._streams.discard(stream)


def event(data: bytes, name: str = "", event_id: object = None) -> bytes:
    """One server-sent event. `data` must be a single line, as compact JSON is."""
    fields = (f"event: {name}\n" if name else "") + (
        f"id: {event_id}\n" if event_id is not None else ""
    )
    return b"%bdata: %b\n\n" % (fields.encode(), data)


def when_changed(scope: Scope, frame: bytes) -> Producer:
    """Sends the frame on connecting, and after each change that the scope can see."""
    told = None

    def produce(snapshot: Snapshot) -> bytes:
        nonlocal told
        known, told = told, snapshot.fingerprint(scope)
        return b"" if told == known else frame

    return produce
