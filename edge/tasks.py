"""The means to start, wake, retry and end tasks."""

import asyncio
import random
import threading
from collections.abc import Callable, Coroutine, Iterable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar
from weakref import WeakSet

T = TypeVar("T")

LONGEST_DELAY = 30
LONGEST_DELAY_IN_POLLS = 10
# Long enough for a task to clean up, which a further cancellation would cut short.
_RECANCEL_SECONDS = 1


class Signal:
    """Wakes any number of jobs. Each hears of what was sent since it last waited."""

    def __init__(self) -> None:
        self._subscriptions: WeakSet[Subscription] = WeakSet()

    def listen(self) -> "Subscription":
        subscription = Subscription()
        self._subscriptions.add(subscription)
        return subscription

    def send(self) -> None:
        for subscription in self._subscriptions:
            subscription.has_news.set()


class Subscription:
    """Tells one job whether a Signal was sent since it last waited."""

    def __init__(self) -> None:
        self.has_news = asyncio.Event()

    async def wait(self, *, at_most: float | None = None) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(at_most):
                await self.has_news.wait()
        self.has_news.clear()


class Backoff:
    """Delays that double up to a cap, less up to half at random so that replicas spread out."""

    def __init__(
        self, first: float, longest: float, draw: Callable[[], float] = random.random
    ) -> None:
        self._first = first
        self._next = first
        self._longest = longest
        self._draw = draw

    @classmethod
    def for_polls_every(cls, interval: float) -> "Backoff":
        """For an upstream that would otherwise be asked at this interval."""
        return cls(min(1, interval), min(LONGEST_DELAY, LONGEST_DELAY_IN_POLLS * interval))

    def delay(self) -> float:
        delay = min(self._next, self._longest)
        self._next = delay * 2
        return delay * (1 - self._draw() / 2)

    def reset(self) -> None:
        self._next = self._first


def start_task(work: Coroutine[Any, Any, T], *, kept_in: set[asyncio.Task[T]]) -> asyncio.Task[T]:
    """Starts a task, and keeps it in the set until it ends. The loop keeps no task alive."""
    task = asyncio.create_task(work)
    kept_in.add(task)
    task.add_done_callback(kept_in.discard)
    return task


async def run_together(*works: Coroutine[Any, Any, None]) -> None:
    """If one fails, the others are ended too."""
    tasks = [asyncio.create_task(work) for work in works]
    try:
        await asyncio.gather(*tasks)
    finally:
        await cancel_and_wait(tasks)


async def cancel_and_wait(tasks: Iterable[asyncio.Task[Any]]) -> None:
    """Cancels until the tasks have ended.

    Once is not always enough: a cancellation that meets a timeout or a connection attempt just as
    that ends can be swallowed there, and the task would then go on for good.
    """
    running = set(tasks)
    for task in running:
        task.cancel()
    await wait_for_cancelled(running)


async def wait_for_cancelled(running: set[asyncio.Task[Any]]) -> None:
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
