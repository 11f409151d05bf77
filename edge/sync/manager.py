"""The links of all environments: the side of Flag Edge that talks to upstreams."""

import asyncio
from collections import defaultdict
from collections.abc import Mapping

from edge import metrics
from edge.config.model import Config
from edge.engine.scope import Scope
from edge.environment.state import Environment
from edge.environment.status import SyncStatus
from edge.environment.usage import Usage
from edge.errors import RefusalError
from edge.sync.environment_sync import EnvironmentSync, SyncCallbacks
from edge.sync.tokens.validator import RateLimit


class SyncManager:
    def __init__(self, audience: SyncCallbacks, tally: metrics.Metrics) -> None:
        self._audience = audience
        self._tally = tally
        self._environments: Mapping[str, Environment] = {}
        self._links: dict[str, EnvironmentSync] = {}
        self._retiring: set[asyncio.Task[None]] = set()
        self._token_checks = RateLimit(1)

    def configure(self, config: Config, environments: Mapping[str, Environment]) -> None:
        """Start, replace and retire links to suit. One whose settings are the same goes on as it is."""
        old, links = self._links, {}
        for name, environment in environments.items():
            same = name in old and old[name].made_from == EnvironmentSync.inputs(
                config, environment
            )
            links[name] = (
                old[name]
                if same
                else EnvironmentSync(config, environment, self._audience, self._tally)
            )
        self._environments, self._links, self._token_checks = (
            environments,
            links,
            RateLimit(config.limits.token_checks),
        )
        for name, link in old.items():
            if links.get(name) is not link:
                if name in links:
                    links[name].succeed(link)
                self._retire(link, config.server.drain_timeout)
        for name, link in links.items():
            if old.get(name) is not link:
                link.start()

    async def stop(self, timeout: float) -> None:
        await asyncio.gather(
            *self._retiring, *(link.stop(timeout) for link in self._links.values())
        )

    def _retire(self, link: EnvironmentSync, timeout: float) -> None:
        link.halt()
        # Its successor takes the verdicts over, and checks each again when it is next used.
        self._audience.revoke(link.tokens.in_use() if link.tokens else [])
        self._retiring.add(task := asyncio.create_task(link.stop(timeout)))
        task.add_done_callback(self._retiring.discard)

    async def report_usage(self, environment: str, usage: Usage) -> None:
        if environment not in self._links:
            return
        snapshot = self._environments[environment].snapshot
        for count in usage.counts:
            # Callers can make names up, so only real flags become labels.
            if snapshot and count.flag in snapshot.document.flags:
                self._tally.add(
                    metrics.FLAG_USAGE, environment, count.flag, "true", amount=count.yes
                )
                self._tally.add(
                    metrics.FLAG_USAGE, environment, count.flag, "false", amount=count.no
                )
        if courier := self._links[environment].courier:
            courier.add(usage)

    async def check_token(self, token: str) -> tuple[str, Scope] | None:
        refusal = None
        for name, link in self._links.items():
            try:
                if (
                    link.tokens
                    and link.tokens.concerns(token)
                    and (scope := await link.tokens.scope_of(token, self._token_checks))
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
            await asyncio.gather(*(source.refresh() for source in self._links[environment].sources))
        )

    async def goals(self, environment: str, key: str) -> bytes:
        return await self._links[environment].goals.get(key)

    async def statuses(self) -> dict[str, SyncStatus]:
        # Halfway through a reload, a worker may ask about an environment that has just gone.
        return defaultdict(SyncStatus, {name: link.status() for name, link in self._links.items()})

    async def total_metrics(self) -> metrics.Metrics:
        self._forget_deleted_flags()
        totals = metrics.Metrics()
        for tally in await self._audience.tallies() if self._audience.tallies else ():
            totals.absorb(tally)
        return totals

    def _forget_deleted_flags(self) -> None:
        for metric, labels in list(self._tally.values):
            if metric is metrics.FLAG_USAGE:
                snapshot = (
                    self._environments[labels[0]].snapshot
                    if labels[0] in self._environments
                    else None
                )
                if not snapshot or labels[1] not in snapshot.document.flags:
                    del self._tally.values[metric, labels]
