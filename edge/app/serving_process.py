"""One process's serving side: its environments, listeners and streams."""

import asyncio
import logging

from msgspec import structs

from edge import metrics, ops
from edge.api import configcat, launchdarkly, ofrep, unleash
from edge.config.model import Config, EnvironmentSettings, ServerSettings
from edge.environment.state import Environment
from edge.metrics import Metrics
from edge.ops import openapi
from edge.plugins import Plugins
from edge.server.listener import Listener
from edge.server.quirks import quirks_of
from edge.server.routing import Router
from edge.server.state import ServerState, SyncControl
from edge.sync.backup.stores import open_store
from edge.transport import tls
from edge.vendors.registry import VENDORS

log = logging.getLogger(__name__)

SDK_APIS = (unleash.API, launchdarkly.API, configcat.API, ofrep.API)
NEED_A_RESTART = (
    "host",
    "port",
    "workers",
    "ops_host",
    "ops_port",
    "tls_port",
    "tls_cert",
    "tls_key",
)


def new_environment(settings: EnvironmentSettings, tally: Metrics | None = None) -> Environment:
    vendor, plugins = VENDORS[settings.vendor], Plugins(settings.name, tally or Metrics())
    lower = vendor.lower
    if vendor.with_strategies:
        lower = vendor.with_strategies(
            {name: plugins.strategy(it) for name, it in settings.strategies.items()}
        )
    return Environment(
        settings, vendor.dialect, lower, [plugins.enricher(it) for it in settings.enrichers]
    )


def check_resources(config: Config) -> None:
    """Meet now what would otherwise fail only on first use."""
    tls.for_listener(config.server)
    if config.upstream.ca_file or config.upstream.client_cert:
        tls.for_upstream(config.upstream)
    open_store(config.backup)


def routers(server: ServerSettings) -> list[Router]:
    """The main listener's routes; then the operations listener's, if there is one."""
    status = ops.status_api(quirks_of(server.mimic))
    operations = (
        status,
        ops.API,
        openapi.api((*SDK_APIS, status, ops.API), server.disabled_routes),
    )
    if server.ops_port is None:
        return [Router((*SDK_APIS, *operations), server.disabled_routes)]
    main = (*SDK_APIS, status) if server.public_status else SDK_APIS
    return [Router(apis, server.disabled_routes) for apis in (main, operations)]


class ServingProcess:
    serves_ops_port = True

    def __init__(self, config: Config, control: SyncControl, tally: Metrics) -> None:
        environments = {
            settings.name: new_environment(settings, tally) for settings in config.environments
        }
        self.state = ServerState(config, environments, control, tally)
        self.listeners = [Listener(self.state, router) for router in routers(config.server)]
        self.port = self.tls_port = self.ops_port = 0
        self._chores: list[asyncio.Task[None]] = []

    async def start(self) -> None:
        check_resources(self.state.config)
        await self._listen(self.state.config.server)
        chores = [
            self.state.hub.spread_changes(),
            self._send_heartbeats(),
            *(it.close_stalled() for it in self.listeners),
        ]
        self._chores = [asyncio.create_task(chore) for chore in chores]

    async def reload(self, config: Config) -> None:
        state = self.state
        fresh = [
            await asyncio.to_thread(new_environment, it, state.tally) for it in config.environments
        ]
        await asyncio.to_thread(check_resources, config)
        fixed = {name: getattr(state.config.server, name) for name in NEED_A_RESTART}
        if changed := [
            name for name, value in fixed.items() if getattr(config.server, name) != value
        ]:
            log.warning("server.%s will change only with a restart", " and server.".join(changed))
        config = structs.replace(config, server=structs.replace(config.server, **fixed))
        environments = {new.name: new for new in fresh}
        for new in fresh:
            if (old := state.environments.get(new.name)) and old.dialect is new.dialect:
                old.reconfigure(new)
                environments[new.name] = old
        state.configure(config, environments)
        for listener, router in zip(self.listeners, routers(config.server), strict=True):
            listener.dispatcher.router = router

    async def drain(self) -> None:
        self.state.draining = True

    async def stop(self) -> None:
        self.state.draining = True
        self.state.hub.close()
        # The rest of the time is for flushing.
        await asyncio.gather(
            *(it.close(self.state.config.server.drain_timeout * 0.4) for it in self.listeners)
        )
        for chore in self._chores:
            chore.cancel()

    async def tally(self) -> Metrics:
        tally = Metrics()
        tally.absorb(self.state.tally)
        tally.add(metrics.WORKERS)
        for name, environment in self.state.environments.items():
            tally.add(metrics.STREAMS, name, amount=self.state.hub.count(environment))
        return tally

    async def _listen(self, server: ServerSettings) -> None:
        secure, main = tls.for_listener(server), self.listeners[0]
        self.port = await main.listen(
            server.host, server.port, "server.port", secure if server.tls_port is None else None
        )
        if server.tls_port is not None:
            self.tls_port = await main.listen(
                server.host, server.tls_port, "server.tls_port", secure
            )
        if server.ops_port is not None and self.serves_ops_port:
            host = server.ops_host or server.host
            self.ops_port = await self.listeners[1].listen(
                host, server.ops_port, "server.ops_port", None
            )

    async def _send_heartbeats(self) -> None:
        while True:
            await asyncio.sleep(self.state.config.server.heartbeat_interval)
            await self.state.hub.beat()
