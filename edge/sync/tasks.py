"""Ending background tasks."""

import asyncio
from collections.abc import Iterable
from typing import Any

_RECANCEL_SECONDS = 0.1


async def cancel_and_wait(tasks: Iterable[asyncio.Task[Any]]) -> None:
    """Cancels until the tasks have ended.

    Once is not always enough: a cancellation that meets a timeout or a connection attempt just as
    that ends can be swallowed there, and the task would then go on for good.
    """
    running = {task for task in tasks if not task.done()}
    while running:
        for task in running:
            task.cancel()
        _, running = await asyncio.wait(running, timeout=_RECANCEL_SECONDS)
