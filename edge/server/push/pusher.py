"""Open event streams: which of an environment's a change concerns, and the waking of those."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from contextlib import contextmanager, suppress
from functools import partial
from time import perf_counter
from typing import NamedTuple

from edge.engine.compiler.rendering import Renderer
from edge.engine.evaluating.change import Change, Comparison
from edge.engine.evaluating.member_keys import attributes_needed, member_hash, member_keys
from edge.engine.scope import Scope
from edge.engine.snapshot import Snapshot
from edge.engine.tree import Attribute
from edge.environment.change_feed import ChangeFeed, News
from edge.environment.compiling import require_spare_memory
from edge.environment.flag_sources import scope_at
from edge.environment.state import ContextIn, Environment

log = logging.getLogger(__name__)

# Changes that follow each other within this time reach a stream as one.
MERGE_SECONDS = 0.05
# The clock is looked at this often. A timer for the next date would miss a clock that is set.
CLOCK_SECONDS = 0.1
TOKEN_CLOCK_SECONDS = 60

# After so long, or so many streams woken, requests get their turn.
TURN_SECONDS = 0.002
WOKEN_PER_TURN = 100


class Results(NamedTuple):
    """How to work out what one client has been served."""

    context_in: ContextIn
    render: Renderer


class TokenTimes(NamedTuple):
    """When the token that a stream was opened with begins or ends, if that is yet to come."""

    times: list[float]
    closes: bool
    """Whether the client may have a newer one by then, which it would bring on reconnecting."""


class Interest(NamedTuple):
    """A client needs to hear of changes to these flags; with `results`, only if those differ."""

    scope: Scope
    results: Results | None = None
    token: TokenTimes | None = None


class Stream:
    """The state that the hub shares with the task which writes to a client."""

    __slots__ = ("interest", "is_behind", "is_closed", "needs_heartbeat", "timer", "waiter")

    def __init__(self, interest: Interest | None) -> None:
        """With no interest, the client gets rules, and so needs every new document."""
        self.interest = interest
        self.is_closed = False
        self.is_behind = True
        self.needs_heartbeat = True
        # A bare future, as an Event would add to the memory of each of many thousand streams.
        self.waiter: asyncio.Future[None] | None = None
        self.timer: asyncio.TimerHandle | None = None

    def follow_token(self) -> None:
        """Has the stream evaluated anew at each of its token's times."""
        token = self.interest.token if self.interest else None
        if token is None:
            return

        while token.times and token.times[0] <= time.time():
            del token.times[0]
            self.is_behind = True
            self.is_closed |= token.closes
            self.wake()
        if token.times:
            # The clock may be set meanwhile, so it is looked at again.
            delay = min(token.times[0] - time.time(), TOKEN_CLOCK_SECONDS)
            self.timer = asyncio.get_running_loop().call_later(delay, self.follow_token)

    def wake(self) -> None:
        if self.waiter and not self.waiter.done():
            self.waiter.set_result(None)


async def wake_in_turns(streams: Iterable[Stream], prepare: Callable[[Stream], bool]) -> None:
    """Wakes each stream for which `prepare` says so, and lets requests be answered in between."""
    woken = 0
    turn_ends = perf_counter() + TURN_SECONDS
    for stream in streams:
        if prepare(stream):
            stream.wake()
            woken += 1

        if woken >= WOKEN_PER_TURN or perf_counter() >= turn_ends:
            await asyncio.sleep(0)
            woken = 0
            turn_ends = perf_counter() + TURN_SECONDS


class Pusher:
    """Looks after some streams of one environment, in a task of its own, until it is stopped."""

    def __init__(
        self, environment: Environment, announced: Mapping[Environment, Snapshot | None]
    ) -> None:
        self.streams: set[Stream] = set()
        self._environment = environment
        self._feeds: dict[Environment, ChangeFeed] = {}
        self._borrowed_names = self._names_borrowed_now()
        self._follow_links(announced)
        self._has_news = asyncio.Event()
        self._task = asyncio.create_task(self._run())

    def followed(self) -> list[Environment]:
        """Its environment, and that one's lender if it has one."""
        borrowing = self._environment.borrowing
        if borrowing is None:
            return [self._environment]
        return [self._environment, borrowing.lender]

    def announce(self, announced: Mapping[Environment, Snapshot | None], *, refetch: bool) -> None:
        with self._telling_everyone_on_failure():
            # A flag that moves between the two can change with no change to its rules in either.
            borrowed_names = self._names_borrowed_now()
            for_everyone = refetch or borrowed_names != self._borrowed_names
            self._borrowed_names = borrowed_names

            self._follow_links(announced)
            for home, feed in self._feeds.items():
                feed.add_snapshot(announced.get(home), for_everyone=for_everyone)
        self._has_news.set()

    def announce_members(self, home: Environment, hashes: Set[str] | None) -> None:
        if home in self._feeds:
            self._feeds[home].add_members(hashes)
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
                # A copy, as a reload may change the lender meanwhile.
                for home, feed in list(self._feeds.items()):
                    feed.follow_clock()
                    if feed.news:
                        await self._push(feed.take_news(), home)
                        await asyncio.sleep(MERGE_SECONDS)

    def _follow_links(self, announced: Mapping[Environment, Snapshot | None]) -> None:
        feeds = {}
        for home in self.followed():
            feeds[home] = self._feeds.get(home) or ChangeFeed(home, announced.get(home))
        self._feeds = feeds

    def _names_borrowed_now(self) -> frozenset[str]:
        if self._environment.borrowing is None:
            return frozenset()
        return self._environment.borrowing.names()

    @contextmanager
    def _telling_everyone_on_failure(self) -> Iterator[None]:
        """Turns a failure, such as a lack of memory, into news for all, so that none is missed."""
        try:
            yield
        except Exception as error:
            # The exception's own message could quote a context.
            fault = type(error).__name__
            name = self._environment.name
            log.warning("%s: all streams are told to fetch again, after a %s", name, fault)
            self._feeds[self._environment].news = News(is_for_everyone=True)

    async def _push(self, news: News, home: Environment) -> None:
        """`home` is the environment that the news is from."""
        streams = list(self.streams)

        # There is no telling what a plug-in gave when a client last fetched.
        renderers = _renderers_of(streams)
        if renderers and news.changes and not home.settings.has_plugins:
            await asyncio.to_thread(_compile, news.changes, renderers)

        affected = _AffectedStreams(news, served=self._environment, home=home)
        await wake_in_turns(streams, affected.mark_if_behind)


class _AffectedStreams:
    """Goes through the streams for one piece of news. Those of one scope share the work."""

    def __init__(self, news: News, *, served: Environment, home: Environment) -> None:
        """The streams are of `served`. The news is from `home`: that one, or its lender."""
        self._news = news
        self._served = served
        self._home = home
        self._snapshot = home.snapshot
        self._member_attributes: dict[Scope, list[Attribute]] = {}
        self._comparisons: dict[Scope, list[Comparison | None]] = {}

    def mark_if_behind(self, stream: Stream) -> bool:
        if stream.is_closed:
            return False

        if self._news.is_for_everyone or stream.is_behind:
            is_behind = True
        elif stream.interest is None:
            # Borrowed flags are not among the rules that are handed out.
            is_behind = self._news.has_new_document and self._home is self._served
        else:
            is_behind = self._has_new_members(stream.interest) or self._concerns(stream.interest)

        stream.is_behind = is_behind
        return is_behind

    def _has_new_members(self, interest: Interest) -> bool:
        """Whether a big segment that its flags rest on may have gained or lost its context."""
        snapshot = self._snapshot
        if snapshot is None or not self._news.has_changed_members:
            return False

        scope, results, _ = interest
        if scope not in self._member_attributes:
            view = snapshot.views.on_shared_blocks(self._scope_at_home(scope))
            self._member_attributes[scope] = attributes_needed(snapshot.flags_by_member_key, view)
        attributes = self._member_attributes[scope]
        if not attributes or results is None:
            return bool(attributes)

        keys = member_keys(attributes, results.context_in(self._home, time.time()))
        changed = self._news.changed_members
        return any(changed is None or member_hash(key) in changed for key in keys)

    def _concerns(self, interest: Interest) -> bool:
        scope, results, _ = interest
        comparisons = self._comparisons.get(scope)
        if comparisons is None:
            at_home = self._scope_at_home(scope)
            seen = [change for change in self._news.changes if change.is_seen_by(at_home)]
            comparisons = [change.comparison_for(at_home) for change in seen]
            self._comparisons[scope] = comparisons

        for comparison in comparisons:
            if results is None or comparison is None:
                return True
            if comparison.may_affect(partial(results.context_in, self._home), results.render):
                return True
        return False

    def _scope_at_home(self, scope: Scope) -> Scope:
        # If a reload has just ended the borrowing, everyone is about to be told anyway.
        return scope_at(self._home, scope, served=self._served)


def _renderers_of(streams: list[Stream]) -> set[Renderer]:
    renderers = set()
    for stream in streams:
        if stream.interest and stream.interest.results:
            renderers.add(stream.interest.results.render)
    return renderers


def _compile(changes: list[Change], renderers: set[Renderer]) -> None:
    for change in changes:
        change.compile(renderers, before_block=require_spare_memory)
