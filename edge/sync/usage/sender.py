"""Carries an outbox's usage upstream, on a steady beat. What cannot be delivered is counted."""

import asyncio
import logging
from collections import deque

from edge import metrics
from edge.environment.usage import Usage
from edge.errors import SyncError
from edge.sync.client import Client
from edge.vendors.base import UsageBatch, UsageQueue

log = logging.getLogger(__name__)

PARALLEL_POSTS = 8
_RETRIED_CLIENT_ERRORS = (408, 429)


class UsageSender:
    def __init__(
        self, name: str, client: Client, outbox: UsageQueue, interval: float, tally: metrics.Metrics
    ) -> None:
        self._name = name
        self._client = client
        self._outbox = outbox
        self._interval = interval
        self._tally = tally
        self._parcels: deque[UsageBatch] = deque()
        self._sending = asyncio.Lock()

    def add(self, usage: Usage) -> None:
        self._count("dropped", self._outbox.add(usage))

    async def run(self) -> None:
        while True:
            await asyncio.sleep(self._interval)
            # Cancelling a post that has arrived would have it sent twice.
            await asyncio.shield(self.flush())

    async def flush(self) -> None:
        async with self._sending:
            # While parcels wait, new usage stays in the outbox, which sums it and has a bound.
            if await self._deliver():
                self._parcels.extend(self._outbox.take())
                await self._deliver()

    def abandon(self) -> None:
        lost = sum(parcel.units for parcel in (*self._parcels, *self._outbox.take()))
        self._parcels.clear()
        self._count("dropped", lost)
        if lost:
            log.warning("%s: %d usage counts could not be delivered in time", self._name, lost)

    async def _deliver(self) -> bool:
        while self._parcels:
            group = [
                self._parcels.popleft() for _ in range(min(PARALLEL_POSTS, len(self._parcels)))
            ]
            if not all(await asyncio.gather(*map(self._post, group))):
                return False
        return True

    async def _post(self, parcel: UsageBatch) -> bool:
        """Says whether the parcel is dealt with. If not, it is back in the queue."""
        try:
            await self._client.fetch(parcel.call)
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
                self._parcels.append(parcel)
                return False
            self._count("dropped", parcel.units)
        except asyncio.CancelledError:
            self._count("dropped", parcel.units)
            raise
        else:
            self._count("sent", parcel.units)
        return True

    def _count(self, result: str, units: int) -> None:
        self._tally.add(metrics.USAGE, self._name, result, amount=units)
