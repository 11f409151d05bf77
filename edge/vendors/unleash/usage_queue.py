"""Sums SDKs' usage by app, flag and hour, as Unleash's bulk route takes it."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import UTC, datetime

import orjson

from edge.engine.document import encode
from edge.engine.types import Json
from edge.environment.usage import FlagCount, Usage
from edge.vendors.base import ByteBudget, Call, UsageBatch, join_into_arrays

# The server refuses bodies above 100 kB.
MAX_BATCH_BYTES = 95_000
# About what an entry costs in memory, beyond its text.
_ENTRY_BYTES = 400
# A row must fit in a batch, however many variant names a caller makes up.
_MAX_VARIANTS = 50

_SECONDS_PER_HOUR = 3600


class UnleashUsageQueue:
    """Unleash's UsageQueue. It holds flag counts, SDKs' registrations and impact metrics."""

    interval = 60.0

    def __init__(self, call: Call, environment: str, proxy: dict[str, str], max_bytes: int) -> None:
        """`proxy` is this process's own app name and instance id."""
        self._call = call
        self._environment = environment
        self._proxy = proxy
        self._budget = ByteBudget(max_bytes)
        self._counts: dict[tuple[str, str, int], FlagCount] = {}
        """By app, flag and hour."""
        self._applications: dict[tuple[str, str], bytes] = {}
        """The latest registration of each app name and instance id."""
        self._impact_metrics: list[bytes] = []

    def add(self, usage: Usage) -> int:
        dropped = 0
        for count in usage.counts:
            dropped += self._add_count(count)

        for application in usage.applications:
            dropped += self._add_application(application)

        for metric in usage.impact_metrics:
            if self._reserve_entry(len(metric)):
                self._impact_metrics.append(metric)
            else:
                dropped += 1

        return dropped

    def take_batches(self) -> list[UsageBatch]:
        rows = (self._row_and_units(count) for count in self._counts.values())
        applications = ((entry, 1) for entry in self._applications.values())
        impact_metrics = ((metric, 1) for metric in self._impact_metrics)

        # Each kind is sent alone, because one entry that the server refuses fails its whole batch.
        batches: list[UsageBatch] = []
        batches += self._batches("metrics", rows)
        batches += self._batches("applications", applications)
        batches += self._batches("impactMetrics", impact_metrics)

        self._counts = {}
        self._applications = {}
        self._impact_metrics = []
        self._budget.used = 0
        return batches

    def _add_count(self, count: FlagCount) -> int:
        """Add a count to its hour's total, and return how many units did not fit."""
        hour = int(count.time // _SECONDS_PER_HOUR * _SECONDS_PER_HOUR)
        key = (count.app, count.flag, hour)
        total = self._counts.get(key)
        if total is None:
            if not self._reserve_entry(len(count.app) + len(count.flag)):
                return count.yes + count.no
            total = FlagCount(flag=count.flag, app=count.app, time=hour, yes=0, no=0, variants={})
            self._counts[key] = total

        total.yes += count.yes
        total.no += count.no

        dropped = 0
        for name, times in count.variants.items():
            if name in total.variants:
                total.variants[name] += times
            elif len(total.variants) < _MAX_VARIANTS and self._reserve_entry(len(name)):
                total.variants[name] = times
            else:
                dropped += 1
        return dropped

    def _add_application(self, application: dict[str, Json]) -> int:
        """Keep an SDK's registration, and return how many units did not fit."""
        key = (application["appName"], application["instanceId"])
        proxies = list(application.get("connectVia") or ())
        proxies.append(self._proxy)
        entry = encode(application | {"environment": self._environment, "connectVia": proxies})

        earlier_entry = self._applications.get(key)
        if earlier_entry is None:
            fits = self._reserve_entry(len(entry))
        else:
            fits = self._budget.reserve(len(entry) - len(earlier_entry))
        if not fits:
            return 1

        self._applications[key] = entry
        return 0

    def _reserve_entry(self, text_size: int) -> bool:
        return self._budget.reserve(text_size + _ENTRY_BYTES)

    def _row_and_units(self, count: FlagCount) -> tuple[bytes, int]:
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

    def _batches(self, kind: str, entries: Iterable[tuple[bytes, int]]) -> Iterator[UsageBatch]:
        for array, units in join_into_arrays(entries, MAX_BATCH_BYTES):
            body = encode({"applications": [], "metrics": [], kind: orjson.Fragment(array)})
            yield UsageBatch(replace(self._call, body=body), units)
