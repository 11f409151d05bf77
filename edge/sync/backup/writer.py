"""Restores one environment at the start, and keeps its backup current. Serving never waits for it."""

import asyncio
import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import Any

from edge import metrics
from edge.config.model import EnvironmentSettings
from edge.engine.scope import Scope
from edge.sync.backup import format as backup
from edge.sync.backup.format import Backup
from edge.sync.backup.stores import Store
from edge.sync.flag_updater import FlagUpdater
from edge.sync.tokens.validator import TokenValidator

log = logging.getLogger(__name__)

TICK = 0.2
RETRY = 1
STALLED_AFTER = 5
# Unchanged flags are saved again this often, which dates the backup and refills a wiped store.
REFRESH = 60


class BackupWriter:
    def __init__(
        self,
        store: Store,
        settings: EnvironmentSettings,
        feed: FlagUpdater,
        tokens: TokenValidator | None,
        tally: metrics.Metrics,
    ) -> None:
        self.error: str | None = None
        self._store = store
        self._name = settings.name
        self._source = backup.source_of(settings)
        self._feed = feed
        self._tokens = tokens
        self._tally = tally
        self._saved: tuple[object, float] = (None, 0)
        self._busy: Future[Any] | None = None

    async def run(self) -> None:
        restored = False
        while True:
            restored = restored or await self._restore()
            await self.save()
            await asyncio.sleep(RETRY if self.error else TICK)

    async def save(self) -> None:
        parts = self._feed.live_parts()
        if parts is None:
            return
        state = ([part.digest for part in parts], self._tokens and self._tokens.revision)
        if state == self._saved[0] and time.monotonic() - self._saved[1] < REFRESH:
            return
        ours = Backup(
            self._source,
            self._feed.heard_at,
            parts,
            dict(self._tokens.good) if self._tokens else {},
        )
        merge = partial(
            self._merged, ours, *(self._tokens.checked_here() if self._tokens else ({}, set()))
        )
        if (await self._attempt("write", partial(self._store.update, self._source, merge)))[0]:
            self._saved = (state, time.monotonic())

    def _merged(
        self, ours: Backup, checked: dict[str, Scope], refused: set[str], data: bytes | None
    ) -> bytes | None:
        try:
            theirs = backup.parse(data or b"", self._source)
        except backup.NewerFormatError:
            raise
        except ValueError:
            return backup.dump(ours)
        # Other replicas have met or revoked other tokens, and may have newer flags.
        others = [
            it for it in theirs.tokens.items() if it[0] not in refused and it[0] not in checked
        ]
        room = self._tokens.capacity - len(checked) if self._tokens else len(others)
        tokens = dict(others[max(0, len(others) - room) :]) | checked
        return backup.dump(replace(theirs if theirs.as_of > ours.as_of else ours, tokens=tokens))

    async def _restore(self) -> bool:
        worked, data = await self._attempt("read", partial(self._store.read, self._source))
        if data is not None:
            try:
                stored = await asyncio.to_thread(backup.parse, data, self._source)
            except ValueError as error:
                self._fail("read", f"the backup was not used, as {error}")
                return True
            if self._tokens:
                self._tokens.vouch(stored.tokens)
            await self._feed.restore(stored.parts, stored.as_of)
        return worked

    async def _attempt(self, operation: str, call: Callable[[], Any]) -> tuple[bool, Any]:
        try:
            async with asyncio.timeout(STALLED_AFTER):
                # One call at a time, so that a store which hangs costs one thread.
                while self._busy and not self._busy.done():
                    await asyncio.sleep(TICK / 10)
                self._busy = _in_background(call)
                result = await asyncio.wrap_future(self._busy)
        except Exception as error:
            cause = (
                "it does not answer"
                if isinstance(error, TimeoutError)
                else f"{type(error).__name__}: {error}"
            )
            self._fail(operation, f"the backup store failed to {operation}: {cause}")
            return False, None
        self._tally.add(metrics.BACKUPS, self._name, operation, "ok")
        self.error = None
        return True, result

    def _fail(self, operation: str, message: str) -> None:
        self._tally.add(metrics.BACKUPS, self._name, operation, "failed")
        if self.error is None:
            log.warning("%s: %s", self._name, message)
        self.error = message


def _in_background(call: Callable[[], Any]) -> Future[Any]:
    """On a daemon thread, as a pool's would hold up the exit for as long as a disk hangs."""
    future: Future[Any] = Future()
    future.set_running_or_notify_cancel()

    def work() -> None:
        try:
            future.set_result(call())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return future
