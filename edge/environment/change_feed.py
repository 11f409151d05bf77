"""The changes of one environment that its streams have yet to hear of."""

import time
from collections.abc import Set
from dataclasses import dataclass, field

from edge.engine.evaluating.change import Change, Moment, changed_keys
from edge.engine.snapshot import Snapshot
from edge.environment.state import Environment

# Beyond these, changes come faster than they can be compared.
MAX_WAITING_CHANGES = 64
MAX_WAITING_FLAGS = 4096
MAX_WAITING_MEMBERS = 20_000


@dataclass
class News:
    """What has happened since streams were last told."""

    changes: list[Change] = field(default_factory=list)
    """Every step, in order. If a flag went from A to B and back, a client may have fetched B."""
    has_new_document: bool = False
    changed_members: set[str] | None = field(default_factory=set)
    """The hashes of the keys whose big segments have changed. None means that any may have."""
    is_for_everyone: bool = False
    """Whether anything at all may have changed."""

    def __bool__(self) -> bool:
        has_changes = bool(self.changes) or self.has_changed_members
        return has_changes or self.has_new_document or self.is_for_everyone

    @property
    def has_changed_members(self) -> bool:
        return self.changed_members is None or bool(self.changed_members)


class ChangeFeed:
    """Follows the snapshots and the clock, and notes each step."""

    def __init__(self, environment: Environment, snapshot: Snapshot | None) -> None:
        self.news = News()
        self._environment = environment
        self._snapshot = snapshot
        self._time = time.time()

    def take_news(self) -> News:
        news = self.news
        self.news = News()
        return news

    def add_snapshot(self, snapshot: Snapshot | None, *, for_everyone: bool) -> None:
        old = self._snapshot
        self._snapshot = snapshot
        # A client may have been served a date of the old flags that the new ones lack.
        self._follow_clock_of(old)

        if for_everyone or old is None or snapshot is None:
            self.news = News(is_for_everyone=True)
        elif snapshot is not old:
            self.news.has_new_document = True
            before = Moment(old, self._time)
            after = Moment(snapshot, self._time)
            keys = changed_keys(old.flags, snapshot.flags)
            self._add(Change(keys, before=before, after=after))

            # Requests have had the new flags for a moment, in which a date may have passed.
            in_service_since = self._environment.history[-1].at
            self._time = min(self._time, in_service_since)

    def add_members(self, hashes: Set[str] | None) -> None:
        waiting = self.news.changed_members
        if hashes is None or waiting is None or len(waiting) >= MAX_WAITING_MEMBERS:
            self.news.changed_members = None
        else:
            waiting.update(hashes)

    def follow_clock(self) -> None:
        self._follow_clock_of(self._snapshot)

    def _follow_clock_of(self, snapshot: Snapshot | None) -> None:
        start = self._time
        self._time = end = time.time()
        if snapshot is None:
            return

        due = snapshot.schedule.keys_due(start, end, self._environment.empty_context)
        if due:
            self._add(Change(due, before=Moment(snapshot, start), after=Moment(snapshot, end)))

    def _add(self, change: Change) -> None:
        waiting = self.news.changes
        waiting_flags = sum(earlier.flag_count for earlier in waiting)
        if len(waiting) >= MAX_WAITING_CHANGES or waiting_flags >= MAX_WAITING_FLAGS:
            self.news = News(is_for_everyone=True)
        elif change.flag_count and not self.news.is_for_everyone:
            waiting.append(change)
