"""Keeps one environment in step with its sources. The one retry loop is here."""

import asyncio
import logging
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from contextlib import aclosing
from typing import Protocol, TypeAlias

from edge import metrics
from edge.engine.document import Document
from edge.environment.state import Environment
from edge.environment.status import SyncStatus
from edge.errors import SyncError, UnreadableError
from edge.sync.backoff import Backoff

log = logging.getLogger(__name__)

LONGEST_DELAY = 30
LONGEST_FILE_DELAY = 1
HEALTHY_AFTER = 60


Publish: TypeAlias = Callable[[Environment, Document], Awaitable[bool]]
"""Puts a document into service, and says whether that changed anything."""


class Source(Protocol):
    origin: str
    mode: str

    @property
    def confirmed_at(self) -> float:
        """When the last document was last known to be current."""

    @property
    def heard_at(self) -> float:
        """The same, but without trust in a stream that is open and silent, which may be dead."""

    async def refresh(self) -> bool:
        """Catch up now, if that is not continual anyway."""

    def documents(self) -> AsyncGenerator[Document]:
        """The whole state, each time it is confirmed or changes. Raises SyncError."""


class FlagUpdater:
    def __init__(
        self,
        environment: Environment,
        sources: Sequence[Source],
        publish: Publish,
        tally: metrics.Metrics,
    ) -> None:
        self._environment = environment
        self._sources = sources
        self._publish = publish
        self._tally = tally
        self._parts: dict[int, Document] = {}
        self._live: set[int] = set()
        self._stand_in = ("none", 0.0)
        self._failures: dict[int, str] = {}
        self._last_error: tuple[str | None, float | None] = (None, None)
        self._since = time.time()
        self._adopting = asyncio.Lock()

    async def run(self) -> None:
        await asyncio.gather(*(self._follow(index) for index in range(len(self._sources))))

    @property
    def confirmed_at(self) -> float:
        return min(
            it.confirmed_at if n in self._live else self._stand_in[1]
            for n, it in enumerate(self._sources)
        )

    @property
    def heard_at(self) -> float:
        return min(source.heard_at for source in self._sources)

    def live_parts(self) -> list[Document] | None:
        """The documents in use, if each has come from its source since the start."""
        return (
            [self._parts[n] for n in sorted(self._parts)]
            if len(self._live) == len(self._sources)
            else None
        )

    def status(self) -> SyncStatus:
        first = self._sources[0]
        if self._environment.snapshot is None:
            source, age = "none", None
        else:
            source = first.origin if self.live_parts() else self._stand_in[0]
            age = max(0.0, time.time() - self.confirmed_at)
        return SyncStatus(
            source, first.mode, age, *self._last_error, bool(self._failures), self._since
        )

    def succeed(self, earlier: "FlagUpdater") -> None:
        """After a reload, the flags in use stay, and keep their age, until this feed has its own."""
        self._stand_in = (earlier.status().source, earlier.confirmed_at)

    async def restore(self, parts: list[Document], as_of: float) -> None:
        """Serve a backup for each source that has not answered yet."""
        async with self._adopting:
            if len(parts) == len(self._sources) > len(self._live) and as_of > self._stand_in[1]:
                self._parts, self._stand_in = (
                    dict(enumerate(parts)) | self._parts,
                    ("backup", as_of),
                )
                await self._publish(
                    self._environment, Document.merged(self._parts[n] for n in range(len(parts)))
                )
                log.warning(
                    "%s: serving from the backup, which is %d s old",
                    self._environment.name,
                    time.time() - as_of,
                )

    async def _follow(self, index: int) -> None:
        source, interval = self._sources[index], self._environment.settings.poll_interval
        longest = (
            LONGEST_FILE_DELAY if source.origin == "file" else min(LONGEST_DELAY, 10 * interval)
        )
        backoff = Backoff(min(1, interval), longest)
        while True:
            working_since = None
            try:
                async with aclosing(source.documents()) as documents:
                    async for document in documents:
                        await self._accept(index, document)
                        working_since = working_since or time.monotonic()
                continue
            except SyncError as error:
                failure = error
            except Exception as error:
                log.exception("%s: sync met a fault in Flag Edge itself", self._environment.name)
                failure = SyncError(f"an internal fault ({type(error).__name__}); see the log")
            self._record(index, failure)
            # A stream that drops right after it connects is not healthy yet.
            if working_since and time.monotonic() - working_since >= min(HEALTHY_AFTER, interval):
                backoff.reset()
            await asyncio.sleep(max(backoff.delay(), failure.retry_after))

    async def _accept(self, index: int, document: Document) -> None:
        name = self._environment.name
        changed = False
        async with self._adopting:
            parts = self._parts | {index: document}
            if len(parts) == len(self._sources):
                changed = await self._publish(
                    self._environment, Document.merged(parts[n] for n in sorted(parts))
                )
            self._parts = parts
            self._live.add(index)
        self._tally.add(metrics.SYNCS, name, "updated" if changed else "unchanged")
        if recovered := self._failures.pop(index, None):
            self._since = time.time()
        if recovered or changed:
            log.info("%s: has %d flags (%s)", name, len(document.flags), self._sources[index].mode)

    def _record(self, index: int, error: SyncError) -> None:
        name = self._environment.name
        result = "refused" if error.status in (401, 403) else "failed"
        self._tally.add(
            metrics.SYNCS, name, "unreadable" if isinstance(error, UnreadableError) else result
        )
        if not self._failures:
            self._since = time.time()
        if self._failures.get(index) != str(error):
            log.warning("%s: sync failed and will be retried: %s", name, error)
        self._failures[index] = str(error)
        self._last_error = (str(error), time.time())
