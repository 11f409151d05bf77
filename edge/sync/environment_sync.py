"""Everything that ties one environment to the outside: flags in, usage out, tokens and backup."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import aclosing, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from msgspec import structs

from edge.config.model import Config
from edge.engine.document import Document
from edge.engine.snapshot import Snapshot
from edge.environment.state import Environment
from edge.environment.status import SyncStatus
from edge.metrics import Metrics
from edge.sync.backup.format import source_of
from edge.sync.backup.stores import open_store
from edge.sync.backup.writer import BackupWriter
from edge.sync.client import UpstreamClient
from edge.sync.files import FileSource
from edge.sync.flag_updater import FlagUpdater, Publish
from edge.sync.goals import GoalsCache
from edge.sync.remote import RemoteSource
from edge.sync.source import Source
from edge.sync.tasks import cancel_and_wait
from edge.sync.tokens.validator import TokenValidator
from edge.sync.usage.sender import UsageSender
from edge.vendors.base import Upstream
from edge.vendors.registry import VENDORS


@dataclass(frozen=True)
class SyncCallbacks:
    """How the sync reaches the serving side. The defaults suit a command that serves nothing."""

    publish: Publish = Environment.update
    revoke: Callable[[list[str]], None] = lambda _: None
    collect_metrics: Callable[[], Awaitable[list[Metrics]]] | None = None


class EnvironmentSync:
    """The background jobs of one environment, built from one version of the config."""

    def __init__(
        self,
        config: Config,
        environment: Environment,
        *,
        callbacks: SyncCallbacks,
        metrics: Metrics,
    ) -> None:
        settings = environment.settings
        vendor = VENDORS[settings.vendor]
        self.inputs = inputs_of(config, environment)
        self._environment = environment
        self._settings = settings
        self._client = UpstreamClient(config)
        self._tasks: list[asyncio.Task[None]] = []

        upstreams = [vendor.upstream(config, settings, token) for token in settings.tokens]
        self.sources: list[Source] = [
            RemoteSource(self._client, upstream, vendor=vendor, settings=settings)
            for upstream in upstreams
        ]
        if settings.file:
            limit = config.limits.document_bytes
            self.sources.append(FileSource(Path(settings.file), vendor, limit))
        self.flags = FlagUpdater(
            environment, self.sources, publish=callbacks.publish, metrics=metrics
        )

        self.usage_sender: UsageSender | None = None
        self.tokens: TokenValidator | None = None
        self.goals: GoalsCache | None = None
        self.backup_writer: BackupWriter | None = None
        if upstreams:
            self._add_upstream_jobs(config, upstreams[0], callbacks=callbacks, metrics=metrics)

    def _add_upstream_jobs(
        self, config: Config, upstream: Upstream, *, callbacks: SyncCallbacks, metrics: Metrics
    ) -> None:
        settings = self._settings
        if settings.forward_usage and upstream.usage_queue:
            self.usage_sender = UsageSender(
                settings.name,
                client=self._client,
                queue=upstream.usage_queue,
                interval=settings.usage_interval or upstream.usage_queue.interval,
                metrics=metrics,
            )
        if settings.validate_tokens and upstream.validation:
            self.tokens = TokenValidator(
                client=self._client,
                validation=upstream.validation,
                settings=settings,
                limits=config.limits,
                on_revoked=callbacks.revoke,
                metrics=metrics,
            )
        if upstream.goals:
            self.goals = GoalsCache(self._client, upstream.goals)

        store = open_store(config.backup)
        if store:
            self.backup_writer = BackupWriter(
                store, settings, flags=self.flags, tokens=self.tokens, metrics=metrics
            )

    def start(self) -> None:
        jobs = (self.flags, self.usage_sender, self.tokens, self.backup_writer)
        self._tasks = [asyncio.create_task(job.run()) for job in jobs if job]

    def take_over_from(self, earlier: "EnvironmentSync") -> None:
        if earlier._environment is self._environment:
            self.flags.take_over_from(earlier.flags)

        has_same_flags = source_of(self._settings) == source_of(earlier._settings)
        if self.tokens and earlier.tokens and has_same_flags:
            self.tokens.restore_verdicts(earlier.tokens.good)

    def status(self) -> SyncStatus:
        status = self.flags.status()
        if self.backup_writer:
            status = replace(status, backup_error=self.backup_writer.error)
        return status

    async def fetch_once(self) -> Snapshot:
        """One attempt, with no retry: for commands that answer and exit."""
        parts = []
        try:
            for source in self.sources:
                async with aclosing(source.documents()) as documents:
                    parts.append(await anext(documents))
        finally:
            await self._client.close()

        await self._environment.update(Document.merged(parts))
        assert self._environment.snapshot is not None
        return self._environment.snapshot

    def cancel(self) -> None:
        for task in self._tasks:
            task.cancel()

    async def stop_and_flush(self, timeout: float) -> None:
        await cancel_and_wait(self._tasks)

        flushes = []
        if self.usage_sender:
            flushes.append(self.usage_sender.flush())
        if self.backup_writer:
            flushes.append(self.backup_writer.save())
        with suppress(TimeoutError):
            await asyncio.wait_for(asyncio.gather(*flushes), timeout)

        if self.usage_sender:
            self.usage_sender.drop_unsent()
        await self._client.close()


def inputs_of(config: Config, environment: Environment) -> object:
    """All that an EnvironmentSync depends on. New keys for SDKs are no reason to reconnect."""
    settings = structs.replace(
        environment.settings, frontend_keys=(), mobile_keys=(), backend_keys=()
    )
    custom_code = environment.lower if settings.strategies else None
    return (settings, custom_code, config.upstream, config.limits, config.backup)
