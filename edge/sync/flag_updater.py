"""Keeps one environment's flags in step with its sources. The one retry loop is here."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import aclosing
from typing import NamedTuple, TypeAlias

from edge import memory
from edge.engine.document import Document
from edge.engine.wording import counted
from edge.environment.state import Environment
from edge.environment.status import SyncStatus
from edge.errors import SyncError, UnreadableError
from edge.metrics import SHORTAGES, SYNCS, Metrics
from edge.sync.backoff import Backoff
from edge.sync.identity import part_names_of
from edge.sync.sources import Source
from edge.tasks import cancel_and_wait
from edge.timeline.timeline import Timeline

log = logging.getLogger(__name__)

LONGEST_FILE_DELAY = 1
HEALTHY_AFTER = 60
SAME_DATE_SECONDS = 1

# Marks a part that only stands in for the flags of a refused token, also in a backup.
_INCOMPLETE = "incomplete"

Publish: TypeAlias = Callable[[Environment, Document], Awaitable[bool]]
"""Puts a document into service, and says whether that changed anything."""


class _InheritedFlags(NamedTuple):
    """Flags from a backup, or from before a reload, which serve until the sources answer."""

    source: str = "none"
    confirmed_at: float = -math.inf
    heard_at: float = -math.inf


class FlagUpdater:
    """Follows an environment's sources, and publishes their documents merged into one.

    There is one source for each token, or one file. Each source's document is called a part.
    """

    def __init__(
        self,
        environment: Environment,
        sources: Sequence[Source],
        *,
        publish: Publish,
        timeline: Timeline,
        metrics: Metrics,
    ) -> None:
        self.name = environment.name
        self._environment = environment
        self._sources = sources
        self._publish = publish
        self.timeline = timeline
        self._metrics = metrics
        self._publishing = asyncio.Lock()
        self._is_retired = False

        self._parts: dict[Source, Document] = {}
        self._part_names = dict(zip(sources, part_names_of(environment.settings), strict=True))
        self._stand_ins: list[Document] | None = None
        """Parts from before a reload, which serve until every source has its own.

        While this is None, nothing is published before then.
        """
        self._last_own_parts: dict[Source, Document] = {}
        """For a source that is refused, the flags that it had from before a restart or reload."""
        self._answered: set[Source] = set()
        self._inherited = _InheritedFlags()
        self.received_at = -math.inf
        """When a source last gave flags, or said that they are unchanged. A heartbeat does not."""
        settings = environment.settings
        self._asked_with = (settings.url, settings.token, settings.file)
        self._fetched_with = self._asked_with

        self._ongoing_errors: dict[Source, SyncError] = {}
        self._last_error: SyncError | None = None
        self._last_error_at: float | None = None
        self._same_health_since = time.time()

    async def run(self) -> None:
        followers = [asyncio.create_task(self._follow(source)) for source in self._sources]
        try:
            await asyncio.gather(*followers)
        finally:
            await cancel_and_wait(followers)

    @property
    def is_live(self) -> bool:
        """Whether every part has come from its source, and none is inherited."""
        return len(self._answered) == len(self._sources)

    @property
    def is_syncing(self) -> bool:
        return self.is_live and not self._ongoing_errors

    @property
    def may_have_others_flags(self) -> bool:
        """Whether those in use are from before a reload that changed the URL, token or file."""
        return not self.is_live and self._fetched_with != self._asked_with

    @property
    def confirmed_at(self) -> float:
        """That of the part which is the oldest."""
        times = [source.confirmed_at for source in self._answered]
        if not self.is_live:
            times.append(self._inherited.confirmed_at)
        return min(times)

    @property
    def heard_at(self) -> float:
        times = [source.heard_at for source in self._answered]
        if not self.is_live:
            times.append(self._inherited.heard_at)
        return min(times)

    def parts(self) -> list[Document] | None:
        """The documents in use, if there is one for each source."""
        if len(self._parts) < len(self._sources):
            return None
        return [self._parts[source] for source in self._sources]

    def status(self) -> SyncStatus:
        first = self._sources[0]
        origin = first.origin if self.is_live else self._inherited.source
        age = None
        silent_seconds = None
        if origin != "none":
            age = max(0.0, time.monotonic() - self.confirmed_at)
            silent_seconds = max(0.0, time.monotonic() - self.heard_at)

        error = self._last_error

        return SyncStatus(
            source=origin,
            mode=first.mode,
            polling_reason=first.polling_reason,
            age=age,
            silent_seconds=silent_seconds,
            error=error.public_message if error else None,
            error_in_full=str(error) if error else None,
            error_at=self._last_error_at,
            failing=bool(self._ongoing_errors),
            is_refused=any(error.is_refusal for error in self._ongoing_errors.values()),
            since=self._same_health_since,
        )

    async def refresh(self) -> bool:
        results = await asyncio.gather(*(source.refresh() for source in self._sources))
        # A stream's last event may be on its way into service.
        async with self._publishing:
            return all(results)

    def retire(self) -> None:
        """From now on it publishes nothing, however long its cancellation takes."""
        self._is_retired = True

    def take_over_from(self, earlier: "FlagUpdater") -> None:
        """After a reload, the flags in use keep their source and age until we have our own."""
        origin = earlier.status().source
        self._inherited = _InheritedFlags(origin, earlier.confirmed_at, earlier.heard_at)
        self._fetched_with = earlier._asked_with if earlier.is_live else earlier._fetched_with
        self._last_error = earlier._last_error
        self._last_error_at = earlier._last_error_at
        if earlier.parts() is None and earlier._stand_ins is None:
            return

        unclaimed = [source for source in earlier._sources if source in earlier._parts]
        for source, name in self._part_names.items():
            same = [old for old in unclaimed if earlier._part_names[old] == name]
            if same:
                self._parts[source] = earlier._parts[same[0]]
                unclaimed.remove(same[0])

        # Or one new token that is mistyped would stop the updates of all the others.
        if self._parts and self.parts() is None:
            self._stand_ins = [earlier._parts[old] for old in unclaimed]
            self._stand_ins += earlier._stand_ins or []

    def have_parts(self) -> list[bool]:
        """For each source, whether flags of its own are being served."""
        is_publishing = self.parts() is not None or self._stand_ins is not None
        return [is_publishing and self._has_own_part(source) for source in self._sources]

    async def restore(self, parts: list[Document], confirmed_at: float) -> bool:
        """Serves a backup's part for each source that has not answered yet. Says if it did."""
        async with self._publishing:
            if len(parts) != len(self._sources):
                return False
            # A token may have been refused before the backup was read.
            for source, part in zip(self._sources, parts, strict=True):
                if source.refusal and _INCOMPLETE not in part.extras:
                    self._last_own_parts.setdefault(source, part)
            if self.is_live:
                return False
            # Our own backup comes back with a date that differs a little from ours.
            if confirmed_at <= self._inherited.confirmed_at + SAME_DATE_SECONDS:
                return False

            restored = dict(zip(self._sources, parts, strict=True))
            for source in self._answered:
                restored[source] = self._parts[source]
            try:
                await self._publish_merged(restored)
            except MemoryError:
                cause = memory.describe_shortage()
                self._metrics.add(SHORTAGES, "memory")
                log.warning("%s: the backup was not used, as %s", self.name, cause)
                return False
            self._parts = restored
            self._inherited = _InheritedFlags("backup", confirmed_at, heard_at=confirmed_at)
        return True

    def _has_own_part(self, source: Source) -> bool:
        return source in self._parts and _INCOMPLETE not in self._parts[source].extras

    def _part_while_refused(self, source: Source, spare_flags: Document) -> Document:
        """Whatever flags it once had stay in use, under those that the spare tokens give."""
        if source not in self._answered and self._has_own_part(source):
            self._last_own_parts[source] = self._parts[source]

        base = self._last_own_parts.get(source) or Document(extras={_INCOMPLETE: b"true"})
        return Document.merged([base, spare_flags])

    async def _follow(self, source: Source) -> None:
        interval = self._environment.settings.poll_interval
        backoff = Backoff.for_polls_every(interval)
        if source.origin == "file":
            backoff = Backoff(first=min(1, interval), longest=LONGEST_FILE_DELAY)

        while True:
            working_since = None
            try:
                async with aclosing(source.documents()) as documents:
                    async for document in documents:
                        await self._accept(source, document)
                        working_since = working_since or time.monotonic()
                # It has ended in good order, to change from polling back to its stream.
                continue
            except Exception as error:
                # The error itself is not kept, as its traceback holds all of the failed update.
                retry_after = self._record_failure(source, self._as_sync_error(error))
            await asyncio.to_thread(memory.release_freed)

            # A stream that drops right after it connects is not healthy yet.
            if working_since and time.monotonic() - working_since >= min(HEALTHY_AFTER, interval):
                backoff.reset()
            await asyncio.sleep(max(backoff.delay(), retry_after))

    async def _accept(self, source: Source, document: Document) -> None:
        changed = False
        self.received_at = time.monotonic()
        async with self._publishing:
            was_live = self.is_live
            if source.refusal:
                document = self._part_while_refused(source, document)
            parts = self._parts | {source: document}
            if len(parts) == len(self._sources) or self._stand_ins is not None:
                changed = await self._publish_merged(parts)
            self._parts = parts
            self._answered.add(source)

        name = self.name
        if self.is_live and not was_live and self._inherited.source == "backup":
            # As loud as the line that said otherwise.
            log.warning("%s: is live again, and no longer serving from the backup", name)

        if source.refusal:
            self._record_failure(source, source.refusal)
            await self.timeline.record()
            return

        self._metrics.add(SYNCS, name, "updated" if changed else "unchanged")
        recovered = self._ongoing_errors.pop(source, None) is not None
        if recovered:
            self._same_health_since = time.time()
        if recovered or changed:
            log.info("%s: has %s (%s)", name, counted(len(document.flags), "flag"), source.mode)
        if changed:
            await self.timeline.record()
            await asyncio.to_thread(memory.release_freed)

    async def _publish_merged(self, parts: dict[Source, Document]) -> bool:
        # What is being replaced may have come from a backup, and have no entry yet.
        await self.timeline.record()
        if self._is_retired:
            raise asyncio.CancelledError

        documents = [parts[source] for source in self._sources if source in parts]
        if len(documents) < len(self._sources):
            documents = [*(self._stand_ins or ()), *documents]
        else:
            self._stand_ins = None

        self.timeline.out_of_touch_since = self._out_of_touch_since()
        return await self._publish(self._environment, Document.merged(documents))

    def _out_of_touch_since(self) -> float | None:
        if not self.is_live and self._inherited.source != "none":
            return time.time() - (time.monotonic() - self._inherited.confirmed_at)
        if self._ongoing_errors:
            return self._same_health_since
        return None

    def _as_sync_error(self, error: Exception) -> SyncError:
        if isinstance(error, MemoryError):
            self._metrics.add(SHORTAGES, "memory")
            if self._environment.snapshot is not None:
                # Replies that were kept for speed must not keep the next attempt out too.
                self._environment.snapshot.forget_cached()
            return SyncError(f"the update was not applied, as {memory.describe_shortage()}")
        if isinstance(error, SyncError):
            return error

        log.error("%s: sync met a fault in Flag Edge itself", self.name, exc_info=error)
        return SyncError(f"an internal fault ({type(error).__name__}); see the log")

    def _record_failure(self, source: Source, error: SyncError) -> float:
        """Gives the seconds that the upstream has asked us to wait."""
        name = self.name
        message = str(error)
        self._metrics.add(SYNCS, name, _result_label(error))
        if str(self._ongoing_errors.get(source)) != message:
            log.warning("%s: sync failed and will be retried: %s", name, message)

        if not self._ongoing_errors:
            self._same_health_since = time.time()
        self._ongoing_errors[source] = self._last_error = error.copy()
        self._last_error_at = time.time()
        return error.retry_after


def _result_label(error: SyncError) -> str:
    if isinstance(error, UnreadableError):
        return "unreadable"
    if error.is_refusal:
        return "refused"
    return "failed"
