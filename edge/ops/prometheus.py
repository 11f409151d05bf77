"""The tallies, in Prometheus's text format."""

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
from edge.environment.state import Environment
from edge.environment.status import SyncStatus
from edge.server.dispatch import UNMATCHED
from edge.server.exchange import Exchange
from edge.server.payloads import Payload, reply
from edge.server.reply import Reply

_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


async def scrape(exchange: Exchange) -> Reply:
    state = exchange.state
    totals, statuses = await state.sync.total_metrics(), await state.sync.statuses()
    totals.add(metrics.BUILD, __version__)
    # Alerts need their series to exist before the first event.
    totals.request_counts(UNMATCHED, 500)
    totals.add(metrics.STALLED, amount=0)
    totals.add(metrics.CONFIG_FAILED, amount=0)
    for name, environment in state.environments.items():
        _add_state(totals, environment, statuses[name])
    registry = CollectorRegistry()
    ProcessCollector(pid=lambda: totals.pid, registry=registry)
    registry.register(_Tallies(totals))
    return reply(exchange, Payload(generate_latest(registry)), _CONTENT_TYPE)


def _add_state(totals: metrics.Metrics, environment: Environment, sync: SyncStatus) -> None:
    name, snapshot = environment.name, environment.snapshot
    totals.add(metrics.FLAGS, name, amount=len(snapshot.document.flags) if snapshot else 0)
    totals.add(metrics.PROBLEMS, name, amount=len(snapshot.problems) if snapshot else 0)
    totals.add(metrics.DATA_AGE, name, amount=sync.age or 0)
    for source in metrics.SOURCES:
        totals.add(metrics.SOURCE, name, source, amount=source == sync.source)
    for result in metrics.SYNC_RESULTS:
        totals.add(metrics.SYNCS, name, result, amount=0)
    for operation, result in product(("read", "write"), ("ok", "failed")):
        totals.add(metrics.BACKUPS, name, operation, result, amount=0)
    for result in metrics.USAGE_RESULTS:
        totals.add(metrics.USAGE, name, result, amount=0)


class _Tallies(Collector):
    def __init__(self, totals: metrics.Metrics) -> None:
        self._totals = totals

    def collect(self) -> Iterator[Metric]:
        families = {
            metric: (CounterMetricFamily if metric.kind == "counter" else GaugeMetricFamily)(
                metric.name, metric.help, labels=metric.labels
            )
            for metric in metrics.CATALOG
            if metric is not metrics.LATENCY
        }
        for (metric, labels), value in self._totals.values.items():
            families[metric].add_metric(labels, value)
        by_route: defaultdict[str, list[list[float]]] = defaultdict(list)
        for (route, status), tally in self._totals.requests.items():
            families[metrics.REQUESTS].add_metric((route, str(status)), sum(tally[:-1]))
            by_route[route].append(tally)
        yield from families.values()
        latency = HistogramMetricFamily(
            metrics.LATENCY.name, metrics.LATENCY.help, labels=metrics.LATENCY.labels
        )
        bounds = [*map(str, metrics.LATENCY_BOUNDS), "+Inf"]
        for route, tallies in by_route.items():
            *counts, seconds = (sum(column) for column in zip(*tallies, strict=True))
            latency.add_metric(
                (route,), list(zip(bounds, accumulate(counts), strict=True)), seconds
            )
        yield latency
