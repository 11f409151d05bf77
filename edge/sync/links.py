"""The links of all environments: the side of Flag Edge that talks to upstreams."""

import asyncio
from collections.abc import Mapping

from edge import metrics
from edge.config.model import Config
from edge.engine.scope import Scope
from edge.environment import Environment, SyncStatus
from edge.sync.link import Audience, Link
from edge.sync.tokens import RateLimit
from edge.usage import Usage


class Links:
    def __init__(
        self, config: Config, environments: Mapping[str, Environment], audience: Audience, tally: metrics.Metrics
    ) -> None:
        self._environments = environments
        self._tally = tally
        self._token_checks = RateLimit(config.limits.token_checks)
        self._links = {name: Link(config, it, audience, tally) for name, it in environments.items()}

    def start(self) -> None:
        for link in self._links.values():
            link.start()

    async def stop(self, timeout: float) -> None:
        await asyncio.gather(*(link.stop(timeout) for link in self._links.values()))

    async def report(self, environment: str, usage: Usage) -> None:
        snapshot = self._environments[environment].snapshot
        for count in usage.counts:
            # Callers can make names up, so only real flags become labels.
            if snapshot and count.flag in snapshot.document.flags:
                self._tally.add(metrics.FLAG_USAGE, environment, count.flag, "true", amount=count.yes)
                self._tally.add(metrics.FLAG_USAGE, environment, count.flag, "false", amount=count.no)
        if courier := self._links[environment].courier:
            courier.add(usage)

    async def check_token(self, token: str) -> tuple[str, Scope] | None:
        for name, link in self._links.items():
            if (
                link.tokens
                and link.tokens.concerns(token)
                and (scope := await link.tokens.scope_of(token, self._token_checks))
            ):
                return name, scope
        return None

    async def refresh(self, environment: str) -> bool:
        return all(await asyncio.gather(*(source.refresh() for source in self._links[environment].sources)))

    async def goals(self, environment: str, key: str) -> bytes:
        return await self._links[environment].goals.get(key)

    async def statuses(self) -> dict[str, SyncStatus]:
        return {name: link.feed.status() for name, link in self._links.items()}

    async def totals(self) -> metrics.Metrics:
        totals = metrics.Metrics()
        totals.absorb(self._tally)
        return totals
