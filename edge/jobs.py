"""The supervisor of lasting background work."""

import asyncio
import logging
import traceback
from collections.abc import Awaitable, Callable
from typing import TypeAlias

from edge.metrics import JOB_FAILING, JOB_FAILURES, Metrics
from edge.tasks import LONGEST_DELAY, Backoff, start_task, wait_for_cancelled

log = logging.getLogger(__name__)

Job: TypeAlias = Callable[[], Awaitable[None]]

# A job counts as failing until it has run for this long without a fault.
RECOVERY_SECONDS = 60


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
            start_task(wait_for_cancelled({task}), kept_in=self._ending)

    def cancel_all(self) -> None:
        for name in list(self._running):
            self.cancel(name)

    async def stop(self) -> None:
        self.cancel_all()
        if self._ending:
            await asyncio.wait(self._ending)

    async def _supervise(self, name: str, job: Job) -> None:
        health = _Health(self._metrics)
        try:
            while True:
                recovery = asyncio.get_running_loop().call_later(RECOVERY_SECONDS, health.reset)
                try:
                    return await job()
                except Exception as error:
                    health.note_failure(self.environment, name, error)
                finally:
                    recovery.cancel()
                await asyncio.sleep(health.backoff.delay())
        finally:
            health.reset()


class _Health:
    """Whether one job is failing. A spell of faults gets one line in the log."""

    def __init__(self, metrics: Metrics) -> None:
        self.backoff = Backoff(first=1, longest=LONGEST_DELAY)
        self._metrics = metrics
        self._failing_as: tuple[str, str] | None = None

    def note_failure(self, environment: str, name: str, error: Exception) -> None:
        self._metrics.add(JOB_FAILURES, environment, name)
        if self._failing_as == (environment, name):
            return

        # If the environment has been renamed, the gauge of its old name must fall.
        self.reset()
        self._failing_as = (environment, name)
        self._metrics.add(JOB_FAILING, environment, name)
        where = f"{environment}: " if environment else ""
        log.error("%sthe job %r is started again, as it %s", where, name, describe_fault(error))

    def reset(self) -> None:
        if self._failing_as:
            self._metrics.add(JOB_FAILING, *self._failing_as, amount=-1)
        self._failing_as = None
        self.backoff.reset()


def describe_fault(error: Exception) -> str:
    """Only its type and place, as its own message could quote a context or a secret."""
    frames = "".join(traceback.format_tb(error.__traceback__))
    return f"failed with {type(error).__name__}: {frames}"
