"""Looks up which big segments a key is in, and notices when that changes. Each process has its own.

One task makes all calls to the store, one at a time. Each call asks how far the store has got, and
takes along every key that requests are waiting for. So a request costs at most one round trip, and
a busy process makes no more calls than the store can answer.

An answer is cached, but trusted only while the store has been heard from within TRUST_SECONDS.
Streams are told of a change that much later. By then no worker and no replica still trusts an
answer from before the change, so it does not matter which of them a client fetches from.
"""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeAlias

from edge.engine.cache import Cache
from edge.engine.evaluating.member_keys import member_hash
from edge.engine.types import UNLISTED, Membership, Memberships, StoreStatus
from edge.errors import SyncError

log = logging.getLogger(__name__)

MAX_CACHED_KEYS = 10_000
# As in LaunchDarkly's SDKs. It matters only if a writer leaves no trace of its changes.
CACHE_SECONDS = 5
DEFAULT_STALE_SECONDS = 120

CHECK_SECONDS = 0.1
IDLE_CHECK_SECONDS = 1
TRUST_SECONDS = 0.3

# The store has so many ticks to answer. They stretch while this process is too busy to listen.
PATIENCE_TICKS = 10
TICK_SECONDS = 0.025

OnChange: TypeAlias = Callable[[Set[str] | None], None]
"""Is given the hashes of the keys whose results may have changed, or None for all."""


class StoreReply(NamedTuple):
    """What one round trip gives."""

    members: list[Membership]
    synced_at: float | None
    """When a writer last knew the store to be current. It is None until the store is filled."""
    cursor: str
    """Names the last change."""
    next_cursor: str
    """Names the first change after the one that was asked about, or else the last."""
    changed: Set[str] | None
    """The hashes that were changed on the way to `next_cursor`, or None if that is not known."""


class MembershipStore(Protocol):
    """Where the members of big segments are kept."""

    async def read(self, hashes: Sequence[str], *, after: str) -> StoreReply:
        """Raises SyncError."""

    def close(self) -> None: ...


class _Cached(NamedTuple):
    membership: Membership
    read_at: float


@dataclass
class _Batch:
    """The keys that go in one call, and what was found for them."""

    hashes: set[str] = field(default_factory=set)
    found: dict[str, Membership] = field(default_factory=dict)
    status: StoreStatus = StoreStatus.STORE_ERROR
    is_done: asyncio.Event = field(default_factory=asyncio.Event)


class MembershipCache:
    """One environment's lookups. They are answered only while `run` is running."""

    def __init__(self, environment: str, store: MembershipStore, stale_after: float | None) -> None:
        self.status: StoreStatus | None = None
        """None until the store has first been asked."""
        self.error: str | None = None
        self.synced_at: float | None = None
        self.has_answered = asyncio.Event()
        self._environment = environment
        self._store = store
        self._logged_status: StoreStatus | None = StoreStatus.HEALTHY
        self._stale_after = stale_after or DEFAULT_STALE_SECONDS

        self._cache: Cache[str, _Cached] = Cache(max_entries=MAX_CACHED_KEYS)
        self._cursor = ""
        self._cache_begins_at = -math.inf
        self._trusted_until = -math.inf
        self._waiting = _Batch()
        self._has_work = asyncio.Event()

    async def look_up(self, keys: Sequence[str]) -> Memberships:
        """If the store fails, a key keeps what was last known of it."""
        hashes = {key: member_hash(key) for key in keys}
        # Taken now, as the cache may drop any of them while the others are read.
        known = {hashed: self._last_known(hashed) for hashed in hashes.values()}
        missing = [hashed for hashed in known if not self._is_current(hashed)]

        status = self.status
        if status is None or (missing and status is not StoreStatus.STORE_ERROR):
            batch = self._waiting
            batch.hashes.update(missing)
            self._has_work.set()
            await batch.is_done.wait()

            status = batch.status
            for hashed in missing:
                known[hashed] = batch.found.get(hashed, known[hashed])

        return Memberships(status, {key: known[hashed] for key, hashed in hashes.items()})

    async def run(self, *, is_needed: Callable[[], bool], on_change: OnChange) -> None:
        """`is_needed` says whether any flag rests on a big segment."""
        loop = asyncio.get_running_loop()
        try:
            while True:
                changed = await self._ask_store()
                if changed != set():
                    loop.call_later(TRUST_SECONDS, on_change, changed)
                if is_needed():
                    self._log_new_status()

                is_watching = is_needed() and self.status is not StoreStatus.STORE_ERROR
                interval = CHECK_SECONDS if is_watching else IDLE_CHECK_SECONDS
                with suppress(TimeoutError):
                    async with asyncio.timeout(interval):
                        await self._has_work.wait()
        finally:
            self._fail("the settings have changed", self._waiting)
            self._store.close()

    def _last_known(self, hashed: str) -> Membership:
        cached = self._cache.get(hashed)
        return cached.membership if cached else UNLISTED

    def _is_current(self, hashed: str) -> bool:
        now = time.monotonic()
        cached = self._cache.get(hashed)
        if cached is None or now > self._trusted_until:
            return False
        return cached.read_at >= max(self._cache_begins_at, now - CACHE_SECONDS)

    async def _ask_store(self) -> Set[str] | None:
        """Answers the waiting requests. Gives what `OnChange` takes."""
        self._has_work.clear()
        batch = self._waiting
        self._waiting = _Batch()
        hashes = list(batch.hashes)

        began_at = time.monotonic()
        call = asyncio.create_task(self._store.read(hashes, after=self._cursor))
        try:
            if not await _ends_in_time(call):
                self._fail(f"Redis did not answer in {PATIENCE_TICKS * TICK_SECONDS:g} s", batch)
                # Requests no longer wait, but the next call must not overtake this one.
                await call
                return set()

            reply = call.result()
            changed = self._follow(reply, began_at)
            found = dict(zip(hashes, reply.members, strict=True))
            batch.found = self._keep(found, began_at)
            batch.status = self.status or StoreStatus.STORE_ERROR
            return changed
        except SyncError as error:
            self._fail(str(error), batch)
            return set()
        finally:
            call.cancel()
            batch.is_done.set()

    def _fail(self, error: str, batch: _Batch) -> None:
        """From now on no request waits, until the store answers in time again."""
        self.status = StoreStatus.STORE_ERROR
        self.error = error
        batch.is_done.set()
        self._waiting.is_done.set()
        self._waiting = _Batch()

    def _follow(self, reply: StoreReply, began_at: float) -> Set[str] | None:
        """Takes on the store's state, and ends the trust in what has changed."""
        status_before = self.status
        was_filled = self.synced_at is not None
        self.synced_at = reply.synced_at
        self.has_answered.set()
        self.error = None
        self.status = StoreStatus.HEALTHY
        if reply.synced_at is None or time.time() - reply.synced_at > self._stale_after:
            self.status = StoreStatus.STALE

        # While it is being filled, clients are better off with the results that they have.
        if reply.synced_at is None:
            self._trusted_until = -math.inf
            return set()

        self._cursor = reply.next_cursor
        if reply.next_cursor == reply.cursor:
            self._trusted_until = began_at + TRUST_SECONDS
        else:
            self._has_work.set()

        if status_before is None:
            return set()
        if reply.changed is None or self.status is not status_before or not was_filled:
            self._cache_begins_at = began_at
            return None

        for hashed in self._cache.keys() & reply.changed:
            self._cache.add(hashed, self._cache[hashed]._replace(read_at=-math.inf))
        return reply.changed

    def _keep(self, found: dict[str, Membership], read_at: float) -> dict[str, Membership]:
        """Gives those that are to be used. A store that is not filled yet may lack any of them."""
        if self.synced_at is None:
            return {hashed: found[hashed] for hashed in found.keys() - self._cache.keys()}

        for hashed, membership in found.items():
            self._cache.add(hashed, _Cached(membership, read_at))
        return found

    def _log_new_status(self) -> None:
        if self.status is self._logged_status:
            return
        self._logged_status = self.status

        name = self._environment
        if self.status is StoreStatus.STORE_ERROR:
            log.warning("%s: big segments cannot be read, and may be wrong: %s", name, self.error)
        elif self.status is StoreStatus.STALE:
            log.warning("%s: big segments in Redis are not filled yet, or out of date", name)
        else:
            log.warning("%s: big segments are current", name)


async def _ends_in_time(call: asyncio.Task[StoreReply]) -> bool:
    for _ in range(PATIENCE_TICKS):
        await asyncio.wait([call], timeout=TICK_SECONDS)
        if call.done():
            return True
    return False
