"""What handlers can reach."""

from collections.abc import Mapping
from typing import Protocol

from edge.config.model import Config
from edge.environment import Environment, SyncStatus
from edge.metrics import Metrics
from edge.server.hub import Hub
from edge.server.keys import keyring
from edge.server.network import Networks
from edge.usage import Usage


class Control(Protocol):
    """The side that talks to upstreams."""

    async def report(self, environment: str, usage: Usage) -> None: ...

    async def refresh(self, environment: str) -> bool: ...

    async def goals(self, environment: str, key: str) -> bytes: ...

    async def statuses(self) -> dict[str, SyncStatus]: ...

    async def totals(self) -> Metrics: ...


class Site:
    def __init__(
        self, config: Config, environments: Mapping[str, Environment], control: Control, tally: Metrics
    ) -> None:
        self.control = control
        self.tally = tally
        self.hub = Hub()
        self.draining = False
        self.configure(config, environments)

    def configure(self, config: Config, environments: Mapping[str, Environment]) -> None:
        self.config = config
        self.environments = environments
        self.keys = keyring(environments.values())
        self.trusted_proxies = Networks(config.server.trusted_proxies)
        self.base_path = f"/{config.server.base_path.strip('/')}".rstrip("/")
