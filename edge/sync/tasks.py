"""Running and ending background tasks."""

import asyncio
from collections.abc import Coroutine, Iterable
from typing import Any

# Long enough for a task to clean up, which a further cancellation would cut short.
_RECANCEL_SECONDS = 1


async def cancel_and_wait(tasks: Iterable[asyncio.Task[Any]]) -> None:
    """Cancels until the tasks have ended.

    Once is not always enough: a cancellation that meets a timeout or a connection attempt just as
    that ends can be swallowed there, and the task would then go on for good.
    """
    running = set(tasks)
    while running:
        for task in running:
            task.cancel()
        ended, running = await asyncio.wait(running, timeout=_RECANCEL_SECONDS)
        await asyncio.gather(*ended, return_exceptions=True)


class Jobs:
    """Background tasks by name. Running one ends the earlier one of that name."""

    def __init__(self) -> None:
        self._running: dict[str, asyncio.Task[None]] = {}
        self._ending: set[asyncio.Task[None]] = set()

    def run(self, name: str, job: Coroutine[Any, Any, None]) -> None:
        self.cancel(name)
        self._running[name] = asyncio.create_task(job)

    def cancel(self, name: str) -> None:
        if name in self._running:
            ending = asyncio.create_task(cancel_and_wait([self._running.pop(name)]))
            self._ending.add(ending)
            ending.add_done_callback(self._ending.discard)

    async def stop(self) -> None:
        for name in list(self._running):
            self.cancel(name)
        if self._ending:
            await asyncio.wait(self._ending)
