"""One open event stream, and which changes its client needs to hear of."""

import asyncio
from collections.abc import Callable, Iterable
from time import perf_counter
from typing import NamedTuple

from edge.engine.rendering import Renderer
from edge.engine.scope import Scope
from edge.environment.state import ContextIn

# After so long, or so many streams woken, requests get their turn.
TURN_SECONDS = 0.002
WOKEN_PER_TURN = 100


class Results(NamedTuple):
    """How to work out what one client has been served."""

    context_in: ContextIn
    render: Renderer


class Interest(NamedTuple):
    """A client needs to hear of changes to these flags; with `results`, only if those differ."""

    scope: Scope
    results: Results | None = None


class Stream:
    """The state that the hub shares with the task which writes to a client."""

    __slots__ = ("interest", "is_behind", "is_closed", "needs_heartbeat", "waiter")

    def __init__(self, interest: Interest | None) -> None:
        """With no interest, the client gets rules, and so needs every new document."""
        self.interest = interest
        self.is_closed = False
        self.is_behind = True
        self.needs_heartbeat = True
        # A bare future, as an Event would add to the memory of each of many thousand streams.
        self.waiter: asyncio.Future[None] | None = None

    def wake(self) -> None:
        if self.waiter and not self.waiter.done():
            self.waiter.set_result(None)


async def wake_in_turns(streams: Iterable[Stream], prepare: Callable[[Stream], bool]) -> None:
    """Wakes each stream for which `prepare` says so, and lets requests be answered in between."""
    woken = 0
    turn_ends = perf_counter() + TURN_SECONDS
    for stream in streams:
        if prepare(stream):
            stream.wake()
            woken += 1

        if woken >= WOKEN_PER_TURN or perf_counter() >= turn_ends:
            await asyncio.sleep(0)
            woken = 0
            turn_ends = perf_counter() + TURN_SECONDS
