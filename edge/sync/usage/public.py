"""Bounds what hardened keys can make us hold, and pass on to the upstream.

Anyone can send a report with such a key. So it may count only flags and variants that exist, and
may bring only so many names of its own. Real apps keep theirs, as they go on using them.
"""

import time
from collections.abc import Hashable
from dataclasses import replace

from edge.engine.snapshot import Snapshot
from edge.engine.tree import FLAG, Flag, Key
from edge.environment.usage import AppCounts, Dropped, FlagCount, Usage

# In an hour.
MAX_APPS = 50
MAX_IMPACT_SERIES = 500
# In a minute. Each version of an app sends LaunchDarkly's events with headers of its own.
MAX_EVENT_SENDERS = 100
# In a minute. They describe an SDK's set-up, and each is a call upstream, so a sample will do.
MAX_DIAGNOSTICS = 10
INSTANCE_ID = "public"

_NO_ROOM = "reports with a public key may take only half of limits.usage_queue_bytes"
_TOO_MANY_NAMES = "reports with a public key have brought too many names of apps or metrics"


class _RecentNames:
    """Admits so many names, and another when one has not been used for a while."""

    def __init__(self, most: int, *, seconds: float) -> None:
        self._most = most
        self._seconds = seconds
        self._used_at: dict[Hashable, float] = {}
        """In order of their last use."""

    def admits(self, name: Hashable) -> bool:
        now = time.monotonic()
        if self._used_at.pop(name, None) is None and len(self._used_at) >= self._most:
            oldest = next(iter(self._used_at))
            if now - self._used_at[oldest] < self._seconds:
                return False
            del self._used_at[oldest]
        self._used_at[name] = now
        return True


class PublicUsageGate:
    """One environment's."""

    def __init__(self) -> None:
        self._apps = _RecentNames(MAX_APPS, seconds=3600)
        self._series = _RecentNames(MAX_IMPACT_SERIES, seconds=3600)
        self._event_senders = _RecentNames(MAX_EVENT_SENDERS, seconds=60)
        self._diagnostics = _RecentNames(MAX_DIAGNOSTICS, seconds=60)

    def admit(self, usage: Usage, snapshot: Snapshot | None, *, has_room: bool) -> Usage:
        """What is left out for want of room is under `refused`."""
        if usage.diagnostic:
            return usage if has_room and self._diagnostics.admits(object()) else Usage()
        if not has_room:
            return Usage(refused=[Dropped(_units_of(usage), _NO_ROOM)])
        if not self._admits_sender(usage):
            return Usage(refused=[Dropped(_units_of(usage), _TOO_MANY_NAMES)])

        impact_metrics = []
        refused = list(usage.refused)
        for metric in usage.impact_metrics:
            series = [hash((metric.name, sample.labels)) for sample in metric.samples]
            if all(map(self._series.admits, series)):
                impact_metrics.append(metric)
            else:
                refused.append(Dropped(1, _TOO_MANY_NAMES))

        # Unleash keeps a row for each instance id.
        return replace(
            usage,
            counts=[_of_known_flags(counts, snapshot) for counts in usage.counts],
            reporter=usage.reporter and usage.reporter._replace(instance=INSTANCE_ID),
            applications=[entry | {"instanceId": INSTANCE_ID} for entry in usage.applications],
            impact_metrics=impact_metrics,
            refused=refused,
        )

    def _admits_sender(self, usage: Usage) -> bool:
        """Each makes rows or batches of its own."""
        if usage.sender:
            return self._event_senders.admits(hash(usage.sender))

        apps = {counts.app for counts in usage.counts}
        apps.update(entry["appName"] for entry in usage.applications)
        if usage.reporter:
            apps.add(usage.reporter.app)
        return all(map(self._apps.admits, apps))


def _units_of(usage: Usage) -> int:
    if usage.sender:
        return len(usage.events)
    evaluations = sum(
        one.yes + one.no for counts in usage.counts for one in counts.by_flag.values()
    )
    return evaluations + len(usage.applications) + len(usage.impact_metrics)


def _of_known_flags(counts: AppCounts, snapshot: Snapshot | None) -> AppCounts:
    """An app that asks for a flag which has been archived is nothing to warn of."""
    by_flag = {}
    for name, count in counts.by_flag.items():
        flag = snapshot.flags.get(Key(FLAG, name)) if snapshot else None
        if flag is None:
            continue
        if count.variants:
            known = _variants_of(flag)
            variants = {name: times for name, times in count.variants.items() if name in known}
            count = FlagCount(count.yes, count.no, variants)
        by_flag[name] = count
    return AppCounts(counts.app, counts.time, by_flag)


def _variants_of(flag: Flag) -> set[str]:
    names = {decision.variant for rule in flag.rules for decision in rule.decisions()}
    return names | {"disabled"}
