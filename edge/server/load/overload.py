"""Shows overload: how late the event loop runs, and how long callers wait for their turn."""

import asyncio
import logging
import math
from collections import deque
from time import perf_counter
from typing import NamedTuple

from edge.metrics import CALLER_WAIT, LOOP_LAG, Metrics
from edge.server.load.turns import Turns

log = logging.getLogger(__name__)

SAMPLE_SECONDS = 0.1
# The gauges give the worst of this time, so that a scrape does not depend on its moment.
WINDOW_SECONDS = 15

# A process is overloaded once it has been so late for so long. One slow update is no overload.
LATE_SECONDS = 0.1
LASTING_SECONDS = 3
# A spell of overload, which gets one line in the log, ends after so long without any.
CALM_SECONDS = 60


class _Sample(NamedTuple):
    at: float
    lag: float
    wait: float


class OverloadWatch:
    """Watches one process."""

    def __init__(self, turns: Turns) -> None:
        self._turns = turns
        self._samples: deque[_Sample] = deque()
        self._late_since: float | None = None
        self._overloaded_at = -math.inf

    async def run(self) -> None:
        """Runs until it is cancelled."""
        while True:
            due_at = perf_counter() + SAMPLE_SECONDS
            await asyncio.sleep(SAMPLE_SECONDS)
            now = perf_counter()
            self.note(now, lag=max(0.0, now - due_at), wait=self._turns.take_longest_wait())

    def note(self, now: float, *, lag: float, wait: float) -> None:
        self._samples.append(_Sample(now, lag, wait))
        while self._samples[0].at < now - WINDOW_SECONDS:
            self._samples.popleft()

        if max(lag, wait) < LATE_SECONDS:
            self._late_since = None
        elif self._late_since is None:
            self._late_since = now
        elif now - self._late_since >= LASTING_SECONDS:
            self._note_overloaded(now, max(lag, wait))

    def add_gauges_to(self, metrics: Metrics) -> None:
        metrics.set(LOOP_LAG, value=max((sample.lag for sample in self._samples), default=0))
        metrics.set(CALLER_WAIT, value=max((sample.wait for sample in self._samples), default=0))

    def _note_overloaded(self, now: float, seconds: float) -> None:
        if now - self._overloaded_at > CALM_SECONDS:
            log.warning(
                "overloaded: more is asked than this process can give, and callers wait %.1f s; "
                "add replicas",
                seconds,
            )
        self._overloaded_at = now
