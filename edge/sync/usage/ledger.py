"""Counts usage as sent or as dropped, and says why in the log without flooding it."""

import asyncio
import logging

from edge.environment.usage import Dropped
from edge.errors import SyncError
from edge.metrics import USAGE, Metrics

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_WARNINGS = 300


class UsageLedger:
    """The metric gets every unit. The log gets each cause once in five minutes."""

    def __init__(self, name: str, metrics: Metrics) -> None:
        self.name = name
        self._metrics = metrics
        self._quiet_until: dict[str, float] = {}

    def count_sent(self, units: int) -> None:
        self._metrics.add(USAGE, self.name, "sent", amount=units)

    def count_dropped(self, dropped: Dropped) -> None:
        if not dropped.units:
            return
        self._metrics.add(USAGE, self.name, "dropped", amount=dropped.units)
        self._warn(f"usage was dropped: {dropped.cause}", dropped.detail)

    def note_failure(self, error: SyncError) -> None:
        self._warn("usage must wait", str(error))

    def _warn(self, message: str, detail: str) -> None:
        now = asyncio.get_running_loop().time()
        if now < self._quiet_until.get(message, now):
            return
        self._quiet_until[message] = now + _SECONDS_BETWEEN_WARNINGS

        if detail:
            message += f" ({detail})"
        log.warning("%s: %s", self.name, message)
