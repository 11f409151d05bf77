"""Ending background tasks."""

import asyncio
from collections.abc import Iterable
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
