"""What a handler can reach beyond its own request."""

from collections.abc import Mapping
from typing import Protocol

from edge.config.model import Config
from edge.engine.scope import Scope
from edge.environment.state import Environment
from edge.environment.status import SyncStatus
from edge.environment.usage import Usage
from edge.metrics import Metrics
from edge.server.hub import StreamHub
from edge.server.keys import Access, listed_keys
from edge.server.network import Networks
from edge.server.quirks import quirks_of


class SyncControl(Protocol):
    """What a handler may ask of the side that talks to upstreams.

    That side runs in the main process alone, so in a worker each of these is a call to there.
    """

    async def report_usage(self, environment: str, usage: Usage) -> None: ...

    async def check_token(self, token: str) -> tuple[str, Scope] | None:
        """The environment and scope of a token that the config does not list, if it is good."""

    async def refresh(self, environment: str) -> bool:
        """Fetches the flags now, and says whether that worked."""

    async def goals(self, environment: str, key: str) -> bytes:
        """LaunchDarkly's click and page-view goals for a browser key, as JSON."""

    async def statuses(self) -> dict[str, SyncStatus]: ...

    async def total_metrics(self) -> Metrics:
        """The sum of every worker's metrics."""


class ServerState:
    """The settings in force, the environments, the known keys and the streams of one process."""

    def __init__(
        self,
        config: Config,
        environments: Mapping[str, Environment],
        *,
        sync: SyncControl,
        metrics: Metrics,
    ) -> None:
        self.sync = sync
        self.metrics = metrics
        self.hub = StreamHub()
        self.draining = False
        self.keys: dict[str, Access] = {}
        """The keys that the config lists, and the tokens that the upstream has confirmed."""
        self._validated_tokens: set[str] = set()
        self.configure(config, environments)

    def configure(self, config: Config, environments: Mapping[str, Environment]) -> None:
        self.config = config
        self.environments = environments

        listed = listed_keys(environments.values())
        self._validated_tokens -= listed.keys()
        validated = {token: self.keys[token] for token in self._validated_tokens}
        self.keys = validated | listed
        self.hub.close_disallowed()

        server = config.server
        self.quirks = quirks_of(server.mimic)
        self.allowed_networks = Networks(server.allow_list)
        self.denied_networks = Networks(server.deny_list)
        self.filters_addresses = bool(server.allow_list or server.deny_list)
        self.trusted_proxies = Networks(server.trusted_proxies)
        self.base_path = f"/{server.base_path.strip('/')}".rstrip("/")

    async def access_for(self, key: str) -> Access | None:
        """What a key opens. One that is not known yet is checked with the upstream."""
        if key in self.keys:
            return self.keys[key]

        grant = await self.sync.check_token(key)
        if grant is not None:
            name, scope = grant
            if name in self.environments:
                self.keys[key] = Access(self.environments[name], scope)
                self._validated_tokens.add(key)
        return self.keys.get(key)

    def revoke(self, tokens: list[str]) -> None:
        for token in self._validated_tokens.intersection(tokens):
            self._validated_tokens.remove(token)
            del self.keys[token]
        self.hub.close_disallowed()
