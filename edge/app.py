"""The one place that wires the parts together."""

import asyncio
import logging

from edge import ops
from edge.api import configcat, launchdarkly, ofrep, unleash
from edge.config.model import Config, EnvironmentSettings
from edge.engine.document import Document
from edge.environment import Environment
from edge.metrics import Metrics
from edge.server.dispatch import Dispatcher
from edge.server.listener import Listener
from edge.server.routing import Router
from edge.server.site import Site
from edge.sync.links import Links
from edge.vendors.registry import VENDORS

log = logging.getLogger(__name__)

STOP_SECONDS = 4


def new_environment(settings: EnvironmentSettings) -> Environment:
    vendor = VENDORS[settings.vendor]
    return Environment(settings, vendor.dialect, vendor.lowerer())


class Edge:
    def __init__(self, config: Config) -> None:
        tally = Metrics()
        environments = {settings.name: new_environment(settings) for settings in config.environments}
        self.links = Links(config, environments, self._publish, tally)
        self.site = Site(config, environments, self.links, tally)
        self.router = Router((unleash.API, launchdarkly.API, configcat.API, ofrep.API, ops.API))
        self.port = 0
        self._chores: list[asyncio.Task[None]] = []
        self._listener = Listener(self.site, Dispatcher(self.site, self.router))

    async def start(self) -> None:
        server = self.site.config.server
        self.port = await self._listener.listen(server.host, server.port, "server.port or server.host")
        log.info("listening on %s:%d", server.host or "*", self.port)
        chores = (self.site.hub.spread_changes(), self._send_heartbeats(), self._listener.close_stalled())
        self._chores = [asyncio.create_task(chore) for chore in chores]
        self.links.start()

    async def stop(self) -> None:
        self.site.draining = True
        self.site.hub.close()
        await self._listener.close(STOP_SECONDS)
        for chore in self._chores:
            chore.cancel()
        await self.links.stop(STOP_SECONDS)

    async def _publish(self, environment: Environment, document: Document) -> bool:
        changed = await environment.adopt(document)
        if changed:
            self.site.hub.announce(environment)
        return changed

    async def _send_heartbeats(self) -> None:
        while True:
            await asyncio.sleep(self.site.config.server.heartbeat_interval)
            await self.site.hub.beat()
