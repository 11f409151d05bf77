"""Usage for GitLab, which has no bulk route. It gets each app's report as an SDK would send it."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import UTC, datetime
from itertools import islice

from edge.engine.json_text import encode
from edge.environment.usage import AppCounts, Dropped, Usage
from edge.vendors.base import Call, UsageBatch
from edge.vendors.unleash.applications import APPLICATIONS
from edge.vendors.unleash.usage_queue import COUNTS, UnleashUsageQueue, units_of

_FLAGS_PER_REPORT = 500
_NO_IMPACT_METRICS = "GitLab takes no impact metrics"


class GitLabUsageQueue(UnleashUsageQueue):
    """Sums usage as for Unleash, and makes other batches of it."""

    def add(self, usage: Usage) -> list[Dropped]:
        # GitLab keeps no list of apps, so a report needs no entry in one.
        dropped = super().add(replace(usage, reporter=None, impact_metrics=[]))
        if usage.impact_metrics:
            dropped.append(Dropped(len(usage.impact_metrics), _NO_IMPACT_METRICS))
        return dropped

    def older_call_for(self, batch: UsageBatch) -> Call | None:
        return None

    def _make_batches(self, kind: str) -> Iterator[UsageBatch]:
        if kind == COUNTS:
            return self._reports(self._take_counts())
        return (
            UsageBatch(kind=APPLICATIONS, path="/client/register", body=entry, units=units)
            for entry, units in self._applications.take_all()
        )

    def _reports(self, all_counts: Iterable[AppCounts]) -> Iterator[UsageBatch]:
        for counts in all_counts:
            remaining = iter(counts.by_flag.items())
            while by_flag := dict(islice(remaining, _FLAGS_PER_REPORT)):
                yield self._report(AppCounts(counts.app, counts.time, by_flag))

    def _report(self, counts: AppCounts) -> UsageBatch:
        toggles = {}
        for flag, count in counts.by_flag.items():
            toggles[flag] = {"yes": count.yes, "no": count.no, "variants": count.variants or {}}

        hour = datetime.fromtimestamp(counts.time, UTC)
        body = {
            "appName": counts.app,
            "instanceId": self._applications.proxy["instanceId"],
            "bucket": {"start": hour, "stop": datetime.now(UTC), "toggles": toggles},
        }
        units = units_of(counts.by_flag.values())
        return UsageBatch(kind=COUNTS, path="/client/metrics", body=encode(body), units=units)
