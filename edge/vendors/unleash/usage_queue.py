"""Sums SDKs' usage by app, flag and hour, as Unleash's bulk route takes it."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import UTC, datetime

import orjson

from edge.engine.document import encode
from edge.environment.usage import FlagCount, Usage
from edge.vendors.base import ByteBudget, Call, UsageBatch, batches

# The server refuses bodies above 100 kB.
MAX_BATCH_BYTES = 95_000
# About what an entry costs in memory, beyond its text.
_ENTRY_BYTES = 400
# A row must fit in a batch, however many variant names a caller makes up.
_MAX_VARIANTS = 50


class UnleashUsageQueue:
    interval = 60.0

    def __init__(self, call: Call, environment: str, proxy: dict[str, str], max_bytes: int) -> None:
        self._call = call
        self._environment = environment
        self._proxy = proxy
        self._budget = ByteBudget(max_bytes)
        self._counts: dict[tuple[str, str, int], FlagCount] = {}
        self._applications: dict[tuple[str, str], bytes] = {}
        self._impact_metrics: list[bytes] = []

    def add(self, usage: Usage) -> int:
        dropped = sum(self._add_count(count) for count in usage.counts)
        for application in usage.applications:
            key = application["appName"], application["instanceId"]
            route = [*(application.get("connectVia") or ()), self._proxy]
            entry = encode(application | {"environment": self._environment, "connectVia": route})
            if self._reserve(
                len(entry) - len(self._applications.get(key, b"")),
                new=key not in self._applications,
            ):
                self._applications[key] = entry
            else:
                dropped += 1
        for metric in usage.impact_metrics:
            if self._reserve(len(metric)):
                self._impact_metrics.append(metric)
            else:
                dropped += 1
        return dropped

    def take(self) -> list[UsageBatch]:
        # Each kind travels alone: one entry that the server dislikes fails its whole batch.
        parcels = [
            *self._parcels("metrics", map(self._row, self._counts.values())),
            *self._parcels("applications", ((entry, 1) for entry in self._applications.values())),
            *self._parcels("impactMetrics", ((metric, 1) for metric in self._impact_metrics)),
        ]
        self._counts, self._applications, self._impact_metrics, self._budget.used = {}, {}, [], 0
        return parcels

    def _add_count(self, count: FlagCount) -> int:
        hour = int(count.time // 3600 * 3600)
        total = self._counts.get((count.app, count.flag, hour))
        if total is None:
            if not self._reserve(len(count.app) + len(count.flag)):
                return count.yes + count.no
            total = self._counts[count.app, count.flag, hour] = FlagCount(
                count.flag, count.app, hour, 0, 0, {}
            )
        total.yes += count.yes
        total.no += count.no
        dropped = 0
        for name, times in count.variants.items():
            if name in total.variants or (
                len(total.variants) < _MAX_VARIANTS and self._reserve(len(name))
            ):
                total.variants[name] = total.variants.get(name, 0) + times
            else:
                dropped += 1
        return dropped

    def _reserve(self, size: int, *, new: bool = True) -> bool:
        return self._budget.take(size + _ENTRY_BYTES * new)

    def _row(self, count: FlagCount) -> tuple[bytes, int]:
        row = {
            "featureName": count.flag,
            "appName": count.app,
            "environment": self._environment,
            # Without this, the server loses other senders' rows too.
            "timestamp": datetime.fromtimestamp(count.time, UTC),
            "yes": count.yes,
            "no": count.no,
            "variants": count.variants,
        }
        return encode(row), count.yes + count.no

    def _parcels(self, kind: str, entries: Iterable[tuple[bytes, int]]) -> Iterator[UsageBatch]:
        for batch, units in batches(entries, MAX_BATCH_BYTES):
            body = encode({"applications": [], "metrics": [], kind: orjson.Fragment(batch)})
            yield UsageBatch(replace(self._call, body=body), units)
