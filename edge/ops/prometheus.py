"""The metrics of all workers, in Prometheus's text format."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate, product

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from edge import __version__, metrics
from edge.engine.types import StoreStatus
from edge.environment.state import Environment
from edge.environment.status import SyncStatus
from edge.ops import probes
from edge.server.dispatch import UNMATCHED
from edge.server.exchange import Exchange
from edge.server.http.payloads import Payload, reply
from edge.server.http.reply import Reply

_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


async def scrape(exchange: Exchange) -> Reply:
    state = exchange.state
    totals = await state.services.monitoring.total_metrics()
    statuses = await state.services.monitoring.statuses()

    totals.add(metrics.BUILD, __version__)
    totals.add(metrics.READY, amount=int(probes.is_ready(state, statuses)))

    totals.request_counts(UNMATCHED, 500)
    for metric in metrics.CATALOG:
        if metric.starts_with or not metric.labels:
            names = [state.environments] if "environment" in metric.labels else []
            for labels in product(*names, *metric.starts_with):
                totals.add(metric, *labels, amount=0)

    for name, environment in state.environments.items():
        _add_environment_gauges(totals, environment, statuses[name])
        _add_override_gauges(totals, environment, statuses[name])
        _add_identity_series(totals, name, statuses[name])
        _add_sdk_store_gauges(totals, name, statuses[name])
        if environment.compared_with is not None:
            for result in metrics.COMPARISON_RESULTS:
                totals.add(metrics.COMPARISONS, name, result, amount=0)

    # Environments tend to have the same flags, so one that is hardened hides the names of all.
    is_public = state.config.server.ops_port is None
    if is_public and any(settings.hardened for settings in state.config.environments):
        totals.hide_flag_names()

    registry = CollectorRegistry()
    ProcessCollector(pid=lambda: totals.pid, registry=registry)
    registry.register(_TotalsCollector(totals))
    return reply(exchange, Payload(generate_latest(registry)), _CONTENT_TYPE)


def _add_environment_gauges(
    totals: metrics.Metrics, environment: Environment, sync: SyncStatus
) -> None:
    name = environment.name

    totals.add(metrics.FLAGS, name, amount=environment.flag_count)
    totals.add(metrics.PROBLEMS, name, amount=len(environment.problems(environment.snapshot)))
    totals.add(metrics.UNSYNCED_PROJECTS, name, amount=sync.unsynced_projects)
    totals.add(metrics.OWN_TOKEN_REFUSED, name, amount=int(sync.is_refused))
    totals.add(metrics.DATA_AGE, name, amount=sync.age or 0)
    totals.add(metrics.SOURCE, name, sync.source)


def _add_override_gauges(
    totals: metrics.Metrics, environment: Environment, sync: SyncStatus
) -> None:
    name = environment.name
    for flag, override in environment.overrides.items():
        totals.add(metrics.OVERRIDES, name, flag, "true" if override.until else "false")
    if sync.overrides:
        count = len(sync.overrides.problems) + bool(sync.overrides.error)
        totals.add(metrics.OVERRIDE_PROBLEMS, name, amount=count)


def _add_identity_series(totals: metrics.Metrics, name: str, sync: SyncStatus) -> None:
    if sync.identity:
        totals.add(metrics.SIGNING_KEYS, name, amount=sync.identity.keys)
        totals.add(metrics.SIGNING_KEYS_FAILING, name, amount=int(bool(sync.identity.error)))
        for result in metrics.TokenResult:
            totals.add(metrics.USER_TOKENS, name, result, amount=0)


def _add_sdk_store_gauges(totals: metrics.Metrics, name: str, sync: SyncStatus) -> None:
    if sync.sdk_store:
        totals.add(metrics.SDK_STORE_BEHIND, name, amount=sync.sdk_store.behind_seconds)
        totals.add(metrics.SDK_STORE_DIFFERING, name, amount=sync.sdk_store.differing_items)

    if sync.big_segments:
        for status in (StoreStatus.HEALTHY, StoreStatus.STALE, StoreStatus.STORE_ERROR):
            is_current = status is sync.big_segments.status
            totals.add(metrics.BIG_SEGMENTS, name, status.name.lower(), amount=int(is_current))


class _TotalsCollector(Collector):
    """Hands Flag Edge's plain numbers to prometheus_client, which writes the text."""

    def __init__(self, totals: metrics.Metrics) -> None:
        self._totals = totals

    def collect(self) -> Iterator[Metric]:
        yield from self._counters_and_gauges()
        yield self._latency_histogram()

    def _counters_and_gauges(self) -> list[Metric]:
        families: dict[metrics.Metric, CounterMetricFamily | GaugeMetricFamily] = {}
        for metric in metrics.CATALOG:
            if metric.kind == "counter":
                families[metric] = CounterMetricFamily(
                    metric.name, metric.help, labels=metric.labels
                )
            elif metric.kind == "gauge":
                families[metric] = GaugeMetricFamily(metric.name, metric.help, labels=metric.labels)

        for (metric, labels), value in self._totals.values.items():
            families[metric].add_metric(labels, value)

        # Requests have no counter of their own. Each is counted in one latency bucket.
        for (route, status), latencies in self._totals.requests.items():
            *bucket_counts, _seconds = latencies
            families[metrics.REQUESTS].add_metric((route, str(status)), sum(bucket_counts))

        return list(families.values())

    def _latency_histogram(self) -> Metric:
        metric = metrics.LATENCY
        histogram = HistogramMetricFamily(metric.name, metric.help, labels=metric.labels)
        bounds = [str(bound) for bound in metrics.LATENCY_BOUNDS]
        bounds.append("+Inf")

        # Latencies are kept by route and status, but the histogram is by route alone.
        rows_by_route: defaultdict[str, list[list[float]]] = defaultdict(list)
        for (route, _status), latencies in self._totals.requests.items():
            rows_by_route[route].append(latencies)

        for route, rows in rows_by_route.items():
            column_sums = [sum(column) for column in zip(*rows, strict=True)]
            *bucket_counts, seconds = column_sums
            # In Prometheus, a bucket includes all the buckets below it.
            buckets = list(zip(bounds, accumulate(bucket_counts), strict=True))
            histogram.add_metric((route,), buckets, seconds)

        return histogram
