"""Everything that ties one environment to the outside: flags in, usage out, tokens and backup."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from msgspec import structs

from edge.config.keys import projects_of
from edge.config.model import Config, EnvironmentSettings
from edge.engine.scope import Scope
from edge.environment.state import Environment
from edge.environment.status import SyncStatus
from edge.environment.usage import Usage
from edge.metrics import Metrics
from edge.sync.backup.store_calls import StoreCalls
from edge.sync.backup.stores import open_store
from edge.sync.backup.writer import BackupWriter
from edge.sync.client import UpstreamClient
from edge.sync.flag_updater import FlagUpdater, Publish
from edge.sync.goals import GoalsCache
from edge.sync.identity import backup_name_of, upstream_of
from edge.sync.refused_tokens import OwnTokens
from edge.sync.sources import sources_for
from edge.sync.tokens.coverage import Coverage, coverage_of
from edge.sync.tokens.validator import TokenValidator
from edge.sync.usage.registration import keep_registered
from edge.sync.usage.sender import UsageSender
from edge.sync.watch import stamps_of
from edge.tasks import Jobs
from edge.timeline.timeline import Timeline
from edge.vendors.base import Upstream
from edge.vendors.registry import VENDORS

if TYPE_CHECKING:
    from edge.sync.sdk_store.sync import SdkStoreSync

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SyncCallbacks:
    """How the sync reaches the serving side."""

    publish: Publish
    on_revoked: Callable[[], None]
    """Some token has lost its scope."""


class EnvironmentSync:
    """The state and the background jobs of one environment.

    It lasts for as long as the environment points at the same upstream. So do its token verdicts
    and its unsent usage. `configure` swaps the settings and the connections under them.
    """

    flags: FlagUpdater

    def __init__(
        self,
        config: Config,
        environment: Environment,
        *,
        callbacks: SyncCallbacks,
        metrics: Metrics,
        replaces: "EnvironmentSync | None" = None,
    ) -> None:
        """`replaces` is the sync of the upstream that this environment had before, if any."""
        self.environment = environment
        self.tokens: TokenValidator | None = None
        self.usage_sender: UsageSender | None = None
        self.goals: GoalsCache | None = None
        self.backup_writer: BackupWriter | None = None

        self._settings = environment.settings
        self._callbacks = callbacks
        self._metrics = metrics
        self._client = UpstreamClient(config)
        self._store: StoreCalls | None = None
        self._sdk_store: SdkStoreSync | None = None
        self._sdk_store_inputs: object = None
        self._jobs = Jobs()
        self._is_excused = False
        self._connection_inputs = _connection_inputs(config, self._settings)
        self._store_inputs: object = None
        self._config = config
        self._unsynced_projects: set[str] = set()

        self.timeline: Timeline = replaces.timeline if replaces else Timeline(environment)
        self._follow_sources(config)
        if replaces:
            self._take_over_from(replaces.flags)
        self._configure_jobs(config)

    def has_same_upstream(self) -> bool:
        """Whether it can go on, now that a reload has given its environment new settings."""
        return upstream_of(self.environment.settings) == upstream_of(self._settings)

    def configure(self, config: Config) -> None:
        """Takes on new settings. It reconnects only if they, or a certificate, call for that."""
        if self.environment.name != self._settings.name:
            log.info("%s: was called %s, and goes on", self.environment.name, self._settings.name)
        self._config = config
        self._settings = self.environment.settings
        self._unsynced_projects.clear()

        connection_inputs = _connection_inputs(config, self._settings)
        if connection_inputs != self._connection_inputs:
            self._connection_inputs = connection_inputs
            self._client.reconfigure(config)

            earlier_flags = self.flags
            earlier_flags.retire()
            self._follow_sources(config)
            self._take_over_from(earlier_flags)

        self._configure_jobs(config)

    def excuse_from_readiness(self) -> None:
        """If it is not ready, that does not count until its sources have first answered."""
        if self._problem(self.flags.status()):
            self._is_excused = True

    def status(self) -> SyncStatus:
        self._review_unsynced_projects()
        status = replace(self.flags.status(), unsynced_projects=len(self._unsynced_projects))
        if self.flags.is_live:
            self._is_excused = False
        if not self._is_excused:
            status = replace(status, not_ready_reason=self._problem(status))
        if self._store:
            status = replace(status, backup_error=self._store.public_error)
        if self._sdk_store:
            status = replace(
                status,
                sdk_store=self._sdk_store.flag_writer.status(),
                big_segments=self._sdk_store.big_segments_status(),
            )
        if self.tokens:
            status = replace(status, revoked_tokens=self.tokens.count_revoked_in_use())
        return status

    async def scope_of(self, token: str) -> Scope | None:
        """What a token may see here, or None if it is not one of ours. Raises RefusalError."""
        if self.tokens is None:
            return None
        scope = await self.tokens.scope_of(token)
        if scope is not None:
            self.coverage().check(scope)
        return scope

    def serves_sdks(self, *, is_compared: bool) -> bool:
        """Whether any SDK may get flags from it, by a listed key, a token or Redis."""
        settings = self._settings
        if any(settings.keys.values()) or settings.sdk_redis_prefix:
            return True

        takes_tokens = self.tokens is not None and settings.validate_tokens
        # Unleash's take tokens by default, even one that is there only to be compared with.
        return takes_tokens and not is_compared

    def note_projects_of(self, scope: Scope) -> None:
        """Warns, once, of each project for which a key that was let in gets no flags."""
        coverage = self.coverage()
        is_final = coverage.is_certain or (self.flags.is_live and self.flags.status().is_refused)
        if not is_final:
            return

        for project in sorted(coverage.lacks(scope) - self._unsynced_projects):
            self._unsynced_projects.add(project)
            log.warning(
                "%s: an SDK's key is for the project %r, which Flag Edge's own tokens do not "
                "cover, so it gets none of those flags; add a backend token for that project",
                self._settings.name,
                project,
            )

    def knows_as_good(self, token: str) -> bool:
        return self.tokens is not None and isinstance(self.tokens.verdicts.last_known(token), Scope)

    def coverage(self) -> Coverage:
        assert self.tokens is not None
        served = zip(self._settings.tokens, self.flags.have_parts(), strict=True)
        unserved_tokens = [token for token, is_served in served if not is_served]
        return coverage_of(self.environment, self.tokens.verdicts, unserved_tokens=unserved_tokens)

    def add_usage(self, usage: Usage) -> None:
        if self.usage_sender and self._settings.forward_usage:
            self.usage_sender.add(usage)

    def cancel(self) -> None:
        """Ends its jobs at once, so that it publishes nothing more."""
        self.flags.retire()
        self._jobs.cancel_all()

    async def stop_and_flush(self, timeout: float) -> None:
        self.cancel()
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                await self._jobs.wait_for_cancelled()
                flushes = []
                if self.usage_sender:
                    flushes.append(self.usage_sender.flush())
                if self.backup_writer:
                    flushes.append(self.backup_writer.save())
                await asyncio.gather(*flushes)

        if self.usage_sender:
            self.usage_sender.drop_unsent()
        await self._client.close()

    def _review_unsynced_projects(self) -> None:
        if self.tokens is None:
            return

        # A token that was refused may have been accepted since.
        coverage = self.coverage()
        self._unsynced_projects = coverage.lacks(Scope(projects=frozenset(self._unsynced_projects)))
        if coverage.projects is None:
            return
        for keys in self._settings.keys.values():
            for key in keys:
                self.note_projects_of(Scope(projects=projects_of(key, self._settings)))

    def _follow_sources(self, config: Config) -> None:
        self._own_tokens = OwnTokens(on_change=lambda: self._configure_usage(self._upstream()))
        snapshot = self.environment.snapshot
        sources = sources_for(
            config,
            self._settings,
            self._client,
            own_tokens=self._own_tokens,
            served=snapshot.document if snapshot else None,
        )
        self.flags = FlagUpdater(
            self.environment,
            sources,
            publish=self._callbacks.publish,
            timeline=self.timeline,
            metrics=self._metrics,
        )
        self._jobs.run("flags", self.flags.run())

    def _take_over_from(self, earlier: FlagUpdater) -> None:
        self.flags.take_over_from(earlier)
        # If a sync that worked now fails, the reload is to blame, even once `max_age` has passed.
        if earlier.is_syncing:
            self._is_excused = True

    def _configure_jobs(self, config: Config) -> None:
        self._configure_sdk_store(config)
        settings = self._settings
        if settings.token is None:
            # Its flags come from a file.
            return

        upstream = self._upstream()
        self._configure_usage(upstream)
        self._configure_tokens(config, upstream)
        self._configure_backup(config)
        if upstream.goals:
            self.goals = self.goals or GoalsCache(self._client, upstream.goals)
            self.goals.call_for = upstream.goals

    def _upstream(self) -> Upstream:
        """The calls that need any one token: the first, unless only others are accepted."""
        settings = self._settings
        accepted = self._own_tokens.accepted
        token = settings.tokens[0]
        if accepted and token not in accepted:
            token = accepted[0]
        return VENDORS[settings.vendor].upstream(self._config, settings, token)

    def _configure_usage(self, upstream: Upstream) -> None:
        self._jobs.cancel("registration")
        if upstream.registration and self._settings.forward_usage:
            registering = keep_registered(
                self._client, upstream.registration, is_live=lambda: self.flags.is_live
            )
            self._jobs.run("registration", registering)

        queue = upstream.usage_queue
        if queue is None:
            return

        interval = self._settings.usage_interval or queue.interval
        if self.usage_sender:
            self.usage_sender.reconfigure(self._settings.name, queue=queue, interval=interval)
            return

        self.usage_sender = UsageSender(
            self._settings.name,
            client=self._client,
            queue=queue,
            interval=interval,
            metrics=self._metrics,
        )
        self._jobs.run("usage", self.usage_sender.run())

    def _configure_tokens(self, config: Config, upstream: Upstream) -> None:
        if upstream.validation is None:
            return

        if self.tokens is None:
            self.tokens = TokenValidator(
                self._client,
                is_syncing=lambda: self.flags.is_syncing,
                on_revoked=self._callbacks.on_revoked,
                metrics=self._metrics,
            )
            self._jobs.run("tokens", self.tokens.run())
        self.tokens.configure(upstream.validation, self._settings, config.limits)

    def _configure_backup(self, config: Config) -> None:
        store_inputs = (self._settings.name, config.backup, stamps_of(config.certificate_files))
        if store_inputs != self._store_inputs:
            self._store_inputs = store_inputs
            store = open_store(config.backup)
            self._store = None
            if store is not None:
                self._store = StoreCalls(store, self._settings.name, self._metrics)

        if self._store is None:
            self.backup_writer = None
            self._jobs.cancel("backup")
            return

        self.backup_writer = BackupWriter(
            self._store,
            backup_name_of(self._settings),
            flags=self.flags,
            tokens=self.tokens,
        )
        self._jobs.run("backup", self.backup_writer.run())

    def _configure_sdk_store(self, config: Config) -> None:
        # The flags' updater is replaced whenever the environment's own settings change.
        inputs = (config.backup, self.flags)
        if inputs == self._sdk_store_inputs:
            return
        self._sdk_store_inputs = inputs

        if self._sdk_store:
            self._sdk_store.cancel(self._jobs)
            self._sdk_store = None
        if self._settings.sdk_redis_prefix:
            from edge.sync.sdk_store.sync import SdkStoreSync

            self._sdk_store = SdkStoreSync(
                config, self.environment, flags=self.flags, client=self._client
            )
            self._sdk_store.start(self._jobs)

    def _problem(self, status: SyncStatus) -> str:
        """Why the environment is not ready, or "" if it is."""
        name = self._settings.name
        max_age = self._settings.max_age
        if status.age is None:
            cause = status.error or "the first sync is under way"
            return f"{name} has no flags yet: {cause}"
        if max_age and status.age > max_age:
            return f"{name} has flags that are older than max_age ({max_age:g} s): {status.error}"
        return ""


def _connection_inputs(config: Config, settings: EnvironmentSettings) -> object:
    """All that the connections depend on. What only concerns SDKs is no reason to reconnect."""
    upstream_settings = structs.replace(
        settings,
        frontend_keys=(),
        mobile_keys=(),
        backend_keys=(),
        allowed_origins=(),
        attributes={},
        strategies={},
        enrichers=(),
    )
    certificates = stamps_of(config.certificate_files)
    return (upstream_settings, config.upstream, config.limits.document_bytes, certificates)
