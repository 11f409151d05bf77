"""The sync of all environments: the side of Flag Edge that talks to upstreams."""

import asyncio
from collections import defaultdict, deque
from collections.abc import Awaitable, Callable, Container, Mapping
from dataclasses import replace

from msgspec import structs

from edge.config.model import Config
from edge.config.quirks import Quirks, quirks_of
from edge.engine.scope import Scope
from edge.engine.types import Context
from edge.environment.state import Environment
from edge.environment.status import SyncStatus
from edge.environment.usage import Usage
from edge.errors import CONFIG_CHANGED, RefusalError
from edge.metrics import ActivitySample, Metrics
from edge.refused_keys import Cause
from edge.sync.environment_sync import EnvironmentSync, SyncCallbacks
from edge.sync.goals import NO_GOALS
from edge.sync.usage.borrowed import divide
from edge.sync.usage.flag_totals import FlagTotals
from edge.tasks import start_task
from edge.timeline.entries import Entry
from edge.timeline.hits import Hits, find_hits
from edge.timeline.timeline import Timeline


class SyncManager:
    """Runs an EnvironmentSync for each environment, and is the server's `SyncControl`."""

    def __init__(
        self,
        callbacks: SyncCallbacks,
        *,
        metrics: Metrics,
        sum_metrics: Callable[[], Awaitable[Metrics]],
    ) -> None:
        """`metrics` are this process's, and `sum_metrics` gives those of all processes."""
        self._callbacks = callbacks
        self._metrics = metrics
        self._sum_metrics = sum_metrics
        self._syncs: dict[str, EnvironmentSync] = {}
        self.flag_totals = FlagTotals()
        self.activity_samples: deque[ActivitySample] = deque()
        self._finding_hits = asyncio.Lock()
        self._quirks = Quirks()
        self._stopping: set[asyncio.Task[None]] = set()

    def configure(self, config: Config, environments: Mapping[str, Environment]) -> None:
        """Starts, reconfigures and stops syncs to suit. It never ends readiness."""
        was_ready = self._is_ready()
        # By the environment itself, which keeps its sync when it is renamed.
        earlier_syncs = {sync.environment: sync for sync in self._syncs.values()}
        self._quirks = quirks_of(config.server.mimic)

        self._syncs = {}
        for name, environment in environments.items():
            earlier = earlier_syncs.get(environment)
            if earlier is not None and earlier.has_same_upstream():
                earlier.configure(config)
                self._syncs[name] = earlier_syncs.pop(environment)
            else:
                self._syncs[name] = EnvironmentSync(
                    config,
                    environment,
                    callbacks=self._callbacks,
                    metrics=self._metrics,
                    replaces=earlier,
                )

        for sync in earlier_syncs.values():
            sync.cancel()
            start_task(sync.stop_and_flush(config.server.drain_timeout), kept_in=self._stopping)

        # Or one mistyped token would take every replica out of service at once.
        if was_ready:
            for sync in self._syncs.values():
                sync.excuse_from_readiness()

    async def stop(self, timeout: float) -> None:
        stops = [sync.stop_and_flush(timeout) for sync in self._syncs.values()]
        await asyncio.gather(*self._stopping, *stops)

    async def report_usage(self, environment: str, usage: Usage) -> None:
        sync = self._syncs.get(environment)
        if sync is None:
            return

        borrowing = sync.environment.borrowing
        if borrowing is None:
            self._add_usage(sync, usage)
            return

        is_same_vendor = borrowing.lender.dialect is sync.environment.dialect
        divided = divide(usage, borrowing.names(), is_same_vendor=is_same_vendor)
        self._add_usage(sync, divided.own)
        self._add_usage(self._syncs[borrowing.lender.name], divided.lenders)

    async def check_token(self, token: str) -> tuple[str, Scope] | None:
        """Gives the environment that a token opens, and its scope there."""
        # One that knows the token goes first, so that no other's upstream can keep it waiting.
        syncs = sorted(self._syncs.items(), key=lambda entry: not entry[1].knows_as_good(token))

        refusal = None
        grant_without_flags = None
        for name, sync in syncs:
            try:
                scope = await sync.scope_of(token)
            except RefusalError as error:
                # Another environment, on another server, may still take it.
                refusal = error
                continue

            if self._syncs.get(name) is not sync:
                refusal = RefusalError(503, CONFIG_CHANGED)
            elif scope is None:
                continue
            elif sync.coverage().has_none_of(scope):
                # Another environment, on the same server, may have its projects.
                grant_without_flags = grant_without_flags or (name, scope)
            else:
                sync.note_projects_of(scope)
                return name, scope

        if refusal:
            raise refusal
        if grant_without_flags and grant_without_flags[0] in self._syncs:
            name, scope = grant_without_flags
            self._syncs[name].note_projects_of(scope)
        return grant_without_flags

    async def note_refused(self, key: str) -> tuple[Cause, str]:
        refusals = []
        for name, sync in self._syncs.items():
            if sync.tokens is not None and sync.tokens.concerns(key):
                refusals.append((sync.tokens.note_refused(key), name))

        for cause, name in refusals:
            if cause is Cause.REVOKED:
                return cause, name
        if refusals:
            return refusals[0]
        return Cause.UNKNOWN, ""

    async def good_tokens(self) -> dict[str, tuple[str, Scope]]:
        tokens = {}
        for name, sync in self._syncs.items():
            if sync.tokens is None:
                continue
            for token, scope in sync.tokens.verdicts.good_tokens():
                if sync.tokens.concerns(token):
                    tokens[token] = (name, scope)
        return tokens

    async def refresh(self, environment: str) -> bool:
        sync = self._syncs.get(environment)
        if sync is None:
            return False

        refreshes = [sync.flags.refresh()]
        if sync.environment.borrowing:
            refreshes.append(self._syncs[sync.environment.borrowing.lender.name].flags.refresh())
        return all(await asyncio.gather(*refreshes))

    async def goals(self, environment: str, key: str) -> bytes:
        sync = self._syncs.get(environment)
        if sync is not None and sync.goals is None and sync.environment.borrowing:
            # A borrowed experiment may be judged by them.
            sync = self._syncs[sync.environment.borrowing.lender.name]
        if sync is None or sync.goals is None:
            return NO_GOALS
        return await sync.goals.get(key)

    async def statuses(self) -> dict[str, SyncStatus]:
        # Halfway through a reload, a worker may ask about an environment that has just gone.
        return defaultdict(SyncStatus, self._statuses())

    async def total_metrics(self) -> Metrics:
        totals = await self._sum_metrics()
        self.flag_totals.keep_only({name: _flag_names(sync) for name, sync in self._syncs.items()})
        self.flag_totals.add_to(totals)
        return totals

    async def timeline(self, environment: str) -> tuple[float, list[Entry]]:
        timeline = self._timeline_of(environment)
        await timeline.record()
        entries = [structs.replace(entry, replaced=None) for entry in timeline.entries]
        return timeline.began_at, entries

    async def hits(self, environment: str, context: Context, scope: Scope) -> Hits:
        # One at a time, as each may hold a second copy of the rules.
        async with self._finding_hits:
            return await find_hits(self._timeline_of(environment), context, scope)

    async def activity(self) -> list[ActivitySample]:
        return list(self.activity_samples)

    def _add_usage(self, sync: EnvironmentSync, usage: Usage) -> None:
        for counts in usage.counts:
            self.flag_totals.add(sync.environment.name, counts, _flag_names(sync))
        sync.add_usage(usage)

    def _timeline_of(self, environment: str) -> Timeline:
        if environment not in self._syncs:
            raise RefusalError(503, CONFIG_CHANGED)
        return self._syncs[environment].timeline

    def _statuses(self) -> dict[str, SyncStatus]:
        statuses = {name: sync.status() for name, sync in self._syncs.items()}
        has_any_flags = any(status.age is not None for status in statuses.values())
        if self._quirks.goes_on_without_refused_tokens and has_any_flags:
            for name, status in statuses.items():
                if status.is_refused and status.age is None:
                    statuses[name] = replace(status, not_ready_reason="")

        for name in self._serving_no_one():
            statuses[name] = replace(statuses[name], not_ready_reason="")
        return statuses

    def _serving_no_one(self) -> set[str]:
        """The environments that no SDK depends on, and so neither does readiness."""
        environments = [sync.environment for sync in self._syncs.values()]
        compared = {environment.settings.compare_with for environment in environments}

        needed = set()
        for name, sync in self._syncs.items():
            if sync.serves_sdks(is_compared=name in compared):
                needed.add(name)
                if sync.environment.borrowing:
                    needed.add(sync.environment.borrowing.lender.name)

        # With no key at all yet, "ready" is the only sign that the settings work.
        return self._syncs.keys() - needed if needed else set()

    def _is_ready(self) -> bool:
        reasons = [status.not_ready_reason for status in self._statuses().values()]
        return bool(self._syncs) and not any(reasons)


def _flag_names(sync: EnvironmentSync) -> Container[str]:
    snapshot = sync.environment.snapshot
    if snapshot is None:
        return ()
    return snapshot.document.flags
