"""Decides which of an environment's streams a change concerns, and wakes those."""

import asyncio
import logging
import time
from collections.abc import Iterator, Set
from contextlib import contextmanager, suppress

from edge.dialects.launchdarkly import member_hash
from edge.engine.change import Change, Comparison
from edge.engine.member_keys import attributes_needed, member_keys
from edge.engine.rendering import Renderer
from edge.engine.scope import Scope
from edge.engine.snapshot import Snapshot
from edge.engine.tree import Attribute
from edge.environment.change_feed import ChangeFeed, News
from edge.environment.compiling import require_spare_memory
from edge.environment.state import Environment
from edge.server.stream import Interest, Stream, wake_in_turns

log = logging.getLogger(__name__)

# Changes that follow each other within this time reach a stream as one.
MERGE_SECONDS = 0.05
# The clock is looked at this often. A timer for the next date would miss a clock that is set.
CLOCK_SECONDS = 0.1


class Pusher:
    """Looks after some streams of one environment, in a task of its own, until it is stopped."""

    def __init__(self, environment: Environment, announced: Snapshot | None) -> None:
        self.streams: set[Stream] = set()
        self._environment = environment
        self._feed = ChangeFeed(environment, announced)
        self._has_news = asyncio.Event()
        self._task = asyncio.create_task(self._run())

    def announce(self, snapshot: Snapshot | None, *, refetch: bool) -> None:
        with self._telling_everyone_on_failure():
            self._feed.add_snapshot(snapshot, for_everyone=refetch)
        self._has_news.set()

    def announce_members(self, hashes: Set[str] | None) -> None:
        self._feed.add_members(hashes)
        self._has_news.set()

    def stop(self) -> None:
        self._task.cancel()

    async def _run(self) -> None:
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(CLOCK_SECONDS):
                    await self._has_news.wait()
            self._has_news.clear()

            with self._telling_everyone_on_failure():
                self._feed.follow_clock()
                if self._feed.news:
                    await self._push(self._feed.take_news())
                    await asyncio.sleep(MERGE_SECONDS)

    @contextmanager
    def _telling_everyone_on_failure(self) -> Iterator[None]:
        """Such as for lack of memory. That costs requests, but no change is missed."""
        try:
            yield
        except Exception as error:
            # The exception's own message could quote a context.
            fault = type(error).__name__
            name = self._environment.name
            log.warning("%s: all streams are told to fetch again, after a %s", name, fault)
            self._feed.news = News(is_for_everyone=True)

    async def _push(self, news: News) -> None:
        streams = list(self.streams)

        # There is no telling what a plug-in gave when a client last fetched.
        renderers = _renderers_of(streams)
        if renderers and news.changes and not self._environment.settings.has_plugins:
            await asyncio.to_thread(_compile, news.changes, renderers)

        await wake_in_turns(streams, _Sorter(news, self._environment.snapshot).mark_if_behind)


class _Sorter:
    """Goes through the streams for one piece of news. Those of one scope share the work."""

    def __init__(self, news: News, snapshot: Snapshot | None) -> None:
        self._news = news
        self._snapshot = snapshot
        self._member_attributes: dict[Scope, list[Attribute]] = {}
        self._comparisons: dict[Scope, list[Comparison | None]] = {}

    def mark_if_behind(self, stream: Stream) -> bool:
        if stream.is_closed:
            return False

        if self._news.is_for_everyone or stream.is_behind:
            is_behind = True
        elif stream.interest is None:
            is_behind = self._news.has_new_document
        else:
            is_behind = self._has_new_members(stream.interest) or self._concerns(stream.interest)

        stream.is_behind = is_behind
        return is_behind

    def _has_new_members(self, interest: Interest) -> bool:
        """Whether a big segment that its flags rest on may have gained or lost its context."""
        snapshot = self._snapshot
        if snapshot is None or not self._news.has_changed_members:
            return False

        scope, results = interest
        if scope not in self._member_attributes:
            view = snapshot.views.on_shared_blocks(scope)
            self._member_attributes[scope] = attributes_needed(snapshot.flags_by_member_key, view)
        attributes = self._member_attributes[scope]
        if not attributes or results is None:
            return bool(attributes)

        keys = member_keys(attributes, results.context_at(time.time()))
        changed = self._news.changed_members
        return any(changed is None or member_hash(key) in changed for key in keys)

    def _concerns(self, interest: Interest) -> bool:
        scope, results = interest
        comparisons = self._comparisons.get(scope)
        if comparisons is None:
            seen = [change for change in self._news.changes if change.is_seen_by(scope)]
            comparisons = [change.comparison_for(scope) for change in seen]
            self._comparisons[scope] = comparisons

        for comparison in comparisons:
            if results is None or comparison is None:
                return True
            if comparison.may_affect(results.context_at, results.render):
                return True
        return False


def _renderers_of(streams: list[Stream]) -> set[Renderer]:
    renderers = set()
    for stream in streams:
        if stream.interest and stream.interest.results:
            renderers.add(stream.interest.results.render)
    return renderers


def _compile(changes: list[Change], renderers: set[Renderer]) -> None:
    for change in changes:
        change.compile(renderers, before_block=require_spare_memory)
