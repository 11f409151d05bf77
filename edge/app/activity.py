"""Notes a few counters every few seconds, so that the console can draw the last minutes."""

import time
from collections import deque

from edge.api.registry import SDK_APIS
from edge.metrics import REFUSED_KEYS, ActivitySample, Metrics

SAMPLE_SECONDS = 5
MAX_SAMPLES = 15 * 60 // SAMPLE_SECONDS

_SDK_ROUTES = frozenset(route.path for api in SDK_APIS for route in api.routes)


def add_sample(samples: deque[ActivitySample], totals: Metrics, evaluations: int) -> None:
    requests = 0.0
    failures = 0.0
    for (route, status), latencies in totals.requests.items():
        *bucket_counts, _seconds = latencies
        # Or probes and the console itself would draw a steady line.
        if route in _SDK_ROUTES:
            requests += sum(bucket_counts)
            if status >= 500:
                failures += sum(bucket_counts)

    refusals = sum(value for (metric, _), value in totals.values.items() if metric == REFUSED_KEYS)
    samples.append(
        ActivitySample(
            at=time.time(),
            requests=requests,
            failures=failures,
            refusals=refusals,
            evaluations=evaluations,
        )
    )
    if len(samples) > MAX_SAMPLES:
        samples.popleft()
