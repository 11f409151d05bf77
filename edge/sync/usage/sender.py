"""Sends a queue's usage upstream at a steady interval. What cannot be sent is counted."""

import asyncio
import logging
from collections import deque

from edge.environment.usage import Usage
from edge.errors import SyncError
from edge.metrics import USAGE, Metrics
from edge.sync.client import UpstreamClient
from edge.vendors.base import UsageBatch, UsageQueue

log = logging.getLogger(__name__)

PARALLEL_POSTS = 8
_RETRIED_CLIENT_ERRORS = (408, 429)


class UsageSender:
    def __init__(
        self,
        name: str,
        *,
        client: UpstreamClient,
        queue: UsageQueue,
        interval: float,
        metrics: Metrics,
    ) -> None:
        self._name = name
        self._client = client
        self._queue = queue
        self._interval = interval
        self._metrics = metrics
        self._batches: deque[UsageBatch] = deque()
        self._sending = asyncio.Lock()

    def reconfigure(self, *, queue: UsageQueue, interval: float) -> None:
        """Goes on with an empty queue that was made from new settings. No usage is lost."""
        self._batches.extend(self._queue.take_batches())
        self._queue = queue
        self._interval = interval

    def add(self, usage: Usage) -> None:
        self._count("dropped", self._queue.add(usage))

    async def run(self) -> None:
        while True:
            await asyncio.sleep(self._interval)
            # Cancelling a post that has arrived would have it sent twice.
            await asyncio.shield(self.flush())

    async def flush(self) -> None:
        async with self._sending:
            # While batches wait, new usage stays in the queue, which sums it and has a bound.
            if await self._deliver():
                self._batches.extend(self._queue.take_batches())
                await self._deliver()

    def drop_unsent(self) -> None:
        lost = sum(batch.units for batch in (*self._batches, *self._queue.take_batches()))
        self._batches.clear()
        self._count("dropped", lost)
        if lost:
            log.warning("%s: %d usage counts could not be delivered in time", self._name, lost)

    async def _deliver(self) -> bool:
        while self._batches:
            group = [
                self._batches.popleft() for _ in range(min(PARALLEL_POSTS, len(self._batches)))
            ]
            if not all(await asyncio.gather(*map(self._post, group))):
                return False
        return True

    async def _post(self, batch: UsageBatch) -> bool:
        """Says whether the batch is dealt with. If not, it is back in the queue."""
        try:
            await self._client.fetch(batch.call)
        except SyncError as error:
            # A batch that is refused may still have been counted, so it is never sent again.
            final = (
                error.status and error.status < 500 and error.status not in _RETRIED_CLIENT_ERRORS
            )
            log.warning(
                "%s: usage %s: %s", self._name, "was dropped" if final else "must wait", error
            )
            if not final:
                # At the back, so that one batch which the upstream chokes on holds up no other.
                self._batches.append(batch)
                return False
            self._count("dropped", batch.units)
        except asyncio.CancelledError:
            self._count("dropped", batch.units)
            raise
        else:
            self._count("sent", batch.units)
        return True

    def _count(self, result: str, units: int) -> None:
        self._metrics.add(USAGE, self._name, result, amount=units)
