"""Sums impact metrics by name and labels, as Unleash would if it got each by itself."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from edge.engine.json_text import as_fragment, encode
from edge.engine.types import Json
from edge.environment.usage import MAX_SAFE_NUMBER, Dropped, ImpactMetric, Labels
from edge.vendors.base import BATCH_BYTES, QUEUE_IS_FULL, ByteBudget, join_into_arrays

IMPACT_METRICS = "impactMetrics"

# Unleash discards the rest of a batch at a name that it knows under another type. It may have that
# from another replica, unseen by us. So names travel apart, as far as this many calls allow.
_MAX_GROUPS = 32

_SECONDS_TO_REMEMBER_A_TYPE = 3600
_MAX_REMEMBERED_TYPES = 2000

# About what each of these costs in memory, beyond its text. A number also fits as JSON.
_SERIES_BYTES = 300
_LABEL_BYTES = 170
_NUMBER_BYTES = 70

_CONFLICT = "impact metrics of one name disagree; rename one of them"
_TOO_LARGE = "an impact metric is too large for Unleash"


class _KnownType(NamedTuple):
    type: str
    last_seen: float


@dataclass(slots=True)
class _Family:
    """All that was reported under one name."""

    name: str
    help: str
    type: str
    bounds: tuple[float, ...]
    series: dict[Labels, tuple[float, ...]] = field(default_factory=dict)
    units: defaultdict[Labels | None, int] = field(default_factory=lambda: defaultdict(int))
    """A reported metric is one unit, which travels with its first sample. None if it had none."""


class ImpactTotals:
    """The impact metrics that were reported since the last delivery."""

    def __init__(self, budget: ByteBudget, *, max_batch_bytes: int) -> None:
        self._budget = budget
        self._max_batch_bytes = max_batch_bytes
        self._families: dict[str, _Family] = {}
        self._known_types: dict[str, _KnownType] = {}
        """Types by name, least recently seen first. They outlast a delivery, as Unleash's do."""

    def is_empty(self) -> bool:
        return not self._families

    def add(self, metric: ImpactMetric) -> Dropped | None:
        """Adds all of a metric's samples, or none."""
        conflict = self._conflict(metric)
        if conflict:
            return Dropped(1, _CONFLICT, f"{metric.name} {conflict}")

        growth = 0
        family = self._families.get(metric.name)
        if family is None:
            family = _Family(metric.name, help=metric.help, type=metric.type, bounds=metric.bounds)
            growth += BATCH_BYTES + _SERIES_BYTES + _heading_size(family)

        totals = _new_totals(family, metric)
        largest_series = 0
        for labels, numbers in totals.items():
            if max(map(abs, numbers)) > MAX_SAFE_NUMBER:
                return Dropped(1, _TOO_LARGE, f"{metric.name} adds up to more than 2^53")
            if labels not in family.series:
                size = _series_size(labels, numbers)
                growth += size
                largest_series = max(largest_series, size)

        if growth and _heading_size(family) + largest_series > self._max_batch_bytes:
            return Dropped(1, _TOO_LARGE, f"shorten the help, labels or buckets of {metric.name}")
        if not self._budget.reserve(IMPACT_METRICS, growth):
            return Dropped(1, QUEUE_IS_FULL)

        if not family.series:
            family.bounds = metric.bounds
        family.series.update(totals)
        family.units[next(iter(totals), None)] += 1
        self._families[metric.name] = family
        self._remember_type(metric)
        return None

    def take_arrays(self) -> Iterator[tuple[bytes, int]]:
        """Empties the totals. Gives a JSON array of metrics for each batch, with its units."""
        families = list(self._families.values())
        self._families = {}
        return self._arrays_of(families)

    def _arrays_of(self, families: list[_Family]) -> Iterator[tuple[bytes, int]]:
        for first in range(_MAX_GROUPS):
            entries: list[tuple[bytes, int]] = []
            for family in families[first::_MAX_GROUPS]:
                entries += self._entries(family)
            yield from join_into_arrays(entries, self._max_batch_bytes)

    def _conflict(self, metric: ImpactMetric) -> str:
        """How the metric disagrees with earlier ones of its name, or "" if it does not."""
        family = self._families.get(metric.name)
        known = self._known_types.get(metric.name)

        earlier_type = metric.type
        if family:
            earlier_type = family.type
        elif known and time.monotonic() - known.last_seen < _SECONDS_TO_REMEMBER_A_TYPE:
            earlier_type = known.type
        if earlier_type != metric.type:
            return f"is both a {earlier_type} and a {metric.type}"

        # Unleash starts a histogram anew when its buckets change.
        if family and family.series and metric.samples and family.bounds != metric.bounds:
            return "has two sets of buckets"
        return ""

    def _remember_type(self, metric: ImpactMetric) -> None:
        self._known_types.pop(metric.name, None)
        self._known_types[metric.name] = _KnownType(metric.type, last_seen=time.monotonic())
        if len(self._known_types) > _MAX_REMEMBERED_TYPES:
            del self._known_types[next(iter(self._known_types))]

    def _entries(self, family: _Family) -> Iterator[tuple[bytes, int]]:
        """A family is one entry if it fits, as Unleash starts a metric anew at each new label."""
        samples = []
        for labels, numbers in family.series.items():
            samples.append((encode(_sample(family, labels, numbers)), family.units[labels]))

        room = self._max_batch_bytes - _heading_size(family)
        arrays = list(join_into_arrays(samples, room)) or [(b"[]", 0)]

        units_without_samples = family.units[None]
        for array, units in arrays:
            entry = _heading(family) | {"samples": as_fragment(array)}
            yield encode(entry), units + units_without_samples
            units_without_samples = 0


def _new_totals(family: _Family, metric: ImpactMetric) -> dict[Labels, tuple[float, ...]]:
    """What the metric's series would hold with it added. A gauge keeps its latest value."""
    totals: dict[Labels, tuple[float, ...]] = {}
    for labels, numbers in metric.samples:
        earlier = totals.get(labels) or family.series.get(labels)
        if earlier is None or metric.type == "gauge":
            totals[labels] = numbers
        else:
            totals[labels] = tuple(old + new for old, new in zip(earlier, numbers, strict=True))
    return totals


def _heading(family: _Family) -> dict[str, Json]:
    return {"name": family.name, "help": family.help, "type": family.type}


def _heading_size(family: _Family) -> int:
    return len(encode(_heading(family)))


def _series_size(labels: Labels, numbers: tuple[float, ...]) -> int:
    labels_size = len(encode(labels)) + len(labels) * _LABEL_BYTES
    return _SERIES_BYTES + labels_size + len(numbers) * _NUMBER_BYTES


def _sample(family: _Family, labels: Labels, numbers: tuple[float, ...]) -> dict[str, Json]:
    if family.type != "histogram":
        return {"labels": dict(labels), "value": numbers[0]}

    count, total, *bucket_counts = numbers
    buckets: list[Json] = []
    for bound, bucket_count in zip(family.bounds, bucket_counts, strict=True):
        if bound == math.inf:
            buckets.append({"le": "+Inf", "count": bucket_count})
        else:
            buckets.append({"le": bound, "count": bucket_count})
    return {"labels": dict(labels), "count": count, "sum": total, "buckets": buckets}
