"""Does a caller's costly work in a thread, so that other requests are answered meanwhile."""

import asyncio
from collections.abc import AsyncGenerator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing
from typing import TypeVar

from edge.engine.snapshot import Snapshot
from edge.errors import RefusalError
from edge.server.hub import HEARTBEAT, Producer

T = TypeVar("T")

# Not the loop's own threads, which the sync needs. They are few, as each one takes turns with the
# loop at the interpreter, and holds the memory of its work.
_threads = ThreadPoolExecutor(max_workers=2, thread_name_prefix="costly-request")

_PLACEHOLDER = b"to be produced"


async def in_thread(work: Callable[[], T]) -> T:
    return await asyncio.get_running_loop().run_in_executor(_threads, work)


class ThreadedProducer:
    """A stream's producer that runs in a thread.

    The hub does not wait for a producer. So it is given a placeholder, which `fill_in` replaces
    before the hub is asked for the next frame.
    """

    _snapshot: Snapshot

    def __init__(self, produce: Producer) -> None:
        self._produce = produce

    def __call__(self, snapshot: Snapshot) -> bytes:
        self._snapshot = snapshot
        return _PLACEHOLDER

    async def fill_in(self, frames: AsyncGenerator[bytes]) -> AsyncGenerator[bytes]:
        async with aclosing(frames):
            async for frame in frames:
                if frame is not _PLACEHOLDER:
                    yield frame
                    continue
                try:
                    yield await in_thread(self._next_frame)
                except RefusalError:
                    # As in the hub: new settings refuse its context, and it learns why next time.
                    return

    def _next_frame(self) -> bytes:
        produced = self._produce(self._snapshot)
        # Or an idle stream would keep old flags in memory.
        del self._snapshot
        return produced or HEARTBEAT
