"""Every metric, and the plain tallies behind them. Label values come only from bounded sets."""

import os
from bisect import bisect_left
from collections import defaultdict
from typing import Literal, NamedTuple

LATENCY_BOUNDS = (
    0.0001,
    0.00025,
    0.0005,
    0.001,
    0.0025,
    0.005,
    0.01,
    0.025,
    0.05,
    0.1,
    0.25,
    1.0,
    5.0,
)


class Metric(NamedTuple):
    name: str
    kind: Literal["counter", "gauge", "histogram"]
    labels: tuple[str, ...]
    help: str


_ENV = ("environment",)

BUILD = Metric("edge_build_info", "gauge", ("version",), "Always 1.")
REQUESTS = Metric("edge_requests_total", "counter", ("route", "status"), "Requests answered.")
LATENCY = Metric(
    "edge_request_duration_seconds", "histogram", ("route",), "Time taken to prepare a reply."
)
SYNCS = Metric("edge_syncs_total", "counter", (*_ENV, "result"), "Sync attempts, by result.")
DATA_AGE = Metric(
    "edge_data_age_seconds", "gauge", _ENV, "Time since the source last confirmed the flags."
)
SOURCE = Metric(
    "edge_source", "gauge", (*_ENV, "source"), "1 for where the flags in use came from."
)
FLAGS = Metric("edge_flags", "gauge", _ENV, "Flags in the snapshot.")
PROBLEMS = Metric(
    "edge_rule_problems", "gauge", _ENV, "Flags and rules that cannot be evaluated as written."
)
FLAG_USAGE = Metric(
    "edge_flag_usage_total",
    "counter",
    (*_ENV, "flag", "enabled"),
    "Evaluations that SDKs have reported.",
)
USAGE = Metric("edge_usage_total", "counter", (*_ENV, "result"), "Usage sent upstream, or dropped.")

TOKEN_CHECKS = Metric(
    "edge_token_checks_total", "counter", (*_ENV, "result"), "Tokens checked upstream."
)
PLUGIN_ERRORS = Metric(
    "edge_plugin_errors_total", "counter", (*_ENV, "plugin"), "Exceptions in custom code."
)
BACKUPS = Metric(
    "edge_backup_operations_total", "counter", (*_ENV, "operation", "result"), "Backup store calls."
)
CONFIG_FAILED = Metric(
    "edge_config_reload_failed", "gauge", (), "1 while a new config cannot be applied."
)
WORKERS = Metric("edge_workers", "gauge", (), "Processes that are serving.")
STREAMS = Metric("edge_streams", "gauge", _ENV, "Open event streams.")
STALLED = Metric(
    "edge_stalled_connections_total", "counter", (), "Connections closed for stalling."
)

CATALOG = tuple(value for value in list(globals().values()) if isinstance(value, Metric))

SYNC_RESULTS = ("updated", "unchanged", "failed", "refused", "unreadable")
SOURCES = ("none", "upstream", "file", "backup")
USAGE_RESULTS = ("sent", "dropped")


class Metrics:
    """Plain numbers: cheap to add to on every request, and simple to sum across processes."""

    def __init__(self) -> None:
        self.pid = os.getpid()
        self.values: defaultdict[tuple[Metric, tuple[str, ...]], float] = defaultdict(float)
        self.requests: dict[tuple[str, int], list[float]] = {}
        """By route and status: a count for each latency bucket, then the sum of the seconds."""

    def add(self, metric: Metric, *labels: str, amount: float = 1) -> None:
        self.values[metric, labels] += amount

    def observe(self, route: str, status: int, seconds: float) -> None:
        tally = self.requests.get((route, status)) or self.request_counts(route, status)
        tally[bisect_left(LATENCY_BOUNDS, seconds)] += 1
        tally[-1] += seconds

    def request_counts(self, route: str, status: int) -> list[float]:
        return self.requests.setdefault((route, status), [0.0] * (len(LATENCY_BOUNDS) + 2))

    def absorb(self, other: "Metrics", *, counters_only: bool = False) -> None:
        for series, value in other.values.items():
            if series[0].kind == "counter" or not counters_only:
                self.values[series] += value
        for (route, status), theirs in other.requests.items():
            ours = self.request_counts(route, status)
            ours[:] = map(sum, zip(ours, theirs, strict=True))
