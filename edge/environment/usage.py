"""What SDKs report, on its way from an api to a vendor."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple, TypeVar

from msgspec import Struct

from edge.engine.tree import Role
from edge.engine.types import Json

T = TypeVar("T")

MAX_SAFE_NUMBER = 2**53 - 1
"""Unleash refuses any number that is further from zero."""

ENTRIES_PER_PART = 500


class FlagCount(Struct, gc=False):
    """How often one flag was on (`yes`) and off (`no`), and how often it gave each variant.

    One report can hold so many that the garbage collector would stall requests to look at them.
    """

    yes: int = 0
    no: int = 0
    variants: dict[str, int] | None = None


class AppCounts(Struct, gc=False):
    """What one app counted, at a Unix time."""

    app: str
    time: float
    by_flag: dict[str, FlagCount]

    def add(self, flag: str, count: FlagCount) -> None:
        total = self.by_flag.setdefault(flag, count)
        if total is count:
            return

        total.yes += count.yes
        total.no += count.no
        variants = total.variants = total.variants or {}
        for name, times in (count.variants or {}).items():
            variants[name] = variants.get(name, 0) + times


Labels = tuple[tuple[str, str], ...]
"""Names and values, sorted by name."""


class ImpactSample(NamedTuple):
    """What an impact metric measured under one set of labels."""

    labels: Labels
    numbers: tuple[float, ...]
    """A counter's or a gauge's value. For a histogram: its count, its sum, and each bucket."""


@dataclass(slots=True)
class ImpactMetric:
    """A measurement of an app's own, which Unleash passes on to Prometheus."""

    name: str
    help: str
    type: str
    samples: list[ImpactSample]
    bounds: tuple[float, ...] = ()
    """The upper bounds of a histogram's buckets, in rising order."""


class Dropped(NamedTuple):
    """Usage that will never reach the upstream.

    A unit is one evaluation, registration, impact metric or event, as an SDK reported it.
    """

    units: int
    cause: str
    """One of a few fixed sentences, so that the log can tell a repeat."""
    detail: str = ""


class Reporter(NamedTuple):
    """The Unleash SDK that sent a report. To Unleash, each report shows that it is still there."""

    app: str
    instance: str
    sdk_version: str
    sdk_type: str
    projects: tuple[str, ...]


class EventSender(NamedTuple):
    """Who sent some of LaunchDarkly's events. Those of one sender may travel in one batch."""

    role: Role
    key: str
    headers: tuple[tuple[str, str], ...]


@dataclass(slots=True)
class Usage:
    """One report. Each vendor's usage queue takes the parts that its upstream understands."""

    counts: list[AppCounts] = field(default_factory=list)

    # From Unleash's SDKs.
    reporter: Reporter | None = None
    applications: list[dict[str, Json]] = field(default_factory=list)
    impact_metrics: list[ImpactMetric] = field(default_factory=list)
    refused: list[Dropped] = field(default_factory=list)
    """The parts of the report that were left out of it."""

    # From LaunchDarkly's SDKs.
    sender: EventSender | None = None
    events: list[bytes] = field(default_factory=list)
    diagnostic: bytes = b""

    def is_large(self) -> bool:
        entries = len(self.applications) + len(self.events) + len(self.refused)
        entries += sum(map(_flags_in, self.counts)) + sum(map(_entries_in, self.impact_metrics))
        return entries > ENTRIES_PER_PART

    def in_parts(self) -> Iterator["Usage"]:
        """The same usage, as reports that are each quick to queue. A diagnostic is never large."""
        for counts in _slices_of_counts(self.counts):
            yield Usage(counts=counts)
        for applications in _slices(self.applications):
            yield Usage(applications=applications)
        for refused in _slices(self.refused):
            yield Usage(refused=refused)
        for events in _slices(self.events):
            yield Usage(sender=self.sender, events=events)

        part = Usage(reporter=self.reporter)
        entries = 0
        for metric in self.impact_metrics:
            part.impact_metrics.append(metric)
            entries += _entries_in(metric)
            if entries >= ENTRIES_PER_PART:
                yield part
                part = Usage()
                entries = 0
        yield part


def _flags_in(counts: AppCounts) -> int:
    return len(counts.by_flag)


def _slices_of_counts(all_counts: list[AppCounts]) -> Iterator[list[AppCounts]]:
    part: list[AppCounts] = []
    room = ENTRIES_PER_PART
    for counts in all_counts:
        remaining = iter(counts.by_flag.items())
        while by_flag := dict(islice(remaining, room)):
            part.append(AppCounts(counts.app, counts.time, by_flag))
            room -= len(by_flag)
            if not room:
                yield part
                part = []
                room = ENTRIES_PER_PART
    if part:
        yield part


def _entries_in(metric: ImpactMetric) -> int:
    return 1 + len(metric.samples)


def _slices(entries: list[T]) -> Iterator[list[T]]:
    for start in range(0, len(entries), ENTRIES_PER_PART):
        yield entries[start : start + ENTRIES_PER_PART]
