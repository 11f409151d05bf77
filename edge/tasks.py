"""Running and ending background tasks."""

import asyncio
import threading
from collections.abc import Callable, Coroutine, Iterable
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")

# Long enough for a task to clean up, which a further cancellation would cut short.
_RECANCEL_SECONDS = 1


def start_task(work: Coroutine[Any, Any, T], *, kept_in: set[asyncio.Task[T]]) -> asyncio.Task[T]:
    """Starts a task, and keeps it in the set until it ends. The loop keeps no task alive."""
    task = asyncio.create_task(work)
    kept_in.add(task)
    task.add_done_callback(kept_in.discard)
    return task


async def cancel_and_wait(tasks: Iterable[asyncio.Task[Any]]) -> None:
    """Cancels until the tasks have ended.

    Once is not always enough: a cancellation that meets a timeout or a connection attempt just as
    that ends can be swallowed there, and the task would then go on for good.
    """
    running = set(tasks)
    for task in running:
        task.cancel()
    await _wait_for_cancelled(running)


async def _wait_for_cancelled(running: set[asyncio.Task[Any]]) -> None:
    while running:
        ended, running = await asyncio.wait(running, timeout=_RECANCEL_SECONDS)
        await asyncio.gather(*ended, return_exceptions=True)
        for task in running:
            task.cancel()


def run_in_daemon_thread(call: Callable[[], T]) -> Future[T]:
    """Runs the call in a thread of its own. A pool's thread would hold up the exit if it hung."""
    future: Future[T] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(call())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


class Jobs:
    """Background tasks by name. Running one ends the earlier one of that name."""

    def __init__(self) -> None:
        self._running: dict[str, asyncio.Task[None]] = {}
        self._ending: set[asyncio.Task[None]] = set()

    def run(self, name: str, job: Coroutine[Any, Any, None]) -> None:
        self.cancel(name)
        self._running[name] = asyncio.create_task(job)

    def cancel(self, name: str) -> None:
        task = self._running.pop(name, None)
        if task is None:
            return

        task.cancel()
        start_task(_wait_for_cancelled({task}), kept_in=self._ending)

    def cancel_all(self) -> None:
        for name in list(self._running):
            self.cancel(name)

    async def wait_for_cancelled(self) -> None:
        if self._ending:
            await asyncio.wait(self._ending)
