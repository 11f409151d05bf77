"""What a handler can reach beyond its own request."""

import asyncio
from collections.abc import Mapping
from ssl import SSLContext
from typing import Protocol

from edge.config.model import Config
from edge.config.quirks import quirks_of
from edge.engine.scope import Scope
from edge.engine.types import Context
from edge.environment.links import link
from edge.environment.state import Environment
from edge.environment.status import SyncStatus
from edge.environment.usage import Usage
from edge.errors import RefusalError
from edge.metrics import ActivitySample, Metrics
from edge.refused_keys import Cause
from edge.server.capacity import Capacity
from edge.server.hub import Caller, StreamHub
from edge.server.known_keys import KnownKeys
from edge.server.live_comparer import LiveComparer
from edge.server.network import Networks
from edge.server.turns import Turns
from edge.timeline.entries import Entry
from edge.timeline.hits import Hits


class SyncControl(Protocol):
    """What a handler may ask of the side that talks to upstreams.

    That side runs in the main process alone, so in a worker each of these is a call to there.
    """

    async def report_usage(self, environment: str, usage: Usage) -> None: ...

    async def check_token(self, token: str) -> tuple[str, Scope] | None:
        """The environment and scope of a token that the config does not list, if it is good."""

    async def note_refused(self, key: str) -> tuple[Cause, str]:
        """Why `check_token` gave None, and the environment that the key is meant for, if any."""

    async def good_tokens(self) -> dict[str, tuple[str, Scope]]:
        """The environment and scope of every token that has been found good."""

    async def refresh(self, environment: str) -> bool:
        """Fetches its flags now, and any that it borrows. Says whether all are current."""

    async def goals(self, environment: str, key: str) -> bytes:
        """LaunchDarkly's click and page-view goals for a browser key, as JSON."""

    async def statuses(self) -> dict[str, SyncStatus]: ...

    async def total_metrics(self) -> Metrics:
        """The sum of every worker's metrics."""

    async def timeline(self, environment: str) -> tuple[float, list[Entry]]:
        """Since when it knows of every change, and those changes, oldest first."""

    async def hits(self, environment: str, context: Context, scope: Scope) -> Hits:
        """When the results for this context changed."""

    async def activity(self) -> list[ActivitySample]:
        """The counters over the last minutes, oldest first."""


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
        self.draining = False
        self.keys = KnownKeys(sync.check_token)
        self.capacity = Capacity(metrics)
        self.turns = Turns(self.capacity)
        self.hub = StreamHub(self.turns, self.capacity)
        self.comparer = LiveComparer(metrics)
        self.tls_context: SSLContext | None = None
        self.configure(config, environments)

    def configure(self, config: Config, environments: Mapping[str, Environment]) -> None:
        self.config = config
        self.environments = environments
        link(environments)
        self.keys.configure(environments)

        server = config.server
        self.logs_requests = server.access_log
        self.quirks = quirks_of(server.mimic)
        self.allowed_networks = Networks(server.allow_list)
        self.denied_networks = Networks(server.deny_list)
        self.filters_addresses = bool(server.allow_list or server.deny_list)
        self.trusted_proxies = Networks(server.trusted_proxies)
        self.base_path = f"/{server.base_path.strip('/')}".rstrip("/")

    async def close_streams_without_access(self) -> None:
        """Runs until it is cancelled. Looking a stream's token up also keeps that in use."""
        while True:
            await self.keys.may_have_changed.wait()
            self.keys.may_have_changed.clear()

            reviews = []
            for caller in self.hub.callers():
                if self.keys.listed.get(caller.key) != caller.access:
                    reviews.append(self._review(caller))
            await asyncio.gather(*reviews)

    async def _review(self, caller: Caller) -> None:
        try:
            access = await self.keys.access_for(caller.key)
        except RefusalError:
            access = None
        if access != caller.access:
            self.hub.close_streams_of(caller)
