"""Everything that ties one environment to the outside: flags in, usage out."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import aclosing, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import orjson
from msgspec import structs

from edge.config.model import Config, EnvironmentSettings
from edge.engine.document import Document, encode
from edge.engine.snapshot import Snapshot
from edge.environment.state import Environment
from edge.environment.status import SyncStatus
from edge.errors import SyncError
from edge.metrics import Metrics
from edge.sync.backup.format import source_of
from edge.sync.backup.stores import open_store
from edge.sync.backup.writer import BackupWriter
from edge.sync.client import Client
from edge.sync.files import FileSource
from edge.sync.flag_updater import FlagUpdater, Publish, Source
from edge.sync.memo import Memo
from edge.sync.remote import RemoteSource
from edge.sync.tokens.validator import TokenValidator
from edge.sync.usage.sender import UsageSender
from edge.vendors.registry import VENDORS

GOALS_SECONDS = 60
GOALS_TIMEOUT = 2


@dataclass(frozen=True)
class SyncCallbacks:
    """The serving side, which must hear of what a link learns."""

    publish: Publish = Environment.adopt
    revoke: Callable[[list[str]], None] = lambda _: None
    tallies: Callable[[], Awaitable[list[Metrics]]] | None = None


class EnvironmentSync:
    def __init__(
        self, config: Config, environment: Environment, audience: SyncCallbacks, tally: Metrics
    ) -> None:
        settings = environment.settings
        vendor = VENDORS[settings.vendor]
        upstreams = [vendor.upstream(config, settings, token) for token in settings.tokens]
        self._environment = environment
        self._client = Client(config)
        self.sources: list[Source] = [
            RemoteSource(self._client, vendor, it, settings) for it in upstreams
        ]
        if settings.file:
            self.sources.append(
                FileSource(Path(settings.file), vendor, config.limits.document_bytes)
            )
        self.feed = FlagUpdater(environment, self.sources, audience.publish, tally)
        self.courier: UsageSender | None = None
        if upstreams and settings.forward_usage and (outbox := upstreams[0].usage_queue):
            interval = settings.usage_interval or outbox.interval
            self.courier = UsageSender(settings.name, self._client, outbox, interval, tally)
        self.tokens: TokenValidator | None = None
        if upstreams and settings.validate_tokens and (validation := upstreams[0].validation):
            self.tokens = TokenValidator(
                self._client, validation, settings, config.limits, audience.revoke, tally
            )
        store = open_store(config.backup) if upstreams else None
        self.keeper = (
            BackupWriter(store, settings, self.feed, self.tokens, tally) if store else None
        )
        self.made_from = self.inputs(config, environment)
        self._goals_call = upstreams[0].goals if upstreams else None
        self._last_goals: dict[str, bytes] = {}
        self.goals = Memo(GOALS_SECONDS, self._fetch_goals)
        self._tasks: list[asyncio.Task[None]] = []

    @staticmethod
    def inputs(config: Config, environment: Environment) -> tuple[EnvironmentSettings, object]:
        """All that a link depends on. New keys for SDKs are no reason to reconnect."""
        settings = structs.replace(
            environment.settings, frontend_keys=(), mobile_keys=(), backend_keys=()
        )
        return settings, (
            environment.lower if settings.strategies else None,
            config.upstream,
            config.limits,
            config.backup,
        )

    def start(self) -> None:
        self._tasks = [
            asyncio.create_task(job.run())
            for job in (self.feed, self.courier, self.tokens, self.keeper)
            if job
        ]

    def succeed(self, earlier: "EnvironmentSync") -> None:
        if earlier._environment is self._environment:
            self.feed.succeed(earlier.feed)
        if (
            self.tokens
            and earlier.tokens
            and source_of(self.made_from[0]) == source_of(earlier.made_from[0])
        ):
            self.tokens.vouch(earlier.tokens.good)

    def status(self) -> SyncStatus:
        return replace(self.feed.status(), backup_error=self.keeper.error if self.keeper else None)

    async def fetch_once(self) -> Snapshot:
        """One attempt, with no retry: for commands that answer and exit."""
        try:
            parts = []
            for source in self.sources:
                async with aclosing(source.documents()) as documents:
                    parts.append(await anext(documents))
        finally:
            await self._client.close()
        await self._environment.adopt(Document.merged(parts))
        assert self._environment.snapshot is not None
        return self._environment.snapshot

    def halt(self) -> None:
        for task in self._tasks:
            task.cancel()

    async def stop(self, timeout: float) -> None:
        self.halt()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        flushes = [
            *([self.courier.flush()] if self.courier else []),
            *([self.keeper.save()] if self.keeper else []),
        ]
        with suppress(TimeoutError):
            await asyncio.wait_for(asyncio.gather(*flushes), timeout)
        if self.courier:
            self.courier.abandon()
        await self._client.close()

    async def _fetch_goals(self, key: str) -> bytes:
        if self._goals_call:
            # A page waits for its goals, so through an outage it gets the last ones, or none.
            with suppress(SyncError, TimeoutError, orjson.JSONDecodeError):
                reply = await asyncio.wait_for(
                    self._client.fetch(self._goals_call(key)), GOALS_TIMEOUT
                )
                self._last_goals[key] = encode(orjson.loads(reply.body))
        return self._last_goals.get(key, b"[]")
