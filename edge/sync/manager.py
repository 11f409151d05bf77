"""The sync of all environments: the side of Flag Edge that talks to upstreams."""

import asyncio
from collections import defaultdict
from collections.abc import Mapping

from edge.config.model import Config
from edge.engine.scope import Scope
from edge.environment.state import Environment
from edge.environment.status import SyncStatus
from edge.environment.usage import Usage
from edge.errors import RefusalError
from edge.metrics import FLAG_USAGE, Metrics
from edge.sync.environment_sync import EnvironmentSync, SyncCallbacks, inputs_of
from edge.sync.goals import NO_GOALS
from edge.sync.tokens.validator import RateLimit


class SyncManager:
    """Runs an EnvironmentSync for each environment, and is the server's `SyncControl`."""

    def __init__(self, callbacks: SyncCallbacks, metrics: Metrics) -> None:
        self._callbacks = callbacks
        self._metrics = metrics
        self._environments: Mapping[str, Environment] = {}
        self._syncs: dict[str, EnvironmentSync] = {}
        self._retiring: set[asyncio.Task[None]] = set()
        self._token_checks = RateLimit(1)

    def configure(self, config: Config, environments: Mapping[str, Environment]) -> None:
        """Starts, replaces and retires syncs to suit. One with the same settings goes on."""
        old, syncs = self._syncs, {}
        for name, environment in environments.items():
            same = name in old and old[name].inputs == inputs_of(config, environment)
            syncs[name] = (
                old[name]
                if same
                else EnvironmentSync(
                    config, environment, callbacks=self._callbacks, metrics=self._metrics
                )
            )
        self._environments, self._syncs, self._token_checks = (
            environments,
            syncs,
            RateLimit(config.limits.token_checks),
        )
        for name, sync in old.items():
            if syncs.get(name) is not sync:
                if name in syncs:
                    syncs[name].take_over_from(sync)
                self._retire(sync, config.server.drain_timeout)
        for name, sync in syncs.items():
            if old.get(name) is not sync:
                sync.start()

    async def stop(self, timeout: float) -> None:
        await asyncio.gather(
            *self._retiring, *(sync.stop_and_flush(timeout) for sync in self._syncs.values())
        )

    def _retire(self, sync: EnvironmentSync, timeout: float) -> None:
        sync.cancel()
        # Its successor takes the verdicts over, and checks each again when it is next used.
        self._callbacks.revoke(sync.tokens.in_use() if sync.tokens else [])
        self._retiring.add(task := asyncio.create_task(sync.stop_and_flush(timeout)))
        task.add_done_callback(self._retiring.discard)

    async def report_usage(self, environment: str, usage: Usage) -> None:
        if environment not in self._syncs:
            return
        snapshot = self._environments[environment].snapshot
        for count in usage.counts:
            # Callers can make names up, so only real flags become labels.
            if snapshot and count.flag in snapshot.document.flags:
                self._metrics.add(FLAG_USAGE, environment, count.flag, "true", amount=count.yes)
                self._metrics.add(FLAG_USAGE, environment, count.flag, "false", amount=count.no)
        if usage_sender := self._syncs[environment].usage_sender:
            usage_sender.add(usage)

    async def check_token(self, token: str) -> tuple[str, Scope] | None:
        refusal = None
        for name, sync in self._syncs.items():
            try:
                if (
                    sync.tokens
                    and sync.tokens.concerns(token)
                    and (scope := await sync.tokens.scope_of(token, self._token_checks))
                ):
                    return name, scope
            except RefusalError as error:
                # Another environment of the same name may still take it.
                refusal = error
        if refusal:
            raise refusal
        return None

    async def refresh(self, environment: str) -> bool:
        return all(
            await asyncio.gather(*(source.refresh() for source in self._syncs[environment].sources))
        )

    async def goals(self, environment: str, key: str) -> bytes:
        goals = self._syncs[environment].goals
        if goals is None:
            return NO_GOALS
        return await goals.get(key)

    async def statuses(self) -> dict[str, SyncStatus]:
        # Halfway through a reload, a worker may ask about an environment that has just gone.
        return defaultdict(SyncStatus, {name: sync.status() for name, sync in self._syncs.items()})

    async def total_metrics(self) -> Metrics:
        self._forget_deleted_flags()
        totals = Metrics()
        for metrics in (
            await self._callbacks.collect_metrics() if self._callbacks.collect_metrics else ()
        ):
            totals.add_all(metrics)
        return totals

    def _forget_deleted_flags(self) -> None:
        for metric, labels in list(self._metrics.values):
            if metric is FLAG_USAGE:
                snapshot = (
                    self._environments[labels[0]].snapshot
                    if labels[0] in self._environments
                    else None
                )
                if not snapshot or labels[1] not in snapshot.document.flags:
                    del self._metrics.values[metric, labels]
