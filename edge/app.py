"""The one place that wires the parts together."""

import logging

from edge import ops
from edge.api import unleash
from edge.config.model import Config, EnvironmentSettings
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
        self.links = Links(config, environments, tally)
        self.site = Site(config, environments, self.links, tally)
        self.router = Router((unleash.API, ops.API))
        self.port = 0
        self._listener = Listener(self.site, Dispatcher(self.site, self.router))

    async def start(self) -> None:
        server = self.site.config.server
        self.port = await self._listener.listen(server.host, server.port, "server.port or server.host")
        log.info("listening on %s:%d", server.host or "*", self.port)
        self.links.start()

    async def stop(self) -> None:
        self.site.draining = True
        await self._listener.close(STOP_SECONDS)
        await self.links.stop(STOP_SECONDS)
