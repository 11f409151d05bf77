"""What handlers can reach."""

from collections.abc import Mapping
from typing import Protocol

from edge.config.model import Config
from edge.engine.scope import Scope
from edge.environment.state import Environment
from edge.environment.status import SyncStatus
from edge.environment.usage import Usage
from edge.metrics import Metrics
from edge.server.hub import StreamHub
from edge.server.keys import Access, keyring
from edge.server.network import Networks
from edge.server.quirks import quirks_of


class SyncControl(Protocol):
    """The side that talks to upstreams."""

    async def report_usage(self, environment: str, usage: Usage) -> None: ...

    async def check_token(self, token: str) -> tuple[str, Scope] | None:
        """The environment and scope of a token that the config does not list."""

    async def refresh(self, environment: str) -> bool: ...

    async def goals(self, environment: str, key: str) -> bytes: ...

    async def statuses(self) -> dict[str, SyncStatus]: ...

    async def total_metrics(self) -> Metrics: ...


class ServerState:
    def __init__(
        self,
        config: Config,
        environments: Mapping[str, Environment],
        control: SyncControl,
        tally: Metrics,
    ) -> None:
        self.sync = control
        self.tally = tally
        self.hub = StreamHub()
        self.keys: dict[str, Access] = {}
        self._validated: set[str] = set()
        self.draining = False
        self.configure(config, environments)

    def configure(self, config: Config, environments: Mapping[str, Environment]) -> None:
        self.config = config
        self.quirks = quirks_of(config.server.mimic)
        self.environments = environments
        listed = keyring(environments.values())
        self._validated -= listed.keys()
        self.keys = {token: self.keys[token] for token in self._validated} | listed
        self.hub.review()
        self.allowed, self.denied = (
            Networks(config.server.allow_list),
            Networks(config.server.deny_list),
        )
        self.filters_addresses = bool(self.allowed or self.denied)
        self.trusted_proxies = Networks(config.server.trusted_proxies)
        self.base_path = f"/{config.server.base_path.strip('/')}".rstrip("/")

    async def access_for(self, key: str) -> Access | None:
        if (
            key not in self.keys
            and (grant := await self.sync.check_token(key))
            and grant[0] in self.environments
        ):
            self.keys[key] = Access(self.environments[grant[0]], grant[1])
            self._validated.add(key)
        return self.keys.get(key)

    def revoke(self, tokens: list[str]) -> None:
        for token in self._validated.intersection(tokens):
            self._validated.remove(token)
            del self.keys[token]
        self.hub.review()
