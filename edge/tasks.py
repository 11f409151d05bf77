"""Background work: the supervisor of jobs, and the means to start, wake, retry and end tasks."""

import asyncio
import logging
import random
import threading
import traceback
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeAlias, TypeVar
from weakref import WeakSet

from edge.metrics import JOB_FAILING, JOB_FAILURES, Metrics

log = logging.getLogger(__name__)

T = TypeVar("T")

Job: TypeAlias = Callable[[], Awaitable[None]]

LONGEST_DELAY = 30
LONGEST_DELAY_IN_POLLS = 10
# A job counts as failing until it has run for this long without a fault.
RECOVERY_SECONDS = 60
# Long enough for a task to clean up, which a further cancellation would cut short.
_RECANCEL_SECONDS = 1


class Jobs:
    """Supervises lasting work, by name. A job that raises is logged, counted, shown and restarted.

    So a job must be able to start again, on the state that its last run has left.
    """

    def __init__(self, metrics: Metrics, environment: str = "") -> None:
        """Without an environment, they are jobs of the whole process."""
        self.environment = environment
        self._metrics = metrics
        self._running: dict[str, asyncio.Task[None]] = {}
        self._ending: set[asyncio.Task[None]] = set()

    def run(self, name: str, job: Job) -> None:
        """It ends the earlier job of that name."""
        self.cancel(name)
        # An alert needs its series to exist before the first fault.
        self._metrics.add(JOB_FAILING, self.environment, name, amount=0)
        self._running[name] = asyncio.create_task(self._supervise(name, job))

    def cancel(self, name: str) -> None:
        task = self._running.pop(name, None)
        if task is not None:
            task.cancel()
            start_task(_wait_for_cancelled({task}), kept_in=self._ending)

    def cancel_all(self) -> None:
        for name in list(self._running):
            self.cancel(name)

    async def stop(self) -> None:
        self.cancel_all()
        if self._ending:
            await asyncio.wait(self._ending)

    async def _supervise(self, name: str, job: Job) -> None:
        backoff = Backoff(first=1, longest=LONGEST_DELAY)
        failing_labels: tuple[str, str] | None = None

        def note_recovered() -> None:
            nonlocal failing_labels
            if failing_labels:
                self._metrics.add(JOB_FAILING, *failing_labels, amount=-1)
            failing_labels = None
            backoff.reset()

        try:
            while True:
                recovery = asyncio.get_running_loop().call_later(RECOVERY_SECONDS, note_recovered)
                try:
                    return await job()
                except Exception as error:
                    self._metrics.add(JOB_FAILURES, self.environment, name)
                    # The labels differ at the first fault, and after a rename.
                    if failing_labels != (self.environment, name):
                        note_recovered()
                        failing_labels = (self.environment, name)
                        self._metrics.add(JOB_FAILING, *failing_labels)
                        self._log_failure(name, error)
                finally:
                    recovery.cancel()
                await asyncio.sleep(backoff.delay())
        finally:
            note_recovered()

    def _log_failure(self, name: str, error: Exception) -> None:
        where = f"{self.environment}: " if self.environment else ""
        log.error("%sthe job %r is started again, as it %s", where, name, describe_fault(error))


def describe_fault(error: Exception) -> str:
    """Only its type and place, as its own message could quote a context or a secret."""
    frames = "".join(traceback.format_tb(error.__traceback__))
    return f"failed with {type(error).__name__}: {frames}"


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
