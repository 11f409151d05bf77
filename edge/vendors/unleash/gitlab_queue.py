"""Usage for GitLab, which has no bulk route. It gets each app's report as an SDK would send it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import UTC, datetime

from edge.engine.document import encode
from edge.environment.usage import Dropped, FlagCount, Usage
from edge.vendors.base import Call, UsageBatch
from edge.vendors.unleash.applications import APPLICATIONS
from edge.vendors.unleash.usage_queue import COUNTS, UnleashUsageQueue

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

    def _reports(self, counts: Iterable[FlagCount]) -> Iterator[UsageBatch]:
        by_app_and_hour = defaultdict(list)
        for count in counts:
            by_app_and_hour[count.app, count.time].append(count)

        for group in by_app_and_hour.values():
            for start in range(0, len(group), _FLAGS_PER_REPORT):
                yield self._report(group[start : start + _FLAGS_PER_REPORT])

    def _report(self, counts: list[FlagCount]) -> UsageBatch:
        toggles = {}
        for count in counts:
            toggles[count.flag] = {"yes": count.yes, "no": count.no, "variants": count.variants}

        hour = datetime.fromtimestamp(counts[0].time, UTC)
        body = {
            "appName": counts[0].app,
            "instanceId": self._applications.proxy["instanceId"],
            "bucket": {"start": hour, "stop": datetime.now(UTC), "toggles": toggles},
        }
        units = sum(count.yes + count.no for count in counts)
        return UsageBatch(kind=COUNTS, path="/client/metrics", body=encode(body), units=units)
