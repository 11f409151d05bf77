"""The one place that wires the parts together."""

import asyncio
import logging
import time

from msgspec import structs

from edge import ops, tls
from edge.api import configcat, launchdarkly, ofrep, unleash
from edge.config.model import Config, EnvironmentSettings, ServerSettings
from edge.engine.document import Document
from edge.environment import Environment
from edge.metrics import Metrics
from edge.plugins import Plugins
from edge.server.listener import Listener
from edge.server.routing import Router
from edge.server.site import Site
from edge.sync.link import Audience
from edge.sync.links import Links
from edge.sync.stores import open_store
from edge.vendors.registry import VENDORS

log = logging.getLogger(__name__)

NEED_A_RESTART = ("host", "port", "ops_host", "ops_port", "tls_port", "tls_cert", "tls_key")


SDK_APIS = (unleash.API, launchdarkly.API, configcat.API, ofrep.API)


def new_environment(settings: EnvironmentSettings, tally: Metrics | None = None) -> Environment:
    vendor, plugins = VENDORS[settings.vendor], Plugins(settings.name, tally or Metrics())
    lower = vendor.lower
    if vendor.with_strategies:
        lower = vendor.with_strategies({name: plugins.strategy(it) for name, it in settings.strategies.items()})
    return Environment(settings, vendor.dialect, lower, [plugins.enricher(it) for it in settings.enrichers])


def check_resources(config: Config) -> None:
    """Meet now what would otherwise fail only on first use."""
    tls.for_listener(config.server)
    if config.upstream.ca_file or config.upstream.client_cert:
        tls.for_upstream(config.upstream)
    open_store(config.backup)


def routers(server: ServerSettings) -> list[Router]:
    """The main listener's routes; then the operations listener's, if there is one."""
    status = ops.status_api(server)
    if server.ops_port is None:
        return [Router((*SDK_APIS, status, ops.API), server.disabled_routes)]
    main = (*SDK_APIS, status) if server.public_status else SDK_APIS
    return [Router(apis, server.disabled_routes) for apis in (main, (status, ops.API))]


class Edge:
    def __init__(self, config: Config) -> None:
        tally = Metrics()
        environments = {settings.name: new_environment(settings, tally) for settings in config.environments}
        self.links = Links(Audience(self._publish, self._revoke), tally)
        self.site = Site(config, environments, self.links, tally)
        self.listeners = [Listener(self.site, router) for router in routers(config.server)]
        self.port = self.tls_port = self.ops_port = 0
        self._chores: list[asyncio.Task[None]] = []

    async def start(self) -> None:
        check_resources(self.site.config)
        await self._listen(self.site.config.server)
        chores = [
            self.site.hub.spread_changes(),
            self._send_heartbeats(),
            *(it.close_stalled() for it in self.listeners),
        ]
        self._chores = [asyncio.create_task(chore) for chore in chores]
        self.links.configure(self.site.config, self.site.environments)

    async def reload(self, config: Config) -> None:
        """Raises ConfigError before it has changed anything."""
        site = self.site
        fresh = [await asyncio.to_thread(new_environment, it, site.tally) for it in config.environments]
        await asyncio.to_thread(check_resources, config)
        fixed = {name: getattr(site.config.server, name) for name in NEED_A_RESTART}
        if changed := [name for name, value in fixed.items() if getattr(config.server, name) != value]:
            log.warning("server.%s will change only with a restart", " and server.".join(changed))
        config = structs.replace(config, server=structs.replace(config.server, **fixed))
        environments = {}
        for new in fresh:
            old = site.environments.get(new.name)
            if old and old.dialect is new.dialect:
                old.reconfigure(new)
            environments[new.name] = old if old and old.dialect is new.dialect else new
        self.links.configure(config, environments)
        site.configure(config, environments)
        for listener, router in zip(self.listeners, routers(config.server), strict=True):
            listener.dispatcher.router = router

    async def stop(self) -> None:
        self.site.draining = True
        deadline = time.monotonic() + (timeout := self.site.config.server.drain_timeout)
        self.site.hub.close()
        await asyncio.gather(*(listener.close(timeout * 0.4) for listener in self.listeners))
        for chore in self._chores:
            chore.cancel()
        await self.links.stop(deadline - time.monotonic())

    async def _listen(self, server: ServerSettings) -> None:
        secure, main = tls.for_listener(server), self.listeners[0]
        self.port = await main.listen(
            server.host, server.port, "server.port", secure if server.tls_port is None else None
        )
        if server.tls_port is not None:
            self.tls_port = await main.listen(server.host, server.tls_port, "server.tls_port", secure)
        if server.ops_port is not None:
            self.ops_port = await self.listeners[1].listen(
                server.ops_host or server.host, server.ops_port, "server.ops_port", None
            )

    def _revoke(self, tokens: list[str]) -> None:
        self.site.revoke(tokens)

    async def _publish(self, environment: Environment, document: Document) -> bool:
        changed = await environment.adopt(document)
        if changed:
            self.site.hub.announce(environment)
        return changed

    async def _send_heartbeats(self) -> None:
        while True:
            await asyncio.sleep(self.site.config.server.heartbeat_interval)
            await self.site.hub.beat()
