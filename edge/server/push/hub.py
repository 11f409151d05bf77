"""Every open event stream, of every api."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable, Set
from itertools import chain
from typing import NamedTuple, TypeAlias
from weakref import WeakKeyDictionary

from edge.engine.snapshot import Snapshot
from edge.environment.state import Environment
from edge.errors import RefusalError
from edge.server.access.keys import Access
from edge.server.http.reply import Reply
from edge.server.load.capacity import Capacity
from edge.server.load.turns import Turns
from edge.server.push.pusher import Interest, Pusher, Stream, wake_in_turns

Producer: TypeAlias = Callable[[Snapshot], bytes | Awaitable[bytes]]
"""Gives what one client must be sent to catch up with a snapshot, which may be nothing."""

HEARTBEAT = b":\n\n"

_HEADERS = (
    "Content-Type: text/event-stream\r\n"
    "Cache-Control: no-store, no-transform\r\n"
    # Without this, nginx holds events back.
    "X-Accel-Buffering: no\r\n"
)


class KeyInUse(NamedTuple):
    """A key, and what it opened when a stream began."""

    key: str
    access: Access


class _StreamGroup(NamedTuple):
    """Streams that share a pusher. Comparing contexts takes time, and no other stream waits."""

    environment: Environment
    has_contexts: bool


class StreamHub:
    """Holds the open streams, and has them woken for changes and heartbeats.

    Nothing is queued for a client. A change only marks it as behind, and when it can take more, it
    is sent what is current then. So a slow reader costs no memory, and holds up no other.
    """

    def __init__(self, turns: Turns, capacity: Capacity) -> None:
        self.stream_count = 0
        self._turns = turns
        self._capacity = capacity
        self._streams: dict[KeyInUse, set[Stream]] = {}
        self._pushers: dict[_StreamGroup, Pusher] = {}
        self._is_closed = False
        # What streams are told of. It trails an environment until every worker has caught up.
        self._announced: WeakKeyDictionary[Environment, Snapshot | None] = WeakKeyDictionary()

    def open(self, used: KeyInUse, produce: Producer, interest: Interest | None) -> Reply:
        if self._is_closed:
            raise RefusalError(503, "this instance is shutting down")
        return Reply(200, _HEADERS, frames=self._frames(used, produce, Stream(interest)))

    def keys_in_use(self) -> list[KeyInUse]:
        return list(self._streams)

    def count(self, environment: Environment) -> int:
        count = 0
        for group, pusher in self._pushers.items():
            if group.environment is environment:
                count += len(pusher.streams)
        return count

    def announce(self, environment: Environment, *, refetch: bool = False) -> None:
        """Has the environment's streams, and its borrowers', brought up to its current snapshot.

        With `refetch`, clients that fetch their results are told to, though no flag has changed.
        """
        self._announced[environment] = environment.snapshot
        for pusher in self._pushers_that_follow(environment):
            pusher.announce(self._announced, refetch=refetch)

    def announce_members(self, environment: Environment, hashes: Set[str] | None) -> None:
        """For keys whose big segments have changed. None means that any may have."""
        for pusher in self._pushers_that_follow(environment):
            pusher.announce_members(environment, hashes)

    def close_streams_of(self, used: KeyInUse) -> None:
        for stream in self._streams.get(used, ()):
            stream.is_closed = True
            stream.wake()

    def close(self) -> None:
        """Closes every stream, and refuses new ones."""
        self._is_closed = True
        for used in self._streams:
            self.close_streams_of(used)

    async def send_heartbeat(self) -> None:
        streams = list(chain.from_iterable(self._streams.values()))
        await wake_in_turns(streams, _ask_for_heartbeat)

    def _pushers_that_follow(self, environment: Environment) -> list[Pusher]:
        return [pusher for pusher in self._pushers.values() if environment in pusher.followed()]

    async def _frames(
        self, used: KeyInUse, produce: Producer, stream: Stream
    ) -> AsyncGenerator[bytes]:
        self._add(used, stream)
        try:
            while True:
                if stream.is_behind:
                    await self._turns.wait_to_go_on()
                if self._is_closed or stream.is_closed:
                    return

                # Made first, so that it is also woken while a producer is awaited.
                stream.waiter = asyncio.get_running_loop().create_future()
                frame = self._catch_up(stream, used.access.environment, produce)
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
        except MemoryError:
            # Its SDK reconnects, where a stream that went on would have missed a change.
            self._capacity.report_memory_shortage("streams are closed")
        finally:
            self._remove(used, stream)

    def _add(self, used: KeyInUse, stream: Stream) -> None:
        self.stream_count += 1
        self._streams.setdefault(used, set()).add(stream)

        group = _group_of(used, stream)
        if group not in self._pushers:
            self._pushers[group] = Pusher(group.environment, self._announced)
        self._pushers[group].streams.add(stream)
        stream.follow_token()

    def _remove(self, used: KeyInUse, stream: Stream) -> None:
        stream.is_closed = True
        if stream.timer:
            stream.timer.cancel()
        self.stream_count -= 1
        self._streams[used].remove(stream)
        if not self._streams[used]:
            del self._streams[used]

        group = _group_of(used, stream)
        self._pushers[group].streams.remove(stream)
        if not self._pushers[group].streams:
            self._pushers.pop(group).stop()

    def _catch_up(
        self, stream: Stream, environment: Environment, produce: Producer
    ) -> bytes | Awaitable[bytes]:
        snapshot = self._announced.get(environment)
        if not stream.is_behind or snapshot is None:
            return b""
        stream.is_behind = False
        return produce(snapshot)


def _group_of(used: KeyInUse, stream: Stream) -> _StreamGroup:
    has_context = stream.interest is not None and stream.interest.results is not None
    return _StreamGroup(used.access.environment, has_context)


def _ask_for_heartbeat(stream: Stream) -> bool:
    stream.needs_heartbeat = True
    return True


def event(data: bytes, name: str = "", event_id: object = None) -> bytes:
    """One server-sent event. `data` must be a single line, as compact JSON is."""
    fields = ""
    if name:
        fields += f"event: {name}\n"
    if event_id is not None:
        fields += f"id: {event_id}\n"
    return b"%bdata: %b\n\n" % (fields.encode(), data)


def repeating(frame: bytes) -> Producer:
    """Sends the frame on connecting, and after each change that concerns the client."""
    return lambda _snapshot: frame
