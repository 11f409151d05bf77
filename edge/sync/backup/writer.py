"""Restores an environment at the start, and keeps its backup current. Serving never waits."""

import asyncio
import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from typing import Any, TypeVar

from edge.config.model import EnvironmentSettings
from edge.engine.scope import Scope
from edge.metrics import BACKUPS, Metrics
from edge.sync.backup.format import Backup, NewerFormatError, dump, parse, source_of
from edge.sync.backup.stores import Store
from edge.sync.flag_updater import FlagUpdater
from edge.sync.tokens.validator import TokenValidator

log = logging.getLogger(__name__)

T = TypeVar("T")

CHECK_INTERVAL = 0.2
RETRY_INTERVAL = 1
STORE_TIMEOUT = 5
# Unchanged flags are saved again this often, which dates the backup and refills a wiped store.
RESAVE_INTERVAL = 60


class _StoreError(Exception):
    """A call to the store failed. That has been logged and counted."""


class BackupWriter:
    """Reads one environment's backup once, and writes it whenever its flags or tokens change."""

    def __init__(
        self,
        store: Store,
        settings: EnvironmentSettings,
        *,
        flags: FlagUpdater,
        tokens: TokenValidator | None,
        metrics: Metrics,
    ) -> None:
        self.error: str | None = None
        self._store = store
        self._name = settings.name
        self._source = source_of(settings)
        self._flags = flags
        self._tokens = tokens
        self._metrics = metrics
        self._saved_state: object = None
        self._saved_at = 0.0
        self._store_call: Future[Any] | None = None

    async def run(self) -> None:
        has_read = False
        while True:
            has_read = has_read or await self._restore()
            await self.save()
            await asyncio.sleep(RETRY_INTERVAL if self.error else CHECK_INTERVAL)

    async def save(self) -> None:
        """Writes the backup if it is due."""
        parts = self._flags.live_parts()
        if parts is None:
            return
        state = ([part.digest for part in parts], self._tokens and self._tokens.revision)
        if state == self._saved_state and time.monotonic() - self._saved_at < RESAVE_INTERVAL:
            return

        ours = Backup(source=self._source, as_of=self._flags.heard_at, parts=parts, tokens={})
        good: dict[str, Scope] = {}
        bad: set[str] = set()
        if self._tokens:
            ours = replace(ours, tokens=dict(self._tokens.good))
            good, bad = self._tokens.checked_here()

        def merge(stored: bytes | None) -> bytes:
            return dump(self._merged(ours, stored, good=good, bad=bad))

        try:
            await self._call_store("write", lambda: self._store.update(self._source, merge))
        except _StoreError:
            return
        self._saved_state = state
        self._saved_at = time.monotonic()

    def _merged(
        self, ours: Backup, stored: bytes | None, *, good: dict[str, Scope], bad: set[str]
    ) -> Backup:
        """Other replicas have met or revoked other tokens, and may have newer flags."""
        try:
            theirs = parse(stored or b"", self._source)
        except NewerFormatError:
            raise
        except ValueError:
            return ours

        others = [
            (digest, scope)
            for digest, scope in theirs.tokens.items()
            if digest not in good and digest not in bad
        ]
        if self._tokens:
            excess = len(others) + len(good) - self._tokens.capacity
            others = others[max(0, excess) :]

        newer = theirs if theirs.as_of > ours.as_of else ours
        return replace(newer, tokens=dict(others) | good)

    async def _restore(self) -> bool:
        """Says whether the store has answered, so that there is no need to ask again."""
        try:
            data = await self._call_store("read", lambda: self._store.read(self._source))
        except _StoreError:
            return False
        if data is None:
            return True

        try:
            backup = await asyncio.to_thread(parse, data, self._source)
        except ValueError as error:
            self._record_failure("read", f"the backup was not used, as {error}")
            return True

        if self._tokens:
            self._tokens.restore_verdicts(backup.tokens)
        await self._flags.restore(backup.parts, backup.as_of)
        return True

    async def _call_store(self, operation: str, call: Callable[[], T]) -> T:
        try:
            async with asyncio.timeout(STORE_TIMEOUT):
                # One call at a time, so that a store which hangs costs one thread.
                while self._store_call and not self._store_call.done():
                    await asyncio.sleep(CHECK_INTERVAL / 10)
                self._store_call = _run_in_daemon_thread(call)
                result: T = await asyncio.wrap_future(self._store_call)
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            if isinstance(error, TimeoutError):
                cause = "it does not answer"
            self._record_failure(operation, f"the backup store failed to {operation}: {cause}")
            raise _StoreError from error

        self._metrics.add(BACKUPS, self._name, operation, "ok")
        self.error = None
        return result

    def _record_failure(self, operation: str, message: str) -> None:
        self._metrics.add(BACKUPS, self._name, operation, "failed")
        if self.error is None:
            log.warning("%s: %s", self._name, message)
        self.error = message


def _run_in_daemon_thread(call: Callable[[], T]) -> Future[T]:
    """A pool's thread would hold up the exit for as long as a disk hangs."""
    future: Future[T] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(call())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future
